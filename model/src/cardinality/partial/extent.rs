//! How far a partial run got at each node, and how its rows relate to those of a complete run.

use crate::plan::{Attribute, Operator, PlanTree, Repetition, Role};
use crate::sample::PartialRun;

/// The variance of log rows that is added when a sample is the start of an ordered source. Guessed.
const PREFIX_VARIANCE: f64 = 0.3;
/// The variance that is added above a node whose rows would differ given its whole input, such as an
/// aggregate or an anti join. Guessed.
const DISTORTED_VARIANCE: f64 = 0.4;

#[derive(Clone, Copy)]
pub struct Extent {
    pub repetition: Repetition,
    /// The node returned exactly the rows of a complete run, as far as it was read.
    pub is_faithful: bool,
    /// It also was read exactly as far and as often as in a complete run.
    pub is_settled: bool,
    /// Its filter saw values that a complete run would not have computed.
    pub has_false_values: bool,
    /// The variance that the way of sampling adds to the log of any count here.
    pub bias_variance: f64,
    /// It is a join of two samples.
    pub joins_samples: bool,
}

impl Extent {
    pub fn all(tree: &PlanTree, run: &PartialRun) -> Vec<Self> {
        let new = |repetition| Self {
            repetition,
            is_faithful: false,
            is_settled: false,
            has_false_values: false,
            bias_variance: 0.0,
            joins_samples: false,
        };
        let has_one_row = |at: usize| {
            let seen = &run.nodes[at];
            seen.rows() == 1.0
                && seen.has_ended()
                && !(seen.is_cut || seen.is_thinned())
                && tree.inputs(at).next().is_none()
                || tree.node(at).operator == Operator::Aggregate
        };
        let mut all: Vec<Self> =
            Repetition::given(tree, has_one_row).into_iter().map(new).collect();
        let stops_early = stops_early(tree);
        for at in tree.positions().rev() {
            let (node, seen) = (tree.node(at), &run.nodes[at]);
            let used = |&input: &usize| !(seen.is_looked_up && tree.inner(at) == Some(input));
            let sources = || tree.inputs(at).filter(used).chain(node.link(Attribute::CteNode));
            let has_whole_input = sources().all(|source| all[source].is_faithful);
            let has_false_subplan = tree.children(at).iter().any(|&child| {
                matches!(tree.node(child).role, Role::SubPlan | Role::HashedSubPlan)
                    && !all[child].is_faithful
            });
            let computes_over_rows = node.operator.is_aggregate()
                || matches!(
                    node.operator,
                    Operator::WindowAgg | Operator::SetOp | Operator::HashSetOp
                );
            let passes_on_false_values = matches!(
                node.operator,
                Operator::SubqueryScan | Operator::CteScan | Operator::Result | Operator::Sort
            ) && sources().any(|source| all[source].has_false_values);
            // The start of an index holds whole groups.
            let has_whole_groups = node.operator == Operator::GroupAggregate
                && sources().all(|source| {
                    tree.node(source).operator.is_seek() && !run.nodes[source].is_thinned()
                });
            let has_false_values = has_false_subplan
                || seen.uses_partial_value
                || passes_on_false_values
                || (computes_over_rows && !has_whole_input && !has_whole_groups);
            // Under a LIMIT, the start of the source is just what a complete run reads.
            let is_prefix = seen.is_cut && !seen.is_scattered && !stops_early[at];
            let joins_samples = matches!(node.operator, Operator::HashJoin | Operator::MergeJoin)
                && sources().filter(|&source| !all[source].is_faithful).count() > 1;
            let inherited = sources().map(|source| all[source].bias_variance).fold(0.0, f64::max);
            all[at] = Self {
                // The rows that a write returns were not made.
                is_faithful: has_whole_input
                    && !(has_false_values || seen.is_cut || seen.is_thinned())
                    && !(node.operator.modifies() && node.parent.is_some()),
                has_false_values,
                joins_samples,
                bias_variance: inherited
                    .max(if is_prefix { PREFIX_VARIANCE } else { 0.0 })
                    .max(if has_false_values { DISTORTED_VARIANCE } else { 0.0 }),
                ..all[at]
            };
        }
        for at in tree.positions().filter(|&at| !tree.node(at).operator.is_pseudo()) {
            let by_parent = tree.node(at).parent.is_some_and(|parent| all[parent].is_settled);
            let by_itself = run.nodes[at].has_ended()
                && !matches!(all[at].repetition, Repetition::ForEachRowOf(_));
            // Any reader of a CTE or of an InitPlan may be the one that is not settled.
            let by_parent = by_parent
                && (tree.node(at).role.is_input()
                    || all[0].is_settled
                    || tree.node(at).role == Role::SubPlan);
            all[at].is_settled = all[at].is_faithful && (by_parent || by_itself);
        }
        all
    }
}

/// Returns for each node whether a LIMIT or an EXISTS may stop it before its end.
pub fn stops_early(tree: &PlanTree) -> Vec<bool> {
    let output = tree.plan.position(Operator::Output);
    let mut all = vec![false; tree.plan.nodes.len()];
    all[0] = output.is_some_and(|at| tree.node(at).has(Attribute::LimitRows));
    for at in tree.positions() {
        let node = tree.node(at);
        let Some(parent) = node.parent else { continue };
        let above = tree.node(parent).operator;
        all[at] = node.has(Attribute::WantsOneRow)
            || (node.role.is_input()
                && (above == Operator::Limit || (all[parent] && !above.blocks())));
    }
    all
}
