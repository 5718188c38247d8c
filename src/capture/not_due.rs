//! Remembers, in each backend, the cached plans whose statements are not due for a sample. That spares
//! them the digest of their text, and the look into shared memory.
//!
//! Other plans, such as those that are made anew for each run, are known only by their likeness, which
//! another statement may share. So some of their runs are still looked up.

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

/// After this many runs of one likeness without one that was found due, only one in this many is looked up. Guessed.
const RUNS_PER_LOOKUP: u64 = 8;

/// Each entry has a likeness, and the number of its runs since one was due.
static LIKENESSES: [[AtomicU64; 2]; PLAN_SLOTS] =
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

/// Counts a run, and returns whether it is to be taken as not due, like the runs before it.
pub fn skips_by_likeness(info: &StatementInfo) -> bool {
    let Some(own) = info.likeness() else { return false };
    let [likeness, runs] = &LIKENESSES[plan_slot(info.planner_cost)];
    let count = if likeness.load(Relaxed) == own { runs.load(Relaxed) + 1 } else { 1 };
    likeness.store(own, Relaxed);
    runs.store(count, Relaxed);
    count > RUNS_PER_LOOKUP && count % RUNS_PER_LOOKUP != 0
}

/// Notes that a run was due, so that the next ones of its likeness are all looked up.
pub fn note_due(info: &StatementInfo) {
    LIKENESSES[plan_slot(info.planner_cost)][1].store(0, Relaxed);
}

/// Clears the entry that a new plan of this cost would find, since it may get the address of one that
/// has been freed.
pub fn invalidate_for_new_plan(planner_cost: f64) {
    PLANS[plan_slot(planner_cost)][0].store(0, Relaxed);
}

pub fn clear() {
    PLANS.iter().chain(&LIKENESSES).for_each(|[key, _]| key.store(0, Relaxed));
}
