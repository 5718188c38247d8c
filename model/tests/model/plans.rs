//! Builds small plans by hand.

use resource_model::flow::{self, Flow};
use resource_model::plan::{Attribute, Node, Operator, Plan, PlanTree, Role};

/// A node of a plan: its parent's position, its role, its operator, its rows and other attributes.
pub type Line<'a> = (usize, Role, Operator, f64, &'a [(Attribute, f64)]);

/// Makes a plan of the nodes in order. The parent of a `Role::Root` node is ignored.
pub fn plan(lines: &[Line]) -> Plan {
    let node = |&(parent, role, operator, rows, attributes): &Line| Node {
        attributes: attributes.iter().copied().chain([(Attribute::Rows, rows)]).collect(),
        ..Node::new(operator, (role != Role::Root).then_some(parent), role)
    };
    Plan { nodes: lines.iter().map(node).collect() }
}

/// Returns the flows that follow from the planner's row counts.
pub fn flows(lines: &[Line]) -> Vec<Flow> {
    flow::planned(&PlanTree::of(&plan(lines)))
}
