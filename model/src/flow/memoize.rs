//! Counts the cache misses of a Memoize, which are the distinct keys that each process looks up.
//!
//! The planner draws every lookup's key anew from the whole column. But the keys are those of the rows that one scan
//! returns and the joins above it keep, and a join that repeats such a row adds no key.

use super::Flow;
use crate::plan::{Attribute, Inference, JoinKind, Node, Operator, PlanTree, Role};
use crate::stats::{ratio, share_hit};

/// The planner's count of a Memoize's keys is taken to be capped by its count of lookups when it
/// reaches this share of them. Guessed.
const CAPPED_KEYS_SHARE: f64 = 0.9;
/// The planner caps the combinations of several columns at this share of their table's rows.
/// Derived from the tenth in `estimate_num_groups`, with room for rounding.
const CAPPED_COMBINATIONS_SHARE: f64 = 0.09;

/// Returns the misses of the Memoize at `at`. `flows` has its own and those of its loop's outer side.
pub(super) fn expected_misses(tree: &PlanTree, flows: &[Flow], at: usize) -> f64 {
    let (node, lookups) = (tree.node(at), flows[at].loops);
    let outer = node.parent.and_then(|join| tree.outer(join));
    let lookup = tree.below(at, Operator::reads_table);
    let source = lookup.and_then(Node::key_source).filter(|_| node.has(Attribute::KeyTableRows));
    let scanned = source.map(|own| different_rows(tree, flows, own));
    let Some(keys) = scanned_keys(
        node,
        outer.map(|own| tree.node(own)),
        lookup,
        source.map(|own| tree.node(own)).zip(scanned),
    ) else {
        return lookups;
    };
    let surviving = || Some((surviving_rows(tree, flows, source?, outer?)?, scanned?));
    let keys = match surviving() {
        Some((rows, scanned)) => keys * share_hit(ratio(rows, scanned), ratio(scanned, keys)),
        None => keys * -(-ratio(lookups, keys)).exp_m1(),
    }
    .min(lookups);
    // Processes that divide up a table in key order meet different keys.
    let overlap = 1.0 - node.get(Attribute::LeadingKeyCorrelation).min(1.0).powi(2);
    let caches = 1.0 + (tree.processes(at) - 1.0) * overlap;
    keys * caches * share_hit(1.0 / caches, ratio(lookups, keys))
}

/// Returns how many keys the rows of their scan have, if that is known. `source` is that scan, with those rows.
fn scanned_keys(
    node: &Node,
    outer: Option<&Node>,
    lookup: Option<&Node>,
    source: Option<(&Node, f64)>,
) -> Option<f64> {
    let (planned, table_rows) = (node.get(Attribute::Groups), node.get(Attribute::KeyTableRows));
    let planned_rows = source.map_or(table_rows, |(scan, _)| scan.get(Attribute::Rows));
    // The planner caps the keys at the lookups, which it may have underestimated, and those of
    // several columns at a part of their table. Column statistics are then the better source.
    let is_capped = planned
        >= CAPPED_KEYS_SHARE * outer.map_or(0.0, |own| own.get(Attribute::Rows))
        || (node.get(Attribute::Keys) > 1.0
            && planned_rows > 0.0
            && planned >= CAPPED_COMBINATIONS_SHARE * planned_rows);
    // Keys of several columns are no more than the unique key that they refer to has.
    let referenced = lookup.map_or(0.0, |own| ratio(1.0, own.get(Attribute::PairSelectivity)));
    let least = |counts: &[f64]| counts.iter().copied().filter(|&own| own > 0.0).reduce(f64::min);
    let all = least(&[node.get(Attribute::KeysDistinct)])
        .and_then(|own| least(&[own, table_rows, referenced]));
    let is_narrowed = node.has(Attribute::BucketedKeys);
    match (all, source) {
        _ if !is_capped && planned > 0.0 => {
            least(&[planned, if is_narrowed { all.unwrap_or(0.0) } else { referenced }])
        }
        (Some(all), Some((_, rows))) if !is_narrowed => {
            Some(all * share_hit(rows / table_rows, table_rows / all))
        }
        _ => all,
    }
}

/// Returns the rows of a node over all its runs. One without parameters returns the same rows in each.
fn returned(tree: &PlanTree, flows: &[Flow], at: usize) -> f64 {
    let runs = if tree.node(at).has(Attribute::ParamSource) { 1.0 } else { flows[at].runs };
    flows[at].rows / runs.max(1.0)
}

/// Returns how many different rows a scan returns.
fn different_rows(tree: &PlanTree, flows: &[Flow], at: usize) -> f64 {
    let (scan, rows) = (tree.node(at), returned(tree, flows, at));
    let is_memoized = scan.parent.is_some_and(|own| tree.node(own).operator == Operator::Memoize);
    if scan.get(Attribute::KeyMatches) == 1.0 && !is_memoized {
        // Look-ups of a unique key may find one row again and again.
        let passing = scan.get(Attribute::TableRows) * scan.factor(Attribute::TableShare);
        passing * -(-ratio(rows, passing)).exp_m1()
    } else {
        rows.min(scan.get(Attribute::TableRows))
    }
}

/// Returns how many different rows of the scan at `source` are a part of the rows that `top` returns. Returns `None`
/// unless that scan lies below it.
fn surviving_rows(tree: &PlanTree, flows: &[Flow], source: usize, top: usize) -> Option<f64> {
    let (mut at, mut rows) = (source, different_rows(tree, flows, source));
    while at != top {
        let parent = tree.node(at).parent.filter(|&own| own >= top)?;
        let [input, output] = [at, parent].map(|own| returned(tree, flows, own));
        rows *= share_hit(kept_share(tree, at, parent, ratio(output, input)), ratio(input, rows));
        at = parent;
    }
    Some(rows)
}

/// Returns the share of the rows of `input` that its `parent` keeps, if that returns `per_row` rows for each.
fn kept_share(tree: &PlanTree, input: usize, parent: usize, per_row: f64) -> f64 {
    let (join, is_outer) = (tree.node(parent), tree.node(input).role == Role::Outer);
    let is_looked_up = !is_outer && tree.node(input).has(Attribute::ParamSource);
    let meets_unique_key = (is_outer && join.has(Attribute::InnerUnique))
        || (join.inferences.has(Inference::ReferencedKeys)
            && join.inferences.has(Inference::KeyIsInner) == is_outer);
    if !join.operator.is_join()
        || join.join_kind() != JoinKind::Inner
        || is_looked_up
        || meets_unique_key
    {
        return per_row.min(1.0);
    }
    // The matches fall at random on the rows whose key the other side can have.
    let scan = tree
        .inner(parent)
        .filter(|_| is_outer)
        .and_then(|own| tree.below(own, Operator::reads_table));
    let possible = scan.map_or(1.0, |own| {
        own.factor(Attribute::SearchedShare).min(own.factor(Attribute::FoundShare))
    });
    possible * -(-ratio(per_row, possible)).exp_m1()
}
