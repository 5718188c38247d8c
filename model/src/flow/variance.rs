//! Propagates the variance of row counts through a plan, to the work of each operator.
//!
//! An operator's work is its rows per run times its runs, so the variances of their logs add up.
//! The first passes up from a node's inputs, and the second down from the nodes that rerun it.

use super::Flow;
use crate::cardinality::RowVariance;
use crate::plan::{Operator, PlanTree, Role};
use crate::stats::ratio;

/// Added for a node that may stop early, as it is unknown where the wanted rows lie. Guessed.
const EARLY_STOP_VARIANCE: f64 = 0.3;
/// Added for each side of a merge join, which stops when the other side ends. Guessed.
const MERGE_JOIN_STOP_VARIANCE: f64 = EARLY_STOP_VARIANCE / 2.0;

/// The share of its input's variance that a Limit passes on. Guessed.
const LIMIT_INPUT_SHARE: f64 = 0.25;
/// The share of its input's variance that a grouping node passes on. Guessed.
const GROUPING_INPUT_SHARE: f64 = 0.5;
/// The share of the variance of its matches that counts for a hash or merge join's work. Guessed.
const JOIN_MATCH_SHARE: f64 = 0.5;

/// The variances of log rows for one run of a node.
#[derive(Clone, Copy, Default)]
struct RunVariance {
    /// For the rows that the node takes from its inputs or fetches itself.
    input: f64,
    /// For the rows that the node returns.
    output: f64,
}

/// Returns, for each node, the variance of the log of the rows that it processes in all. `own`
/// holds the variance that each node adds by itself.
pub fn work_variances(tree: &PlanTree, flows: &[Flow], own: &[RowVariance]) -> Vec<f64> {
    let per_run = run_variances(tree, flows, own);
    let demand = demand_variances(tree, flows, &per_run);
    let variance = |at: usize| match tree.node(at).operator {
        Operator::Output => per_run[0].output,
        Operator::Triggers => per_run[0].input + tree.node(at).skew_variance(flows[at].rows),
        _ => demand[at] + per_run[at].input,
    };
    tree.positions().map(variance).collect()
}

/// Passes variances up from the leaves.
fn run_variances(tree: &PlanTree, flows: &[Flow], own: &[RowVariance]) -> Vec<RunVariance> {
    let mut all = vec![RunVariance::default(); own.len()];
    for at in tree.positions().rev() {
        let (node, RowVariance { examined, selectivity }) = (tree.node(at), own[at]);
        let sources = || tree.sources(at);
        // A join multiplies its inputs, so their variances add up. Any other node concatenates its
        // inputs, so each counts by its share of the rows.
        let inherited: f64 = if node.operator.is_join() {
            sources().map(|source| all[source].output).sum()
        } else {
            let total: f64 = sources().map(|source| flows[source].rows).sum();
            sources().map(|source| all[source].output * ratio(flows[source].rows, total)).sum()
        };
        all[at].output = match node.operator {
            Operator::Aggregate => 0.0,
            Operator::Limit => inherited * LIMIT_INPUT_SHARE,
            operator if operator.groups() => {
                inherited * GROUPING_INPUT_SHARE + examined + selectivity
            }
            _ => inherited + examined + selectivity,
        };
        let output_of = |side: Option<usize>| side.map_or(0.0, |side| all[side].output);
        all[at].input = match node.operator {
            Operator::NestedLoop => output_of(tree.outer(at)) + output_of(tree.inner(at)),
            operator if operator.is_join() => {
                output_of(tree.outer(at)) + examined * JOIN_MATCH_SHARE
            }
            _ if tree.outer(at).is_none() => inherited + examined,
            _ => inherited,
        };
    }
    all
}

/// Passes down the variance of how often each node runs and of how much of a run is read.
fn demand_variances(tree: &PlanTree, flows: &[Flow], per_run: &[RunVariance]) -> Vec<f64> {
    let mut all = vec![0.0; per_run.len()];
    for at in tree.positions() {
        let node = tree.node(at);
        let Some(parent) = node.parent else { continue };
        let above = tree.node(parent).operator;
        let is_rescanned = flows[at].runs > flows[at].processes;
        all[at] = match node.role {
            Role::Inner if above == Operator::NestedLoop => {
                all[parent] + tree.outer(parent).map_or(0.0, |outer| per_run[outer].output)
            }
            Role::SubPlan => all[parent] + per_run[parent].input + EARLY_STOP_VARIANCE,
            // The node runs once, however often its parent is read.
            _ if (above.blocks() || above == Operator::Materialize) && !is_rescanned => 0.0,
            _ if above == Operator::Limit && flows[at].share < 1.0 => {
                all[parent] + per_run[at].output + EARLY_STOP_VARIANCE
            }
            _ if above == Operator::MergeJoin => all[parent] + MERGE_JOIN_STOP_VARIANCE,
            _ => all[parent],
        };
    }
    all
}
