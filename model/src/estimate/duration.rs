//! Turns an estimate of CPU time and reads into time on the clock, from executor start to end.
//!
//! The work below a Gather is divided among the processes that can really run at once. Reads and
//! temporary files add time only if they reach the disk, which nothing here can know, so they widen
//! the range.

use super::Estimate;
use crate::plan::{Attribute, Operator, PAGE_BYTES, PlanTree};
use crate::stats::ratio;

/// The share of an added core that a parallel plan turns into speed. Guessed.
const PARALLEL_EFFICIENCY: f64 = 0.85;
/// The wait for a Gather's workers to start, to get a core of their own, and to exit. Guessed.
const WORKER_LAUNCH_MS: f64 = 5.0;
/// The time to read a page from a solid-state disk, in order and out of order. Guessed.
const SEQUENTIAL_READ_MS: f64 = 0.02;
const RANDOM_READ_MS: f64 = 0.2;
/// The estimate warns if the disk could make the statement take this many times as long. Guessed.
const DISK_WARNING_FACTOR: f64 = 2.0;

/// What the server can give a statement.
#[derive(Clone, Copy, Debug)]
pub struct Machine {
    pub cores: f64,
    /// The most parallel workers that may run at once.
    pub workers: f64,
    /// The pages that the server and the kernel are declared to cache, by `effective_cache_size`.
    pub cache_pages: f64,
}

/// Time on the clock, with its 90% interval.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Elapsed {
    pub ms: f64,
    pub low_ms: f64,
    pub high_ms: f64,
    /// The tables are too large to be cached for certain, and that could matter.
    pub may_wait_for_disk: bool,
}

impl Elapsed {
    /// `estimate` must be that of the plan of `tree`, and `temp_bytes` what that writes.
    pub fn of(tree: &PlanTree, estimate: &Estimate, temp_bytes: f64, machine: Machine) -> Self {
        let speedup = |processes: f64| {
            let running = processes.min(machine.workers + 1.0).min(machine.cores).max(1.0);
            1.0 + PARALLEL_EFFICIENCY * (running - 1.0)
        };
        let mut busy_ms = 0.0;
        for (at, operator) in estimate.operators.iter().enumerate() {
            let kind = tree.node(at).operator;
            // Each process compiles for itself, and a Gather holds its workers' start-up.
            let processes = match tree.outer(at) {
                Some(below) if kind.is_gather() => tree.processes(below),
                _ if kind == Operator::Jit => operator.flow.processes,
                _ => tree.processes(at),
            };
            busy_ms += operator.usage.cpu_ms / speedup(processes);
            if kind.is_gather() && machine.workers > 0.0 {
                busy_ms += WORKER_LAUNCH_MS * operator.flow.loops;
            }
        }
        let cold_ms = cold_read_ms(tree, estimate);
        let pages = |attribute| tree.plan.nodes.iter().map(move |node| node.get(attribute));
        let data_pages: f64 =
            pages(Attribute::TablePages).chain(pages(Attribute::IndexPages)).sum();
        let pool_pages = pages(Attribute::CachePages).fold(0.0, f64::max);
        let missed_share = |cache_pages: f64| 1.0 - ratio(cache_pages, data_pages).min(1.0);
        let spill_ms = 2.0 * SEQUENTIAL_READ_MS * temp_bytes / PAGE_BYTES;
        let likely_wait_ms = cold_ms * missed_share(machine.cache_pages.max(pool_pages));
        let longest_wait_ms = cold_ms * missed_share(pool_pages) + spill_ms;
        let scaled = |cpu_ms: f64| busy_ms * ratio(cpu_ms, estimate.usage.cpu_ms);
        let (ms, high_ms) = (busy_ms + likely_wait_ms, scaled(estimate.high.cpu_ms));
        Self {
            ms,
            low_ms: scaled(estimate.low.cpu_ms),
            // Other statements may hold the workers or the cores, so half of the gain may be lost.
            high_ms: high_ms.max(high_ms.midpoint(estimate.high.cpu_ms)) + longest_wait_ms,
            may_wait_for_disk: busy_ms + longest_wait_ms > DISK_WARNING_FACTOR * ms,
        }
    }

    /// Returns the time of two plans that run one after the other.
    #[must_use]
    pub fn then(self, next: Self) -> Self {
        Self {
            ms: self.ms + next.ms,
            low_ms: self.low_ms + next.low_ms,
            high_ms: self.high_ms + next.high_ms,
            may_wait_for_disk: self.may_wait_for_disk || next.may_wait_for_disk,
        }
    }
}

/// Returns the wait for the disk if nothing is cached at the start, and each page is read once.
fn cold_read_ms(tree: &PlanTree, estimate: &Estimate) -> f64 {
    let wait_ms = |at: usize| {
        let node = tree.node(at);
        let pages = node.get(Attribute::TablePages) + node.get(Attribute::IndexPages);
        let is_in_order = node.operator.is_full_scan() || node.operator == Operator::BitmapHeapScan;
        estimate.operators[at].usage.logical_reads.min(pages)
            * if is_in_order { SEQUENTIAL_READ_MS } else { RANDOM_READ_MS }
    };
    tree.positions().map(wait_ms).sum()
}
