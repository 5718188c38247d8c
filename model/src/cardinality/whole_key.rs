//! Corrects a join on a key of several columns, and the scan that looks such a key up. The planner takes the columns
//! to be independent.

use super::Cardinality;
use crate::plan::{Attribute, Inference, JoinKind, Node, Operator, PlanTree};
use crate::stats::{bounded, ratio};

impl Cardinality {
    pub(super) fn with_whole_key(self, tree: &PlanTree, all: &[Self], at: usize) -> Self {
        let node = tree.node(at);
        if let Some((outer, inner)) = tree.outer(at).zip(tree.inner(at)) {
            let factor =
                joined_pairs(tree, node, [all[outer].rows, all[inner].rows], inner, self.examined)
                    .map_or(1.0, |pairs| ratio(pairs, self.examined));
            return Self {
                rows: bounded(self.rows * factor),
                examined: bounded(self.examined * factor),
            };
        }
        if !node.has(Attribute::PairSelectivity) {
            return self;
        }
        // A Bitmap Index Scan has its filter on the heap scan above it.
        let scan =
            node.parent.filter(|_| node.operator.builds_bitmap()).map_or(node, |at| tree.node(at));
        let rows = node.get(Attribute::TableRows)
            * scan.get(Attribute::TableShare)
            * node.get(Attribute::PairSelectivity);
        let (examined, rows) = match node.inferences.get(Inference::LookupEntries) {
            0.0 if !node.operator.is_seek() => (self.examined, self.rows.max(rows)),
            0.0 if scan.has(Attribute::Conditions) => {
                (self.examined.max(node.get(Attribute::KeyMatches)), self.rows.max(rows))
            }
            0.0 => (self.examined.max(rows), rows),
            entries => {
                // The filter may also have conditions on the outer row, which the table's share leaves out.
                let planned = node.get(Attribute::Rows);
                let passing = ratio(planned, node.get(Attribute::ExaminedRows).max(planned));
                (entries, rows.min(entries * passing * node.factor(Attribute::FilterFactor)))
            }
        };
        Self {
            rows: if node.has(Attribute::Conditions) { rows.min(examined) } else { examined },
            examined,
        }
    }
}

/// Returns the pairs that a join finds among the rows of its two sides, if those are not the `planned` ones.
fn joined_pairs(
    tree: &PlanTree,
    join: &Node,
    [outer_rows, inner_rows]: [f64; 2],
    inner: usize,
    planned: f64,
) -> Option<f64> {
    use JoinKind::*;
    let (pairs, selectivity) = (outer_rows * inner_rows, join.get(Attribute::PairSelectivity));
    if join.operator != Operator::NestedLoop || !tree.node(inner).has(Attribute::ParamSource) {
        return matches!(join.join_kind(), Inner | Left | Right)
            .then(|| planned.max(pairs * selectivity));
    }
    let scan = tree
        .below(inner, Operator::reads_table)
        .filter(|own| own.has(Attribute::PairSelectivity))?;
    // The planner may test the key once more, against another table that it equals.
    let repeats_key = join.inferences.has(Inference::JoinsByKeyAlone)
        && scan.get(Attribute::PairSelectivity) == selectivity;
    match join.join_kind() {
        _ if join.has(Attribute::Conditions) && !repeats_key => None,
        Inner => Some(pairs),
        Left => Some(pairs.max(outer_rows)),
        _ => None,
    }
}
