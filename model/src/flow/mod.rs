//! Row flow: how often each operator starts, and how many rows pass through it in all.
//!
//! A plan's row counts are per loop and per process, and assume that the node is read to its
//! end. Resource use follows the totals, which this module derives or reads from a sample.
//!
//! - `demand.rs` derives the totals from the row counts of [`crate::cardinality`].
//! - `memoize.rs` counts the runs of the input of a Memoize.
//! - `variance.rs` derives how uncertain those totals are.
//! - This file reads the actual totals from a sample, for training and evaluation.

mod demand;
mod memoize;
pub(crate) mod variance;

pub use demand::derive;
pub(crate) use demand::derive_observed;

use crate::cardinality::Cardinality;
use crate::plan::{Attribute, PlanTree};
use crate::sample::{Counter, Measurement, Sample};
use crate::stats::ratio;

/// Totals for one operator, over all loops and processes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flow {
    /// Passes over the node's input. Processes that share one pass count once.
    pub runs: f64,
    /// Starts of the node, counting each process.
    pub loops: f64,
    /// The share of a run's rows that the parent pulls.
    pub share: f64,
    /// Rows that the node returns.
    pub rows: f64,
    /// Rows before the node's filter.
    pub examined: f64,
    /// Rows of an Index Only Scan that needed a visit to the table.
    pub heap_fetches: f64,
    /// Processes that run the node: the leader and any parallel workers.
    pub processes: f64,
}

impl Flow {
    /// Converts a total over all runs to the amount for one run that is read to its end.
    pub fn per_whole_run(self, total: f64) -> f64 {
        ratio(total, self.runs * self.share)
    }
}

/// Where a sample's row counts are taken from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowCounts {
    Planned,
    Actual,
}

impl RowCounts {
    /// Returns the flow of every node of the sample, whose plan `tree` must describe.
    pub fn flows(self, tree: &PlanTree, sample: &Sample) -> Vec<Flow> {
        match self {
            Self::Planned => planned(tree),
            Self::Actual => actual(tree, &sample.measurements),
        }
    }
}

/// Returns the flow that the planner's row counts imply, without any correction.
pub fn planned(tree: &PlanTree) -> Vec<Flow> {
    derive(tree, &Cardinality::planned(tree))
}

/// Returns the flow that the executor counted.
fn actual(tree: &PlanTree, measurements: &[Measurement]) -> Vec<Flow> {
    let mut flows: Vec<Flow> = tree
        .positions()
        .map(|at| {
            let count = |counter| measurements[at].counters.get(counter);
            let (rows, loops) = (count(Counter::Rows), count(Counter::Loops));
            let processes = count(Counter::Processes).max(1.0);
            let runs = if tree.is_partial(at) { loops / processes } else { loops };
            let examined = rows + count(Counter::FilteredRows);
            let node = tree.node(at);
            let finished_share = ratio(count(Counter::FinishedLoops), loops).min(1.0);
            // The executor does not know how much of a run was left unread. The table's size or the
            // planner's count stands in for a complete run.
            let share = if node.operator.is_full_scan() {
                ratio(examined, runs * node.get(Attribute::TableRows))
            } else {
                ratio(rows, runs * node.get(Attribute::Rows) * tree.parallel_divisor(at))
            };
            Flow {
                runs,
                loops,
                share: share.clamp(finished_share, 1.0),
                rows,
                examined,
                heap_fetches: count(Counter::HeapFetches),
                processes,
            }
        })
        .collect();
    complete_pseudo_operators(tree, &mut flows);
    flows
}

/// Fills in the flows of the pseudo-operators. They run once, on the statement's result or on the
/// rows that it modifies.
fn complete_pseudo_operators(tree: &PlanTree, flows: &mut [Flow]) {
    use crate::plan::Operator::{Output, Triggers};
    let modified_rows: f64 = tree
        .positions()
        .filter(|&at| tree.node(at).operator.modifies())
        .filter_map(|at| tree.outer(at))
        .map(|input| flows[input].rows)
        .sum();
    let workers: f64 = tree
        .positions()
        .filter(|&at| tree.node(at).operator.is_gather())
        .filter_map(|at| Some(flows[at].loops * (flows[tree.outer(at)?].processes - 1.0)))
        .sum();
    let result_rows = flows[0].rows;
    for at in tree.positions().filter(|&at| tree.node(at).operator.is_pseudo()) {
        let rows = match tree.node(at).operator {
            Output => result_rows,
            Triggers => modified_rows,
            _ => 0.0,
        };
        flows[at] = Flow {
            runs: 1.0,
            loops: 1.0,
            share: 1.0,
            rows,
            examined: rows,
            heap_fetches: 0.0,
            processes: 1.0 + workers,
        };
    }
}
