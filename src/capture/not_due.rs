//! Remembers, in each backend, the cached plans whose statements are not due for a sample. That spares
//! them the digest of their text, and the look into shared memory.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::pg::ffi::server;
use crate::pg::hooks::{PLAN_SLOTS, StatementInfo, plan_slot};

/// A backend looks into shared memory again after at most this long, because another may have found
/// that the statement has changed. Guessed.
const MAX_WAIT_MICROSECONDS: u64 = 1_000_000;

/// Each entry has a plan's identity, and the time until which it is not due. It is a static because
/// access to a thread-local in a shared library costs a function call.
static PLANS: [[AtomicU64; 2]; PLAN_SLOTS] =
    [const { [const { AtomicU64::new(0) }; 2] }; PLAN_SLOTS];

#[inline(always)]
fn identity(info: &StatementInfo) -> u64 {
    info.plan_address as u64 ^ info.planner_cost.to_bits()
}

#[inline(always)]
pub fn contains(info: &StatementInfo) -> bool {
    let [plan, until] = &PLANS[plan_slot(info.planner_cost)];
    plan.load(Relaxed) == identity(info)
        && until.load(Relaxed).wrapping_sub(server::statement_start() as u64)
            <= MAX_WAIT_MICROSECONDS
}

pub fn insert(info: &StatementInfo, wait_microseconds: u64) {
    let [plan, until] = &PLANS[plan_slot(info.planner_cost)];
    plan.store(identity(info), Relaxed);
    until.store(
        server::statement_start() as u64 + wait_microseconds.min(MAX_WAIT_MICROSECONDS),
        Relaxed,
    );
}

/// Clears the entry that a new plan of this cost would find, since it may get the address of one that
/// has been freed.
pub fn invalidate_for_new_plan(planner_cost: f64) {
    PLANS[plan_slot(planner_cost)][0].store(0, Relaxed);
}

pub fn clear() {
    PLANS.iter().for_each(|[plan, _]| plan.store(0, Relaxed));
}
