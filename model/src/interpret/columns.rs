//! Counts the columns of variable length that a node deforms. Each has its length read from the tuple, and
//! takes several times as long as one of fixed length.

use crate::facts::{Detail, NodeFacts};
use crate::plan::{Inference, Operator, Plan, Role};

/// Sets the inferences of every scan of a table's rows, and of a node that gets those rows as they are stored.
pub fn interpret(facts: &[NodeFacts], plan: &mut Plan) {
    for (scan, own) in facts.iter().enumerate() {
        let variable = own.details.iter().find_map(|detail| match *detail {
            Detail::VariableColumns(bits) => Some(bits),
            _ => None,
        });
        let node = &plan.nodes[scan];
        // The other scans return an index's columns, or no rows at all.
        let has_table_rows =
            !matches!(node.operator, Operator::IndexOnlyScan | Operator::BitmapIndexScan);
        let Some(variable) = variable.filter(|_| has_table_rows) else { continue };
        let parent = node.parent.filter(|_| node.role == Role::Outer);
        for (at, input) in [(scan, None)].into_iter().chain(parent.map(|at| (at, Some(scan)))) {
            let Some(columns) = plan.deformed_columns(at, input) else { continue };
            let [before, tested, returned] = columns.map(|count| {
                let unused = u64::MAX.checked_shl(count as u32).unwrap_or(0);
                f64::from((variable & !unused).count_ones())
            });
            let inferences = &mut plan.nodes[at].inferences;
            inferences.set(Inference::VariableInputColumns, tested - before);
            inferences.set(Inference::VariableOutputColumns, returned - tested);
        }
    }
}
