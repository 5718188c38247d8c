//! Splits a plan into pipelines at its blocking operators (paper, section 5.2).

use crate::plan::{Attribute, Node, Operator, Plan, Role};

/// The pipelines of a plan. They are numbered from zero, in an order that they can run in.
#[derive(Clone, Debug, PartialEq)]
pub struct Pipelines {
    /// The pipeline of each node. A blocking operator is in the pipeline that fills it.
    pub of_node: Vec<usize>,
    /// Sorted pairs of a pipeline and one that has to run before it.
    pub dependencies: Vec<(usize, usize)>,
    pub count: usize,
}

impl Pipelines {
    pub fn of(plan: &Plan) -> Self {
        // Pipelines are first numbered from the top down, which is the reverse of their running
        // order.
        let mut of_node: Vec<usize> = Vec::with_capacity(plan.nodes.len());
        let (mut dependencies, mut last) = (Vec::new(), 0);
        for node in &plan.nodes {
            let consumer = node.parent.map_or(0, |parent| of_node[parent]);
            if ends_pipeline(node, plan) {
                last += 1;
                dependencies.push((consumer, last));
                of_node.push(last);
            } else if matches!(node.operator, Operator::Startup | Operator::Jit) {
                of_node.push(last);
            } else {
                of_node.push(consumer);
            }
        }
        let readers = plan.nodes.iter().zip(&of_node);
        dependencies.extend(
            readers
                .filter_map(|(node, &own)| Some((own, of_node[node.link(Attribute::CteNode)?])))
                .filter(|(reader, cte)| reader < cte),
        );

        of_node.iter_mut().for_each(|number| *number = last - *number);
        dependencies.iter_mut().for_each(|pair| *pair = (last - pair.0, last - pair.1));
        dependencies.sort_unstable();
        dependencies.dedup();
        Self { of_node, dependencies, count: last + 1 }
    }
}

fn ends_pipeline(node: &Node, plan: &Plan) -> bool {
    use Operator::*;
    let completes_bitmap = node.operator.builds_bitmap()
        && node.parent.is_some_and(|parent| !plan.nodes[parent].operator.builds_bitmap());
    completes_bitmap
        || matches!(node.role, Role::InitPlan | Role::HashedSubPlan | Role::Cte)
        || matches!(
            node.operator,
            Sort | Hash | Aggregate | HashAggregate | MixedAggregate | HashSetOp
        )
}
