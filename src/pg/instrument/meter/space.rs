//! Measures a process's peak of working memory, and what it writes to temporary files.
//!
//! Everything that a plan's nodes hold is below the executor's memory context. Adding that up takes
//! a walk over its blocks, so it is done now and then while the plan runs, and when it stops.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, MemoryContext};

use crate::pg::ffi::clock;
use crate::pg::ffi::node::{Ref, follow};

/// The plan runs at least this long between two walks, and at least this many times as long as a walk.
const REST_MICROSECONDS: u64 = 250;
const REST_PER_WALK: u64 = 300;

pub struct SpaceGauge {
    context: MemoryContext,
    /// What the started plan held before it ran, but for the hash tables that it had laid out.
    baseline: Option<usize>,
    peak: usize,
    pub due_at_ticks: u64,
    temp_blocks: i64,
}

impl SpaceGauge {
    pub fn new(context: MemoryContext) -> Self {
        Self { context, baseline: None, peak: 0, due_at_ticks: 0, temp_blocks: 0 }
    }

    /// # Safety
    /// As for [`Self::probe`].
    pub unsafe fn start(&mut self) {
        self.temp_blocks -= temp_blocks_so_far();
        if self.baseline.is_none() {
            // SAFETY: the caller's promise.
            unsafe { self.probe() };
        }
    }

    /// # Safety
    /// As for [`Self::probe`].
    pub unsafe fn stop(&mut self) {
        self.temp_blocks += temp_blocks_so_far();
        // SAFETY: the caller's promise.
        unsafe { self.probe() };
    }

    /// Returns the ticks at its end.
    ///
    /// # Safety
    /// The context is live.
    #[cold]
    pub unsafe fn probe(&mut self) -> u64 {
        let began = clock::ticks();
        // SAFETY: the caller's promise.
        let [used, without_tables] = unsafe { used_bytes(self.context) };
        self.peak =
            self.peak.max(used.saturating_sub(*self.baseline.get_or_insert(without_tables)));
        let ended = clock::ticks();
        // A walk that was interrupted says nothing about the next, hence the upper bound.
        let least = REST_MICROSECONDS * clock::ticks_per_microsecond();
        self.due_at_ticks =
            ended + (ended.saturating_sub(began) * REST_PER_WALK).clamp(least, 400 * least);
        ended
    }

    pub fn memory_bytes(&self) -> f64 {
        self.peak as f64
    }

    /// A leader's figure includes its workers', which the server adds to its counter.
    pub fn temp_bytes(&self) -> f64 {
        self.temp_blocks as f64 * f64::from(pg_sys::BLCKSZ)
    }
}

fn temp_blocks_so_far() -> i64 {
    // SAFETY: a copy of a counter that only this thread uses.
    unsafe { pg_sys::pgBufferUsage.temp_blks_written }
}

/// Without the unused ends of blocks, which the operating system never has to provide. The second
/// figure also leaves out what any context below `top` holds past a node's bookkeeping.
///
/// # Safety
/// `top` is a live context.
unsafe fn used_bytes(top: MemoryContext) -> [usize; 2] {
    const BOOKKEEPING_BYTES: usize = 8192;
    let (mut context, mut all, mut lean) = (top, 0, 0);
    // SAFETY: follows the links of a live tree. Without a function to print with, `stats` only
    // counts, and raises no error.
    unsafe {
        loop {
            let mut own = pg_sys::MemoryContextCounters::default();
            if let Some(stats) = (*(*context).methods).stats {
                stats(context, None, null_mut(), &raw mut own, false);
            }
            let used = own.totalspace.saturating_sub(own.freespace);
            all += used;
            lean += if context == top { used } else { used.min(BOOKKEEPING_BYTES) };
            let mut next = (*context).firstchild;
            while next.is_null() && context != top {
                (next, context) = ((*context).nextchild, (*context).parent);
            }
            if next.is_null() {
                return [all, lean];
            }
            context = next;
        }
    }
}

/// What the node holds in shared memory, which is in no process's context.
pub fn shared_bytes(state: Ref<pg_sys::PlanState>) -> f64 {
    let shares = follow!(state, plan).is_some_and(|plan| plan.parallel_aware);
    let Some(hash) = state.cast::<pg_sys::HashState>().filter(|_| shares) else { return 0.0 };
    // SAFETY: `hinstrument` has `num_workers` elements.
    let workers = follow!(hash, shared_info).map_or(&[][..], |all| unsafe {
        all.reach_array(all.hinstrument.as_ptr(), all.num_workers)
    });
    let leader = follow!(hash, hinstrument);
    let processes = workers.iter().chain(leader.as_deref()).filter(|seen| seen.nbatch > 0);
    // Each process reports the largest batch that it saw, and works on one at a time.
    let largest = processes.clone().max_by_key(|seen| seen.space_peak);
    largest.map_or(0.0, |seen| {
        seen.space_peak as f64 * processes.count().min(seen.nbatch as usize) as f64
    })
}
