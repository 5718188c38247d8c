//! Turns an estimate of CPU time and reads into time on the clock, from executor start to end.
//!
//! The work below a Gather is divided among the processes that can really run at once. Reads and
//! temporary files add time only if they reach the disk, which nothing here can know, so they widen
//! the range. What samples have shown beyond all this is in [`DurationFactors`].

use super::Estimate;
use super::interval::Confidence;
use super::schedule::Schedule;
use crate::correction::{DurationFactors, TimedRun};
use crate::flow::{Flow, RowCounts};
use crate::plan::{Attribute, Operator, PAGE_BYTES, PlanTree};
use crate::sample::metrics::ratio_error;
use crate::sample::{Counter, Resource, Sample, Usage};
use crate::stats::ratio;

/// The share of an added core that a parallel plan turns into speed. Guessed.
const PARALLEL_EFFICIENCY: f64 = 0.85;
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

impl Machine {
    /// Returns the server that a sample was captured on.
    pub fn of(sample: &Sample) -> Self {
        let [cores, workers, cache_pages] = [Counter::Cores, Counter::Workers, Counter::CachePages]
            .map(|own| sample.statement_counter(own));
        Self { cores, workers, cache_pages }
    }

    /// Returns the counters by which a sample records its server.
    pub fn counters(self) -> [(Counter, f64); 3] {
        [
            (Counter::Cores, self.cores),
            (Counter::Workers, self.workers),
            (Counter::CachePages, self.cache_pages),
        ]
    }
}

/// Returns the CPU time that an operator uses in each unit of time on the clock.
pub(crate) fn speedup_at(tree: &PlanTree, at: usize, flow: Flow, machine: Machine) -> f64 {
    let operator = tree.node(at).operator;
    // Each process compiles for itself, and a Gather holds its workers' start-up.
    let processes = match tree.outer(at) {
        Some(below) if operator.is_gather() => tree.processes(below),
        _ if operator == Operator::Jit => flow.processes,
        _ => tree.processes(at),
    };
    let running = processes.min(machine.workers + 1.0).min(machine.cores).max(1.0);
    1.0 + PARALLEL_EFFICIENCY * (running - 1.0)
}

/// The parts of a plan's time on the clock, before any correction.
struct Parts {
    busy_ms: f64,
    /// How often a Gather launches its workers.
    launches: f64,
    likely_wait_ms: f64,
    longest_wait_ms: f64,
}

impl Parts {
    fn of(tree: &PlanTree, operators: &[(Usage, Flow)], temp_bytes: f64, machine: Machine) -> Self {
        let (mut busy_ms, mut launches) = (0.0, 0.0);
        for (at, &(usage, flow)) in operators.iter().enumerate() {
            busy_ms += usage.cpu_ms / speedup_at(tree, at, flow, machine);
            if tree.node(at).operator.is_gather() && machine.workers > 0.0 {
                launches += flow.loops;
            }
        }
        let cold_ms = cold_read_ms(tree, operators);
        // A table that the plan reads several times takes room in the cache only once.
        let mut sizes: Vec<_> = (tree.plan.nodes.iter())
            .flat_map(|node| {
                [
                    (node.relation, node.get(Attribute::TablePages)),
                    (node.index, node.get(Attribute::IndexPages)),
                ]
            })
            .filter(|&(_, pages)| pages > 0.0)
            .collect();
        sizes.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.total_cmp(&a.1)));
        sizes.dedup_by_key(|(name, _)| *name);
        let data_pages: f64 = sizes.iter().map(|(_, pages)| pages).sum();
        let pool_pages =
            tree.plan.nodes.iter().map(|node| node.get(Attribute::CachePages)).fold(0.0, f64::max);
        let missed_share = |cache_pages: f64| 1.0 - ratio(cache_pages, data_pages).min(1.0);
        let spill_ms = 2.0 * SEQUENTIAL_READ_MS * temp_bytes / PAGE_BYTES;
        Self {
            busy_ms,
            launches,
            likely_wait_ms: cold_ms * missed_share(machine.cache_pages.max(pool_pages)),
            longest_wait_ms: cold_ms * missed_share(pool_pages) + spill_ms,
        }
    }
}

/// Returns a sample's time on the clock, if it has one, beside what its measured usage implies.
pub(crate) fn timed_run(sample: &Sample) -> Option<TimedRun<'_>> {
    let (tree, actual_ms) = (PlanTree::of(&sample.plan), sample.elapsed_ms()?);
    let usages = sample.measurements.iter().map(|own| own.usage);
    let operators: Vec<_> = usages.zip(RowCounts::Actual.flows(&tree, sample)).collect();
    let Parts { busy_ms, launches, likely_wait_ms, .. } =
        Parts::of(&tree, &operators, 0.0, Machine::of(sample));
    Some(TimedRun { plan: &sample.plan, actual_ms, work_ms: busy_ms + likely_wait_ms, launches })
}

impl Elapsed {
    /// `estimate` must be that of the plan of `tree`, and `temp_bytes` what that writes.
    pub fn of(
        tree: &PlanTree,
        estimate: &Estimate,
        temp_bytes: f64,
        machine: Machine,
        factors: &DurationFactors,
    ) -> Self {
        let operators: Vec<_> =
            estimate.operators.iter().map(|own| (own.usage, own.flow)).collect();
        let Parts { busy_ms, launches, likely_wait_ms, longest_wait_ms } =
            Parts::of(tree, &operators, temp_bytes, machine);
        let busy_ms = busy_ms + launches * factors.launch_ms();
        let factor = factors.factor(tree.plan);
        let ms = factor * (busy_ms + likely_wait_ms);
        let scaled = |cpu_ms: f64| factor * busy_ms * ratio(cpu_ms, estimate.usage.cpu_ms);
        let high_ms = scaled(estimate.high.cpu_ms);
        Self {
            ms,
            // What is learned may be a wait that does not come again.
            low_ms: (scaled(estimate.low.cpu_ms) / factor.max(1.0).sqrt()).min(ms),
            // Other statements may hold the workers or the cores, so half of the gain may be lost.
            high_ms: (high_ms.max(high_ms.midpoint(estimate.high.cpu_ms)) + longest_wait_ms)
                .max(ms),
            may_wait_for_disk: busy_ms + longest_wait_ms > DISK_WARNING_FACTOR * ms,
        }
    }

    /// Returns the time that `estimate` gives for a sample's plan, on the server that ran it.
    pub fn of_sample(sample: &Sample, estimate: &Estimate, factors: &DurationFactors) -> Self {
        let temp_bytes = Schedule::of(&sample.plan, estimate).footprint().temp_bytes;
        Self::of(&PlanTree::of(&sample.plan), estimate, temp_bytes, Machine::of(sample), factors)
    }

    pub fn confidence(self) -> Confidence {
        Confidence::of(ratio_error(Resource::Cpu, self.high_ms, self.ms))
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
fn cold_read_ms(tree: &PlanTree, operators: &[(Usage, Flow)]) -> f64 {
    let wait_ms = |at: usize| {
        let node = tree.node(at);
        let pages = node.get(Attribute::TablePages) + node.get(Attribute::IndexPages);
        let is_in_order = node.operator.is_full_scan() || node.operator == Operator::BitmapHeapScan;
        operators[at].0.logical_reads.min(pages)
            * if is_in_order { SEQUENTIAL_READ_MS } else { RANDOM_READ_MS }
    };
    tree.positions().map(wait_ms).sum()
}
