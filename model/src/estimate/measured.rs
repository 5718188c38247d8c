//! Uses the CPU time and the reads that a partial run has measured, and not only its rows. They show
//! what no plan does: dead rows, TOAST, poor locality, and the price of a function.

use super::Estimate;
use super::warning::WarningKind;
use crate::cardinality::RowBasis;
use crate::flow::Flow;
use crate::plan::{Node, Operator, PlanTree, Role};
use crate::sample::{PartialNode, PartialRun, Resource, Usage};
use crate::stats::correction::LogEstimate;
use crate::stats::ratio;

/// The reads that a node may make only once, such as for a catalog or a metapage. Guessed.
const FIXED_READS: f64 = 5.0;
/// The variance of log reads that remains in any sample. Guessed.
const SAMPLED_READS_VARIANCE: f64 = 0.01;
/// The CPU time that a node may take only once, or only while the processor's caches are cold. Guessed.
const FIXED_CPU_MS: f64 = 0.15;
/// The variance of log CPU time that remains in any sample. Measured, as about the best on the probe
/// benchmark's development statements.
const SAMPLED_CPU_VARIANCE: f64 = 0.12;
/// The same for an index or a bitmap scan that runs once, whose sample finds each row on a cold page.
/// Guessed.
const FETCHED_CPU_VARIANCE: f64 = 1.0;
/// How many times as long a row takes in a sample as in a complete run. Guessed.
const SAMPLED_CPU_FACTOR: f64 = 1.2;
/// Ranges are narrower after a probe, and this keeps those of writes and of output as wide as they are
/// without one. Guessed.
const UNSEEN_WORK_VARIANCE: f64 = 0.2;
/// A complete run takes at least this share of the CPU time that a probe took for the same work.
/// Guessed.
const LEAST_CPU_SHARE: f64 = 0.5;
/// A run that has outlasted its estimate is taken to be half done, and may be only this far. Guessed.
const LEAST_DONE_SHARE: f64 = 0.01;

/// Returns the log of a node's usage in a complete run, as its usage in a partial one implies.
/// `input_share` is the share of its outer input that it had, and `expected` the model's figure.
pub(super) fn extrapolate(
    node: &Node,
    flow: Flow,
    (seen, input_share): (&PartialNode, f64),
    resource: Resource,
    expected: f64,
) -> Option<LogEstimate> {
    // A thinned index scan finds each row on a new page, and others' work is not linear in rows.
    let is_linear = node.operator.reads_table() && seen.skipped_rows == 0.0;
    let has_calls =
        !node.calls.is_empty() && !node.operator.is_pseudo() && !node.operator.modifies();
    if !(is_linear || has_calls) || seen.is_looked_up || flow.loops == 0.0 {
        return None;
    }
    // A search that has yet to find its first row says nothing of how long it will take.
    if seen.block_share.is_none()
        && seen.examined() == 0.0
        && seen.loops() == 1.0
        && !seen.has_ended()
    {
        return None;
    }
    // Blocks differ in their rows, which matters if the rows cause reads of their own.
    let is_by_row = seen.measurement.usage.logical_reads > FIXED_READS + 2.0 * seen.clusters;
    let share = match seen.block_share.filter(|_| !is_by_row) {
        Some(share) => flow.per_whole_run(share),
        None if node.operator.is_aggregate() => input_share,
        None => ratio(seen.examined() + seen.loops(), flow.examined + flow.runs),
    };
    let used = seen.measurement.usage[resource];
    let amount = used.max(expected * share);
    if share <= 0.0 || amount <= 0.0 {
        return None;
    }
    let unseen_share = (1.0 - share).max(0.0);
    let (total, variance) = match resource {
        Resource::Reads => {
            let sampling = SAMPLED_READS_VARIANCE + 1.0 / amount + (FIXED_READS / amount).powi(2);
            (used / share, unseen_share * sampling)
        }
        Resource::Cpu => {
            let is_fetched =
                !(has_calls || seen.loops() > 1.0 || node.operator == Operator::SeqScan);
            let sampling = if is_fetched { FETCHED_CPU_VARIANCE } else { SAMPLED_CPU_VARIANCE };
            (used / share / SAMPLED_CPU_FACTOR, sampling + (FIXED_CPU_MS / amount).powi(2))
        }
    };
    Some(LogEstimate { mean: (total + resource.floor()).ln(), variance })
}

/// Returns the least variance of the log usage of an operator that a probe does not run.
pub(super) fn least_variance(operator: Operator) -> f64 {
    let is_unseen =
        operator.modifies() || matches!(operator, Operator::Triggers | Operator::Output);
    if is_unseen { UNSEEN_WORK_VARIANCE } else { 0.0 }
}

/// Returns whether the run has shown what an assumption about the node at `at` left open.
pub(super) fn settles(run: &PartialRun, bases: &[RowBasis], at: usize, kind: WarningKind) -> bool {
    let seen = &run.nodes[at];
    match kind {
        WarningKind::EarlyStop | WarningKind::LargeGroup | WarningKind::Recursion => {
            bases[at] == RowBasis::Counted
        }
        WarningKind::DependentColumns => bases[at] != RowBasis::Guessed,
        WarningKind::DeadRows => seen.examined() > 0.0 || seen.has_ended(),
        WarningKind::OpaqueFunction | WarningKind::CompressedValues => seen.rows() > 1.0,
        _ => false,
    }
}

/// Raises an estimate to what the run has used, if the run did only what a complete one does first.
pub(super) fn raise_to_lower_bound(estimate: &mut Estimate, tree: &PlanTree, run: &PartialRun) {
    // A cut elsewhere leaves fewer rows to match, so that more may be read than otherwise.
    let is_on_outer_path = |at: usize| {
        std::iter::successors(Some(tree.node(at)), |node| Some(tree.node(node.parent?)))
            .all(|node| matches!(node.role, Role::Outer | Role::Root | Role::Cte | Role::InitPlan))
    };
    let is_start = |at: usize| {
        let seen = &run.nodes[at];
        !(seen.is_thinned() || seen.is_looked_up || seen.uses_partial_value)
            && (!seen.is_cut || is_on_outer_path(at))
    };
    let is_unfinished = run.is_interrupted || run.nodes.iter().any(|seen| seen.is_cut);
    if !is_unfinished || !tree.positions().all(is_start) {
        return;
    }
    let plan_nodes = tree.positions().filter(|&at| tree.node(at).operator != Operator::Startup);
    let mut least: Usage = plan_nodes.map(|at| run.nodes[at].measurement.usage).sum();
    least.cpu_ms *= LEAST_CPU_SHARE;
    let is_recursing = |at: usize| {
        let seen = &run.nodes[at];
        tree.node(at).operator == Operator::RecursiveUnion
            && seen.loops() > 0.0
            && estimate.row_bases[at] != RowBasis::Counted
    };
    let has_no_known_end = tree.positions().any(is_recursing);
    for &resource in Resource::ALL {
        let is_outlasted = estimate.usage[resource] < least[resource];
        if is_outlasted {
            let used = |at: usize| run.nodes[at].measurement.usage[resource];
            for (at, operator) in estimate.operators.iter_mut().enumerate() {
                operator.usage[resource] = operator.usage[resource].max(2.0 * used(at));
            }
            estimate.usage = estimate.operators.iter().map(|operator| operator.usage).sum();
        }
        if is_outlasted || has_no_known_end {
            estimate.high[resource] =
                estimate.high[resource].max(estimate.usage[resource] / LEAST_DONE_SHARE);
        }
        estimate.low[resource] = estimate.low[resource].max(least[resource]);
    }
    estimate.at_least = Some(least);
}
