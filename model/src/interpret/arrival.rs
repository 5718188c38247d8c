//! Judges how the keys arrive that a join looks up, in a hash table or in an index.
//!
//! Keys that come in order, or that are few, lead to memory which has just been touched. Such a look-up
//! takes a fraction of the time of one that misses the processor's caches.

use super::join_key;
use crate::facts::{Catalog, ColumnFact, ColumnId, Detail, JoinSide, NodeFacts};
use crate::plan::{Inference, Operator, Plan, Role};

/// Sets the inferences of every hash join, and of every scan on the inner side of a nested loop.
pub fn interpret(facts: &[NodeFacts], catalog: &Catalog, plan: &mut Plan) {
    // For each scan: how nearly its rows are in table order where the joins above it pass them on.
    let mut in_table_order = vec![0.0; facts.len()];
    for at in 0..facts.len() {
        let node = &plan.nodes[at];
        if node.operator.reads_table() && is_driving(plan, at) {
            let leading = leading_key(&facts[at]).filter(|_| node.operator.is_seek());
            in_table_order[at] = leading.map_or(1.0, |key| correlation(key, catalog));
        }
    }
    // A join comes after the scans of its outer side in this order, and before those of its inner side.
    let mut lookups: Vec<(usize, usize)> = (0..facts.len())
        .filter_map(|at| {
            let operator = plan.nodes[at].operator;
            let [outer, inner] = join_key::equalities(&facts[at].details, catalog).next()?;
            // A partitioned table has no scan of its own, which hides the side of a hash join that it is on.
            let is_lookup =
                operator.reads_table() || (operator == Operator::HashJoin && outer.scan.is_some());
            Some((inner.scan.filter(|_| is_lookup)?, at))
        })
        .collect();
    lookups.sort_unstable();
    for (inner_scan, at) in lookups {
        let clauses = || join_key::equalities(&facts[at].details, catalog);
        let order = |JoinSide { column, scan }: JoinSide| match scan {
            Some(scan) if is_sorted_by(plan, facts, scan, column) => 1.0,
            Some(scan) => in_table_order[scan] * correlation(column, catalog),
            None => 0.0,
        };
        let key_order = clauses().map(|[outer, _]| order(outer)).fold(0.0, f64::max);
        let follows_key = clauses().map(|[_, inner]| correlation(inner.column, catalog));
        let row_order = key_order * follows_key.fold(0.0, f64::max);
        let keys: Option<f64> =
            clauses().map(|[outer, _]| catalog.distinct(outer.column)).product();
        let mut sources = clauses().map(|[outer, _]| outer.scan);
        let first = sources.next().flatten();
        let source = first.filter(|_| sources.all(|other| other == first));

        in_table_order[inner_scan] = row_order;
        let inferences = &mut plan.nodes[at].inferences;
        inferences.set(Inference::KeyOrder, key_order);
        inferences.set(Inference::FoundRowOrder, row_order);
        inferences.set(Inference::SoughtKeys, keys.unwrap_or(0.0));
        inferences.set(Inference::KeySource, source.map_or(0.0, |scan| scan as f64 + 1.0));
    }
}

/// Returns whether the node is on the outer side of the nearest join above it, with no change of order between.
fn is_driving(plan: &Plan, at: usize) -> bool {
    use Operator::*;
    let mut node = &plan.nodes[at];
    while let Some(parent) = node.parent.map(|parent| &plan.nodes[parent]) {
        if parent.operator.is_join() {
            return node.role == Role::Outer;
        }
        if !matches!(parent.operator, Append | Gather | Limit | Materialize | Result | SubqueryScan)
        {
            return false;
        }
        node = parent;
    }
    false
}

/// Returns whether a driving scan returns its rows in the order of `column`.
fn is_sorted_by(plan: &Plan, facts: &[NodeFacts], scan: usize, column: ColumnId) -> bool {
    plan.nodes[scan].operator.is_seek()
        && leading_key(&facts[scan]) == Some(column)
        && is_driving(plan, scan)
}

fn leading_key(facts: &NodeFacts) -> Option<ColumnId> {
    facts.details.iter().find_map(|detail| match detail {
        Detail::ScannedIndex { keys, .. } => keys.first().copied(),
        _ => None,
    })
}

fn correlation(column: ColumnId, catalog: &Catalog) -> f64 {
    catalog[column].facts.get(ColumnFact::Correlation).min(1.0)
}
