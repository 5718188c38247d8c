//! Counts the cache misses of a Memoize, which are the distinct keys that each process looks up.

use super::Flow;
use crate::cardinality::distinct::{KeyRows, per_process};
use crate::plan::{Attribute, Operator, PlanTree};
use crate::stats::{ratio, values_drawn};

/// The planner's count of a Memoize's keys is taken to be capped by its count of lookups when it
/// reaches this share of them. Guessed.
const CAPPED_KEYS_SHARE: f64 = 0.9;
/// The planner caps the combinations of several columns at this share of their table's rows.
/// Derived from the tenth in `estimate_num_groups`, with room for rounding.
const CAPPED_COMBINATIONS_SHARE: f64 = 0.09;
/// Counts that differ by less than this share are equal. Derived from their being stored in single precision.
const ROUNDING_SHARE: f64 = 1e-5;

/// Returns the misses of the Memoize at `at`. `flows` has its own and those of its loop's outer side.
pub(super) fn expected_misses(tree: &PlanTree, flows: &[Flow], at: usize) -> f64 {
    let (node, lookups) = (tree.node(at), flows[at].loops);
    let Some(outer) = node.parent.and_then(|join| tree.outer(join)) else { return lookups };
    // A node without parameters returns the same rows in every run.
    let returned = |at: usize| {
        let runs = if tree.node(at).has(Attribute::ParamSource) { 1.0 } else { flows[at].runs };
        flows[at].rows / runs.max(1.0)
    };
    let rows = KeyRows { tree, top: outer, returned, counts_misses: true };
    // Keys of several columns are no more than the unique key that they refer to has. If they are that key, each row
    // has its own.
    let selectivity = tree
        .below(at, Operator::reads_table)
        .map_or(0.0, |own| own.get(Attribute::PairSelectivity));
    let most = if selectivity > 0.0 { 1.0 / selectivity } else { f64::MAX };
    let is_unique = (ratio(most, node.get(Attribute::KeyTableRows)) - 1.0).abs() < ROUNDING_SHARE;
    let possible = possible_keys(tree, at, outer).map(|keys| keys.min(most));
    let counted = match node.key_columns.first().filter(|_| is_unique) {
        Some(column) => rows.surviving_rows(column.scan),
        None => rows.distinct(&node.key_columns).map(|keys| keys.min(possible.unwrap_or(most))),
    };
    let drawn = || possible.map(|keys| values_drawn(keys, lookups));
    let Some(keys) = counted.or_else(drawn) else { return lookups };
    // Processes that divide up a table in key order meet different keys.
    let overlap = 1.0 - node.get(Attribute::LeadingKeyCorrelation).min(1.0).powi(2);
    per_process(keys.min(lookups), lookups, 1.0 + (tree.processes(at) - 1.0) * overlap)
}

/// Returns how many keys there are to look up at most, by the planner or by the statistics.
fn possible_keys(tree: &PlanTree, at: usize, outer: usize) -> Option<f64> {
    let node = tree.node(at);
    let (planned, table_rows) = (node.get(Attribute::Groups), node.get(Attribute::KeyTableRows));
    let scanned_rows = node
        .key_columns
        .first()
        .map_or(table_rows, |own| tree.node(own.scan).get(Attribute::Rows).min(table_rows));
    // The planner caps the keys at the lookups, which it may have underestimated, and those of
    // several columns at a part of their table. Column statistics are then the better source.
    let is_capped = planned >= CAPPED_KEYS_SHARE * tree.node(outer).get(Attribute::Rows)
        || planned == 0.0
        || (node.get(Attribute::Keys) > 1.0
            && scanned_rows > 0.0
            && planned >= CAPPED_COMBINATIONS_SHARE * scanned_rows);
    let keys = if is_capped { node.get(Attribute::KeysDistinct) } else { planned };
    let bucketed =
        if node.has(Attribute::BucketedKeys) { node.get(Attribute::KeysDistinct) } else { 0.0 };
    (keys > 0.0)
        .then(|| [bucketed, table_rows].into_iter().filter(|&own| own > 0.0).fold(keys, f64::min))
}
