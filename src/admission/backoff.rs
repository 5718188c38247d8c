//! Spares a cached plan that is far below the limits from being estimated at every execution.
//!
//! Once a plan has been estimated several times, its checks back off exponentially: one execution
//! is skipped, then two, then four. An execution is skipped only while the last estimate is recent,
//! came from the current model, and is far below the current limits. A new plan starts from zero.
//!
//! Each backend has its own cache. It is direct-mapped by planner cost, and a collision only causes
//! an extra estimate.

use std::cell::Cell;

use resource_model::{Resource, Usage};

use crate::pg::ffi::server;
use crate::pg::hooks::{PLAN_SLOTS, StatementInfo, plan_slot};
use crate::store::models;

/// Checks are skipped only for an estimate of at most this share of every limit. Guessed.
const MAX_LIMIT_SHARE: f64 = 0.25;
/// The back-off begins with this estimate of one plan. Guessed.
const ESTIMATES_BEFORE_BACKOFF: u32 = 8;
/// The number of skipped executions doubles at most this many times, to 1,024. Guessed.
const MAX_DOUBLINGS: u32 = 10;
/// An estimate expires for client statements that begin this long after its own, because tables
/// grow without their plans being replaced. Guessed.
const MAX_AGE_MICROSECONDS: i64 = 1_000_000;

/// The last estimate of one plan, which its address and its cost identify.
#[derive(Clone, Copy)]
struct Entry {
    plan_address: usize,
    planner_cost: f64,
    usage: Usage,
    /// The value of [`models::changes_seen`] at the time of the estimate.
    model_changes: u64,
    /// The start time of the client statement during which the estimate was made.
    estimated_at: i64,
    /// How many times the plan has been estimated.
    estimates: u32,
    /// How many more executions may go unchecked.
    skips_left: u32,
}

impl Entry {
    fn is_for(&self, info: &StatementInfo) -> bool {
        self.plan_address == info.plan_address && self.planner_cost == info.planner_cost
    }
}

thread_local! {
    static CACHE: [Cell<Option<Entry>>; PLAN_SLOTS] =
        const { [const { Cell::new(None) }; PLAN_SLOTS] };
}

/// Applies `act` to the cell that plans of this cost map to.
#[inline(always)]
fn with_cell<T: Default>(planner_cost: f64, act: impl FnOnce(&Cell<Option<Entry>>) -> T) -> T {
    // `try_with` cannot fail for a type without a destructor. Unlike `with`, it is marked inline.
    CACHE.try_with(|cache| act(&cache[plan_slot(planner_cost)])).unwrap_or_default()
}

/// Clears the entry that a new plan of this cost would find. The plan may get the address of one
/// that has been freed, and must not inherit its estimate. It runs unguarded, in the planner hook.
pub fn invalidate_for_new_plan(planner_cost: f64) {
    with_cell(planner_cost, |cell| cell.set(None));
}

pub fn clear() {
    CACHE.with(|cache| cache.iter().for_each(|cell| cell.set(None)));
}

/// Returns whether this execution may go unchecked, and if so uses up one of the plan's skips.
#[inline(never)]
pub fn try_skip_check(info: &StatementInfo, limits: Usage) -> bool {
    with_cell(info.planner_cost, |cell| {
        let allows_skip = |entry: &Entry| {
            entry.is_for(info)
                && entry.skips_left > 0
                && entry.model_changes == models::changes_seen()
                && (0..MAX_AGE_MICROSECONDS)
                    .contains(&(server::statement_start() - entry.estimated_at))
                && Resource::ALL
                    .iter()
                    .all(|&resource| entry.usage[resource] <= MAX_LIMIT_SHARE * limits[resource])
        };
        let Some(entry) = cell.get().filter(allows_skip) else { return false };
        cell.set(Some(Entry { skips_left: entry.skips_left - 1, ..entry }));
        true
    })
}

/// Stores a plan's estimate, and sets how many executions may be skipped before the next.
/// The count of a plan that `may_prune` stays at one, so it is always checked.
pub fn record_estimate(info: &StatementInfo, may_prune: bool, usage: Usage) {
    with_cell(info.planner_cost, |cell| {
        let earlier = cell.get().filter(|entry| entry.is_for(info) && !may_prune);
        let estimates = earlier.map_or(1, |entry| entry.estimates.saturating_add(1));
        cell.set(Some(Entry {
            plan_address: info.plan_address,
            planner_cost: info.planner_cost,
            usage,
            model_changes: models::changes_seen(),
            estimated_at: server::statement_start(),
            estimates,
            skips_left: estimates
                .checked_sub(ESTIMATES_BEFORE_BACKOFF)
                .map_or(0, |doublings| 1 << doublings.min(MAX_DOUBLINGS)),
        }));
    });
}
