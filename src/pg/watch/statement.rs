//! Marks the outermost statement as followed while it runs, so that ticks find it.
//!
//! A statement that begins stores a few words, and reads no clock but the processor's. The first tick
//! that finds it works out the rest.

use std::ptr::null_mut;

use pgrx::pg_sys::QueryDesc;
use resource_model::Usage;

use super::cell::SignalCell;
use super::process::{self, Role, Used, entry};
use super::timer::{self, Due};
use super::{nodes, tick};
use crate::pg::ffi::clock;
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::ipc::activity::Field;

/// A plan of this cost is counted from its start. Derived from the default of `jit_above_cost`, which
/// marks the plans that are worth milliseconds of preparation.
const COUNT_AT_ONCE_COST: f64 = 100_000.0;

/// A tick may use the variables below, and its own, only while this is set, and the statement only while it is not.
pub static IS_FOLLOWED: SignalCell<bool> = SignalCell::new(false);
/// The query whose plan runs, or null for a utility command and for `ExecutorFinish`.
pub static QUERY: SignalCell<*mut QueryDesc> = SignalCell::new(null_mut());
/// The rows that are asked of it, or zero for all.
pub static FETCHED_ROWS: SignalCell<u64> = SignalCell::new(0);
pub static IS_RESUMED: SignalCell<bool> = SignalCell::new(false);
pub static IS_FINISHING: SignalCell<bool> = SignalCell::new(false);
pub static START_TICKS: SignalCell<u64> = SignalCell::new(0);
/// The usage at the start. Its CPU time is that of the workers alone.
pub static START_USED: SignalCell<Used> = SignalCell::new(Used::NONE);
pub static START_ENDED_READS: SignalCell<u64> = SignalCell::new(0);

#[inline(always)]
pub fn is_following() -> bool {
    IS_FOLLOWED.get()
}

/// Begins to follow a statement, with a tick within `period_ms`.
///
/// # Safety
/// No statement is followed. `query` is null or about to run, and [`end`] is called before anything
/// ends it.
#[inline(always)]
pub unsafe fn begin(query: *mut QueryDesc, fetched_rows: u64, period_ms: i32) {
    QUERY.set(query);
    FETCHED_ROWS.set(fetched_rows);
    IS_FINISHING.set(false);
    START_USED.set(Used { cpu_ns: 0, reads: clock::reads_so_far() as u64 }.with_workers());
    START_ENDED_READS.set(entry().get(Field::EndedWorkersReads));
    START_TICKS.set(clock::ticks());
    // SAFETY: the query is null or started.
    if let Some(query) = unsafe { Ref::new(query) } {
        IS_RESUMED.set(query.already_executed);
        let top = follow!(query, planstate).and_then(|top| follow!(top, plan));
        if top.is_some_and(|top| top.total_cost >= COUNT_AT_ONCE_COST)
            || process::role() == Role::Worker
        {
            return begin_at_once(query, period_ms);
        }
    }
    follow(period_ms);
}

/// Follows the last statement again, for its `ExecutorFinish`.
#[inline(always)]
pub fn resume(period_ms: i32) {
    QUERY.set(null_mut());
    IS_FINISHING.set(true);
    START_ENDED_READS.set(entry().get(Field::EndedWorkersReads));
    follow(period_ms);
}

#[inline(always)]
fn follow(period_ms: i32) {
    IS_FOLLOWED.set(true);
    if !timer::ticks_within(period_ms) {
        start_timer(period_ms);
    }
}

#[cold]
fn start_timer(period_ms: i32) {
    IS_FOLLOWED.set(false);
    tick::read_clocks();
    IS_FOLLOWED.set(true);
    timer::set(Due::after(period_ms));
}

/// Attaches a plan before it runs, if the planner expects it to be long or a worker's leader is counting.
#[cold]
fn begin_at_once(query: Ref<QueryDesc>, period_ms: i32) {
    start_timer(period_ms.min(tick::find_at_start(query)));
}

/// Keeps ticks away from the statement.
#[inline(always)]
pub fn stop() {
    IS_FOLLOWED.set(false);
}

/// Releases what the stopped statement holds.
///
/// # Safety
/// The query given to [`begin`] is live, and none of its nodes is running.
#[inline(always)]
pub unsafe fn end() {
    #[cold]
    unsafe fn end_found() {
        if process::role() == Role::Worker {
            tick::update();
        }
        // SAFETY: the plan is live, and ticks have stopped.
        unsafe { nodes::detach() };
        tick::withdraw();
    }
    if tick::has_found_statement() {
        // SAFETY: the plan is live and not running.
        unsafe { end_found() };
    }
}

/// Runs `wait`, and shows the statement as queued meanwhile, with its estimate.
pub fn while_queued<T>(estimate: Usage, wait: impl FnOnce() -> T) -> T {
    struct Queued;
    impl Drop for Queued {
        fn drop(&mut self) {
            entry().set(Field::IsQueued, 0);
            if !is_following() {
                entry().set_published(false);
            }
        }
    }
    if process::role() == Role::Undecided {
        process::initialise();
    }
    if process::role() != Role::Leader {
        return wait();
    }
    let _queued = Queued;
    entry().set(Field::EstimatedCpu, (estimate.cpu_ms * 1e6) as u64);
    entry().set(Field::EstimatedReads, estimate.logical_reads.round() as u64);
    entry().set(Field::IsQueued, 1);
    // A statement that calls the queued one is published by its ticks.
    if !is_following() {
        START_TICKS.set(clock::ticks());
        IS_FINISHING.set(false);
        tick::publish_unstarted();
    }
    wait()
}
