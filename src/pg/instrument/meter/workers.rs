//! Carries a parallel worker's figures to its leader.
//!
//! The server already copies each node's `Instrumentation` from the workers to the leader. With
//! nobody else reading it, its buffer counters are free to carry a [`Report`]. That needs
//! no shared memory of ours, and so works without preloading.

use pgrx::pg_sys::{self, BufferUsage, InstrumentOption};

use super::COUNT_ROWS;
use crate::pg::ffi::node::{Ref, follow};

/// What the leader passes on to its workers. The server copies buffer counters only if asked to.
pub const OPTIONS: i32 = COUNT_ROWS | 1 << 28 | InstrumentOption::INSTRUMENT_BUFFERS as i32;

pub fn is_metered_worker(instrument_options: i32) -> bool {
    instrument_options == OPTIONS
}

/// One node's figures. The server adds up the reports of a worker that is launched again.
#[derive(Clone, Copy, Default)]
pub struct Report {
    /// One for each time that the report was copied. A SubPlan that two expressions share is
    /// copied twice.
    pub copies: i64,
    pub cpu_ns: i64,
    pub reads: i64,
    pub finished_loops: i64,
    /// On the worker's top node: its start-up and its sending of rows, its compiling, its memory.
    pub gather_cpu_ns: i64,
    pub jit_cpu_ns: i64,
    pub memory_bytes: i64,
}

impl Report {
    /// The logical reads of a bitmap node are taken from these counters, but it is never on top.
    pub fn pack(self) -> BufferUsage {
        BufferUsage {
            shared_blks_dirtied: self.copies,
            shared_blks_written: self.cpu_ns,
            local_blks_dirtied: self.reads,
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
            finished_loops: usage.local_blks_written,
            gather_cpu_ns: usage.temp_blks_read,
            jit_cpu_ns: usage.temp_blks_written,
            memory_bytes: usage.local_blks_hit,
        }
    }
}

/// What each worker sent for the node; nothing for a node that is not below a Gather.
pub fn received(state: Ref<'_, pg_sys::PlanState>) -> &[pg_sys::Instrumentation] {
    // SAFETY: `instrument` has `num_workers` elements.
    follow!(state, worker_instrument)
        .map_or(&[], |all| unsafe { all.reach_array(all.instrument.as_ptr(), all.num_workers) })
}

/// The workers that the node launched last, if it is a Gather.
pub fn launched(state: Ref<pg_sys::PlanState>) -> Option<i64> {
    let gather = state.cast::<pg_sys::GatherState>().map(|gather| gather.nworkers_launched);
    gather
        .or(state.cast::<pg_sys::GatherMergeState>().map(|merge| merge.nworkers_launched))
        .map(i64::from)
}
