//! Says how often each node of a plan is started, from the plan's structure alone.

use super::{Attribute, Operator, PlanTree, Role};

/// How a node is run in one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repetition {
    /// It runs once.
    Once,
    /// It runs once, on the inner side of a merge join, and only as far as the outer side has got.
    InStep,
    /// It is started again for each row of the node at this position, or for each iteration of it.
    ForEachRowOf(usize),
}

impl Repetition {
    pub fn all(tree: &PlanTree) -> Vec<Self> {
        Self::given(tree, |_| false)
    }

    /// As [`Self::all`], but the inner side of a nested loop runs only as often as the loop itself if
    /// its outer side `has_one_row`.
    pub fn given(tree: &PlanTree, has_one_row: impl Fn(usize) -> bool) -> Vec<Self> {
        let mut all = vec![Self::Once; tree.plan.nodes.len()];
        for at in tree.positions() {
            let node = tree.node(at);
            let Some(parent) = node.parent else { continue };
            let above = tree.node(parent).operator;
            let is_kept = matches!(node.role, Role::InitPlan | Role::HashedSubPlan | Role::Cte)
                || (node.role == Role::Outer && (above.keeps_result() || above == Operator::Hash));
            all[at] = match (node.role, above, all[parent]) {
                (Role::Outer, Operator::Materialize, Self::InStep) => Self::InStep,
                _ if is_kept && !node.has(Attribute::ParamSource) => Self::Once,
                (Role::SubPlan, ..) | (Role::Inner, Operator::RecursiveUnion, _) => {
                    Self::ForEachRowOf(parent)
                }
                (Role::Inner, Operator::NestedLoop, Self::Once)
                    if tree.outer(parent).is_some_and(&has_one_row) =>
                {
                    Self::Once
                }
                (Role::Inner, Operator::NestedLoop, _) => {
                    Self::ForEachRowOf(tree.outer(parent).unwrap_or(parent))
                }
                (Role::Inner, Operator::MergeJoin, Self::Once) => Self::InStep,
                (_, _, Self::InStep) if above.blocks() => Self::Once,
                (.., inherited) => inherited,
            };
        }
        all
    }
}
