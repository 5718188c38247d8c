//! Carries a parallel worker's figures to its leader.
//!
//! The server already copies each node's `Instrumentation` from the workers to the leader. When
//! nobody else reads it, its buffer counters are free to carry a [`WorkerReport`]. That needs no
//! shared memory of the extension's, and so works without preloading.

use pgrx::pg_sys::{self, BufferUsage, InstrumentOption};

use super::COUNT_ROWS;
use crate::pg::ffi::node::{Ref, follow};

/// A second unused bit of `instrument_options`, which tells a worker that its leader has a meter.
const METERED_WORKER: i32 = 1 << 28;

/// The `instrument_options` that a leader with a meter passes to its workers. The server copies the
/// buffer counters only with `INSTRUMENT_BUFFERS`.
pub const WORKER_OPTIONS: i32 =
    COUNT_ROWS | METERED_WORKER | InstrumentOption::INSTRUMENT_BUFFERS as i32;

/// Returns whether these are the options of a worker that is to report to its leader.
pub fn is_metered_worker(instrument_options: i32) -> bool {
    instrument_options == WORKER_OPTIONS
}

/// One worker's figures for one node. If a rescan launches the worker again, the server adds the
/// reports up.
#[derive(Clone, Copy, Default)]
pub struct WorkerReport {
    /// The worker sends 1, so the sum says how often the server added the report up. It adds that
    /// of a SubPlan twice if two expressions share the SubPlan.
    pub copies: i64,
    pub cpu_ns: i64,
    pub reads: i64,
    pub misses: i64,
    pub finished_loops: i64,
    /// The worker's start-up and its sending of rows, which are charged to the Gather. This field
    /// and the next two are for the whole worker, and are set only on its top node.
    pub gather_cpu_ns: i64,
    pub jit_cpu_ns: i64,
    pub memory_bytes: i64,
}

impl WorkerReport {
    /// Stores the report in buffer counters. The leader takes a bitmap node's logical reads from
    /// the hit and read counters, so those must stay zero. `local_blks_hit` is safe to use for
    /// memory, because a bitmap node is never a worker's top node, and so is `local_blks_read` for
    /// misses, because those of a bitmap node stay with the heap scan above it.
    pub fn pack(self) -> BufferUsage {
        BufferUsage {
            shared_blks_dirtied: self.copies,
            shared_blks_written: self.cpu_ns,
            local_blks_dirtied: self.reads,
            local_blks_read: self.misses,
            local_blks_written: self.finished_loops,
            temp_blks_read: self.gather_cpu_ns,
            temp_blks_written: self.jit_cpu_ns,
            local_blks_hit: self.memory_bytes,
            ..BufferUsage::default()
        }
    }

    pub fn unpack(usage: &BufferUsage) -> Self {
        Self {
            copies: usage.shared_blks_dirtied,
            cpu_ns: usage.shared_blks_written,
            reads: usage.local_blks_dirtied,
            misses: usage.local_blks_read,
            finished_loops: usage.local_blks_written,
            gather_cpu_ns: usage.temp_blks_read,
            jit_cpu_ns: usage.temp_blks_written,
            memory_bytes: usage.local_blks_hit,
        }
    }
}

/// Returns what each worker sent for the node, which is nothing unless it is below a Gather.
pub fn received(state: Ref<'_, pg_sys::PlanState>) -> &[pg_sys::Instrumentation] {
    // SAFETY: `instrument` has `num_workers` elements.
    follow!(state, worker_instrument)
        .map_or(&[], |all| unsafe { all.reach_array(all.instrument.as_ptr(), all.num_workers) })
}

/// Returns how many workers a Gather or Gather Merge launched last, and `None` for other nodes.
pub fn launched(state: Ref<pg_sys::PlanState>) -> Option<i64> {
    let gather = state.cast::<pg_sys::GatherState>().map(|gather| gather.nworkers_launched);
    gather
        .or(state.cast::<pg_sys::GatherMergeState>().map(|merge| merge.nworkers_launched))
        .map(i64::from)
}
