//! Row flow: how often each operator starts, and how many rows pass through it in all.
//!
//! A plan's row counts are per loop and per process, and assume that the node is read to its
//! end. Resource use follows the totals, which this module derives or reads from a sample.

mod demand;
pub(crate) mod variance;

pub use demand::derive;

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
    pub rows: f64,
    /// Rows before the node's filter.
    pub examined: f64,
    /// Rows of an Index Only Scan that needed a visit to the table.
    pub heap_fetches: f64,
    pub processes: f64,
}

/// Where a sample's row counts are taken from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowCounts {
    Planned,
    Actual,
}

impl RowCounts {
    pub fn flows(self, tree: &PlanTree, sample: &Sample) -> Vec<Flow> {
        match self {
            Self::Planned => planned(tree),
            Self::Actual => actual(tree, &sample.measurements),
        }
    }
}

/// The flow that the planner's row counts imply.
pub fn planned(tree: &PlanTree) -> Vec<Flow> {
    derive(tree, &Cardinality::planned(tree))
}

/// The flow that the executor counted.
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
            let finished = ratio(count(Counter::FinishedLoops), loops).min(1.0);
            let share = if node.operator.is_full_scan() {
                ratio(examined, runs * node.get(Attribute::TableRows))
            } else {
                ratio(rows, runs * node.get(Attribute::Rows) * tree.parallel_divisor(at))
            };
            Flow {
                runs,
                loops,
                share: share.clamp(finished, 1.0),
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

/// Pseudo-operators run once, on the statement's result or on the rows that it modifies.
fn complete_pseudo_operators(tree: &PlanTree, flows: &mut [Flow]) {
    use crate::plan::Operator::{Output, Triggers};
    let modified: f64 = tree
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
    let result = flows[0].rows;
    for at in tree.positions().filter(|&at| tree.node(at).operator.is_pseudo()) {
        let rows = match tree.node(at).operator {
            Output => result,
            Triggers => modified,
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
