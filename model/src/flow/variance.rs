//! How uncertain each operator's row counts are, as the variance of their logarithm.

use super::Flow;
use crate::plan::{Attribute, Operator, PlanTree, Role};

/// What a node that stops early adds: where its wanted rows lie is anyone's guess.
const EARLY_STOP_VARIANCE: f64 = 0.3;

/// `added` is what each node adds to its examined rows and to its rows.
pub fn work_variances(tree: &PlanTree, flows: &[Flow], added: &[[f64; 2]]) -> Vec<f64> {
    let count = added.len();
    // For one run of each node: of the rows that come in or are fetched, and of those that leave.
    let (mut inputs, mut outputs) = (vec![0.0; count], vec![0.0; count]);
    for at in tree.positions().rev() {
        let node = tree.node(at);
        let sources = || tree.inputs(at).chain(node.link(Attribute::CteNode));
        // A join multiplies its sides; an Append adds its members up, whose errors partly cancel.
        let total: f64 = sources().map(|source| flows[source].rows).sum();
        inputs[at] = if node.operator.is_join() {
            sources().map(|source| outputs[source]).sum()
        } else {
            sources()
                .map(|source| outputs[source] * crate::stats::ratio(flows[source].rows, total))
                .sum()
        };
        outputs[at] = match node.operator {
            Operator::Aggregate => 0.0,
            Operator::Limit => inputs[at] / 4.0,
            operator if operator.groups() => inputs[at] / 2.0 + added[at][0] + added[at][1],
            _ => inputs[at] + added[at][0] + added[at][1],
        };
        if node.operator.is_join() {
            let side = |side: Option<usize>| side.map_or(0.0, |side| outputs[side]);
            inputs[at] = side(tree.outer(at))
                + if node.operator == Operator::NestedLoop {
                    side(tree.inner(at))
                } else {
                    added[at][0] / 2.0
                };
        } else if tree.outer(at).is_none() {
            inputs[at] += added[at][0];
        }
    }

    let mut demands = vec![0.0; count];
    for at in tree.positions() {
        let node = tree.node(at);
        let Some(parent) = node.parent else { continue };
        let above = tree.node(parent);
        let rerun = flows[at].runs > flows[at].processes;
        demands[at] = match node.role {
            Role::Inner if above.operator == Operator::NestedLoop => {
                demands[parent] + tree.outer(parent).map_or(0.0, |outer| outputs[outer])
            }
            Role::SubPlan => demands[parent] + inputs[parent] + EARLY_STOP_VARIANCE,
            _ if above.operator.blocks() && !rerun => 0.0,
            _ if above.operator == Operator::Materialize && !rerun => 0.0,
            _ if above.operator == Operator::Limit && flows[at].share < 1.0 => {
                demands[parent] + outputs[at] + EARLY_STOP_VARIANCE
            }
            _ if above.operator == Operator::MergeJoin => {
                demands[parent] + EARLY_STOP_VARIANCE / 2.0
            }
            _ => demands[parent],
        };
    }
    let variance = |at: usize| match tree.node(at).operator {
        Operator::Output => outputs[0],
        Operator::Triggers => inputs[0],
        _ => demands[at] + inputs[at],
    };
    tree.positions().map(variance).collect()
}
