//! Measures a process's peak working memory, and what it writes to temporary files.
//!
//! Everything that a plan's nodes hold is in or below the executor's memory context. Adding that up
//! takes a walk over its blocks, so it is polled at intervals while the plan runs, and at its end.
//! A call of the executor that fetches only some rows, as FETCH does, is never held up by a poll.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, MemoryContext};

use crate::pg::ffi::clock;
use crate::pg::ffi::node::{Ref, follow};

/// The plan runs this many times as long as a poll took before the next poll. Guessed.
const POLL_INTERVAL_FACTOR: u64 = 300;
/// The shortest time between two polls. Guessed.
const MIN_POLL_INTERVAL_MICROSECONDS: u64 = 250;
/// What a child context holds beyond this before the plan runs is taken to be working memory, such
/// as the buckets of a hash table. Guessed.
const CONTEXT_OVERHEAD_BYTES: usize = 8192;

pub struct MemoryTracker {
    /// The executor's `es_query_cxt`.
    context: MemoryContext,
    /// What the started plan held before it ran, not counting working memory.
    baseline_bytes: Option<usize>,
    /// The most that any poll found above the baseline.
    peak_bytes: usize,
    /// When the next poll is due.
    pub due_at_ticks: u64,
    /// How long the last poll took.
    poll_ticks: u64,
    temp_blocks: i64,
}

/// The bytes in use in a tree of contexts. The unused ends of blocks do not count, because the
/// operating system never has to provide them.
struct UsedBytes {
    total: usize,
    /// The total with each child context capped at [`CONTEXT_OVERHEAD_BYTES`].
    overhead: usize,
}

impl MemoryTracker {
    /// # Safety
    /// `context` is live whenever the tracker is used.
    pub unsafe fn new(context: MemoryContext) -> Self {
        Self {
            context,
            baseline_bytes: None,
            peak_bytes: 0,
            due_at_ticks: 0,
            poll_ticks: 0,
            temp_blocks: 0,
        }
    }

    /// Begins a phase of the plan. The first call takes the baseline.
    pub fn start(&mut self, may_poll: bool) {
        self.temp_blocks -= temp_blocks_so_far();
        if self.baseline_bytes.is_none() {
            self.poll();
        }
        let first = MIN_POLL_INTERVAL_MICROSECONDS * clock::ticks_per_microsecond();
        self.due_at_ticks = if may_poll { clock::ticks() + first } else { u64::MAX };
    }

    /// Ends a phase of the plan.
    pub fn stop(&mut self) {
        self.temp_blocks += temp_blocks_so_far();
    }

    /// Updates the peak, and schedules the next poll. Returns the ticks at which it finished, so
    /// that its own time is charged to no slice.
    #[cold]
    pub fn poll(&mut self) -> u64 {
        let began = clock::ticks();
        let used = self.used_bytes();
        let baseline = *self.baseline_bytes.get_or_insert(used.overhead);
        self.peak_bytes = self.peak_bytes.max(used.total.saturating_sub(baseline));
        let ended = clock::ticks();
        // One poll may be slow only because the process was descheduled, so it takes two in a row
        // to put the next one off.
        let took = ended.saturating_sub(began);
        let interval = (took.min(std::mem::replace(&mut self.poll_ticks, took))
            * POLL_INTERVAL_FACTOR)
            .max(MIN_POLL_INTERVAL_MICROSECONDS * clock::ticks_per_microsecond());
        self.due_at_ticks = ended + interval;
        ended
    }

    pub fn peak_bytes(&self) -> f64 {
        self.peak_bytes as f64
    }

    /// Returns the bytes written to temporary files. A leader's figure includes its workers',
    /// because the server adds those to its counter.
    pub fn temp_bytes(&self) -> f64 {
        self.temp_blocks as f64 * f64::from(pg_sys::BLCKSZ)
    }

    /// Adds up the context and its descendants, as `MemoryContextStats` does.
    fn used_bytes(&self) -> UsedBytes {
        let top = self.context;
        let (mut context, mut total, mut overhead) = (top, 0, 0);
        // SAFETY: `new` requires `top` to be live, and so are the contexts below it. Without a
        // function to print with, `stats` only counts, and raises no error.
        unsafe {
            loop {
                let mut own = pg_sys::MemoryContextCounters::default();
                if let Some(stats) = (*(*context).methods).stats {
                    stats(context, None, null_mut(), &raw mut own, false);
                }
                let used = own.totalspace.saturating_sub(own.freespace);
                total += used;
                overhead += if context == top { used } else { used.min(CONTEXT_OVERHEAD_BYTES) };
                let mut next = (*context).firstchild;
                while next.is_null() && context != top {
                    (next, context) = ((*context).nextchild, (*context).parent);
                }
                if next.is_null() {
                    return UsedBytes { total, overhead };
                }
                context = next;
            }
        }
    }
}

fn temp_blocks_so_far() -> i64 {
    // SAFETY: only the backend's one thread uses the counter.
    unsafe { pg_sys::pgBufferUsage.temp_blks_written }
}

/// Returns the size of a Parallel Hash's table, which is in shared memory and so in no process's
/// context. Returns zero for any other node.
pub fn shared_bytes(state: Ref<pg_sys::PlanState>) -> f64 {
    let is_shared = follow!(state, plan).is_some_and(|plan| plan.parallel_aware);
    let Some(hash) = state.cast::<pg_sys::HashState>().filter(|_| is_shared) else { return 0.0 };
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
