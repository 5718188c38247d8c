//! Row corrections that need no training. Each replaces one default assumption of the planner.
//!
//! | function | the planner assumes | attributes that say otherwise |
//! | --- | --- | --- |
//! | `set_returning_factor` | a fixed number of rows from a function | `SetRows` |
//! | `bucketed_groups_factor` | a group per column value | `BucketedKeys`, `KeysDistinct` |
//! | `column_groups_factor` | every value of a key is equally likely in any row | `Node::key_columns` |
//! | `run_condition_factor` | a window returns all its rows | `RunConditionRows` |
//! | `default_equality_factor` | a fixed selectivity for an equality | `GuessFactor` |
//! | `default_distinct_factor` | 200 values in a join key without statistics | `UniqueKeyRows`, `OuterKeyValues` |
//! | `key_containment_factor` | a filter is independent of a join | `KeyCoverage` |
//! | `with_known_values` | a default for a value that it lacked | `ExaminedFactor`, `FilterFactor` |
//!
//! Those for a key of several columns are in `whole_key.rs`, and that for semi and anti joins in `semi_join.rs`.

use super::Cardinality;
use super::distinct::{KeyRows, per_process};
use super::planner::most_groups;
use crate::plan::{Attribute, Inference, JoinKind, Node, Operator, PlanTree, TracedKey};
use crate::stats::{bounded, ratio};

// The planner's defaults.

/// The selectivity of an equality that has no statistics. Derived from `DEFAULT_EQ_SEL` in
/// PostgreSQL's `selfuncs.h`.
const DEFAULT_EQ_SEL: f64 = 0.005;
/// The distinct values of a key that has no statistics. Derived from `DEFAULT_NUM_DISTINCT` there.
pub(super) const DEFAULT_NUM_DISTINCT: f64 = 200.0;
/// The rows that the planner assumes for a set-returning function. Derived from PostgreSQL's
/// `estimate_array_length` (10), the `prorows` of the JSON functions (100), and the default `ROWS`
/// of `CREATE FUNCTION` (1,000).
const DEFAULT_FUNCTION_ROWS: [f64; 3] = [10.0, 100.0, 1000.0];
/// The most that rounding adds to a row count above one. Derived from PostgreSQL's
/// `clamp_row_est`, which rounds to a whole number.
const ROUNDING_ROWS: f64 = 0.5;

// Tolerances for recognising those defaults in a plan.

/// A filter that keeps more than this many times the default had statistics. Guessed.
const DEFAULT_EQ_TOLERANCE_FACTOR: f64 = 1.02;
/// The rows of a function or a join count as a default when they are within this share of it. Guessed.
const DEFAULT_ROWS_TOLERANCE_SHARE: f64 = 0.05;

// Limits of the key containment rule.

/// A filter on a column with at least this correlation selects one range of keys. Guessed.
const MIN_KEY_ORDER_CORRELATION: f64 = 0.9;
/// The rule raises a filter's selectivity to at most this share, because a part of the selectivity
/// may come from other conditions. Guessed.
const MAX_CONTAINED_SHARE: f64 = 0.5;

impl Cardinality {
    /// Returns the planner's row counts for every node, with the heuristics applied.
    pub(super) fn with_heuristics(tree: &PlanTree) -> Vec<Self> {
        let planned = Self::planned(tree);
        let mut containment = vec![1.0; planned.len()];
        for at in tree.positions() {
            if let Some((target, factor)) = key_containment_factor(tree, &planned, at) {
                containment[target] = f64::max(containment[target], factor);
            }
        }
        let mut all = planned.clone();
        for at in tree.positions().rev() {
            let Self { rows, examined } = Self::rescaled(tree, &planned, &all, at);
            let scale = set_returning_factor(tree, &planned, at)
                * bucketed_groups_factor(tree, examined, at)
                    .min(column_groups_factor(tree, &all, examined, at))
                * run_condition_factor(tree, examined, at);
            let (rows, examined) = (rows * scale, examined * scale);
            let factor = containment[at]
                * default_equality_factor(tree, planned[at], at)
                * default_distinct_factor(tree, &planned, at).unwrap_or(1.0);
            // A join finds more pairs, whereas a scan keeps more of the rows that it examines.
            all[at] = if tree.node(at).operator.is_join() {
                Self { rows: rows * factor, examined: examined * factor }
            } else {
                Self { rows: (rows * factor).min(examined), examined }
            };
            all[at] = all[at]
                .with_known_values(tree, at)
                .with_whole_key(tree, &all, at)
                .with_matched_share(tree, &all, at)
                .within_bounds(tree, &all, at);
        }
        all
    }

    /// Applies the factors that come from bound parameters, or from an assumption about them.
    fn with_known_values(self, tree: &PlanTree, at: usize) -> Self {
        let node = tree.node(at);
        let factor = node.factor(Attribute::ExaminedFactor);
        let examined = match node.operator {
            operator if operator.is_seek() => {
                (self.examined * factor).min(node.get(Attribute::TableRows).max(self.examined))
            }
            operator if operator.is_join() && node.join_kind() == JoinKind::Inner => {
                bounded(self.examined * factor)
            }
            Operator::WorkTableScan | Operator::BitmapAnd => bounded(self.examined * factor),
            _ => self.examined,
        };
        let factor = ratio(examined, self.examined) * node.factor(Attribute::FilterFactor);
        if factor == 1.0 {
            self
        } else {
            Self { rows: (self.rows * factor).min(examined), examined }
        }
    }
}

/// Returns the factor that replaces the planner's default for a set-returning function with the
/// rows that the function's arguments suggest. Any other estimate of the planner's is kept.
fn set_returning_factor(tree: &PlanTree, planned: &[Cardinality], at: usize) -> f64 {
    let likely_rows = tree.node(at).get(Attribute::SetRows);
    if likely_rows == 0.0 {
        return 1.0;
    }
    let calls = tree.outer(at).map_or(1.0, |outer| planned[outer].rows);
    let planned_rows = ratio(planned[at].examined, calls);
    let is_default = DEFAULT_FUNCTION_ROWS
        .iter()
        .any(|default| (planned_rows / default - 1.0).abs() < DEFAULT_ROWS_TOLERANCE_SHARE);
    if is_default { likely_rows / planned_rows } else { 1.0 }
}

/// Returns the factor that caps the group count for keys like `date_trunc('month', at)`, where
/// `estimate_num_groups` uses the column's n_distinct.
fn bucketed_groups_factor(tree: &PlanTree, groups: f64, at: usize) -> f64 {
    let node = tree.node(at);
    let applies = node.operator.groups() && node.has(Attribute::BucketedKeys);
    most_groups(tree, at).filter(|&most| applies && groups > most).map_or(1.0, |most| most / groups)
}

/// Returns the factor that caps the group count at the values that the keys' columns have in the node's input.
fn column_groups_factor(tree: &PlanTree, all: &[Cardinality], groups: f64, at: usize) -> f64 {
    let node = tree.node(at);
    let applies = node.operator.groups()
        && !matches!(node.operator, Operator::SetOp | Operator::HashSetOp)
        && !node.has(Attribute::GroupingSets)
        && !node.key_columns.is_empty();
    let Some(top) = tree.outer(at).filter(|_| applies && groups > 0.0) else { return 1.0 };
    let returned = |below: usize| {
        let loops = std::iter::successors(Some(below), |&own| {
            let join = tree
                .node(tree.node(own).link(Attribute::ParamSource)?)
                .parent
                .filter(|&join| join >= top)?;
            tree.outer(join).filter(|&outer| outer < own)
        });
        bounded(loops.map(|own| all[own].rows).product())
    };
    let rows = KeyRows { tree, top, returned, counts_misses: false };
    let keys = rows
        .distinct(&node.key_columns)
        .map(|keys| per_process(keys, rows.joined_rows(), tree.sharers(at)));
    keys.map_or(1.0, |keys| (keys.max(1.0) / groups).min(1.0))
}

/// Returns the factor that caps the `rows` of a window at those that its run condition lets through.
fn run_condition_factor(tree: &PlanTree, rows: f64, at: usize) -> f64 {
    match tree.node(at).inferences.get(Inference::RunConditionRows) {
        most if most > 0.0 && most < rows => most / rows,
        _ => 1.0,
    }
}

/// Returns the factor that raises the rows of a filter whose equalities got [`DEFAULT_EQ_SEL`].
/// A filter that keeps more rows than that default allows had statistics, and is left alone.
fn default_equality_factor(tree: &PlanTree, planned: Cardinality, at: usize) -> f64 {
    let node = tree.node(at);
    if !node.has(Attribute::GuessFactor) {
        return 1.0;
    }
    let selectivity = DEFAULT_EQ_SEL.powf(node.get(Attribute::GuessedEqualities));
    let max_default_rows =
        (DEFAULT_EQ_TOLERANCE_FACTOR * selectivity * planned.examined).max(1.0) + ROUNDING_ROWS;
    if node.operator.is_join() || planned.rows > max_default_rows {
        return 1.0;
    }
    // `GuessFactor` applies to the rows before the planner clamped them to at least one.
    let unclamped_rows = planned.rows.min(selectivity * planned.examined);
    (node.get(Attribute::GuessFactor) * ratio(unclamped_rows, planned.rows)).max(1.0)
}

/// Returns the factor on a join whose keys have no statistics. One that meets the unique key of a small table is
/// taken to refer to it, and so to have no more values. Two that come from table columns have the values of
/// those. A join with other rows than the default gives is left alone.
fn default_distinct_factor(tree: &PlanTree, planned: &[Cardinality], at: usize) -> Option<f64> {
    let node = tree.node(at);
    if !node.inferences.has(Inference::ComputedKeys) || node.join_kind() != JoinKind::Inner {
        return None;
    }
    let (outer, inner) = (planned[tree.outer(at)?].rows, planned[tree.inner(at)?].rows);
    let matches =
        if node.operator == Operator::NestedLoop { planned[at].rows } else { planned[at].examined };
    let default = outer * inner / DEFAULT_NUM_DISTINCT;
    if (matches - default).abs() > DEFAULT_ROWS_TOLERANCE_SHARE * default + tree.sharers(at) {
        return None;
    }
    match node.inferences.get(Inference::UniqueKeyRows) {
        keys if keys >= 1.0 => Some(ratio(outer * inner / keys, matches).max(1.0)),
        _ => Some(ratio(traced_matches(node, [outer, inner])?, matches)),
    }
}

/// Returns the pairs that a join finds among the `rows` of its sides, if both keys come from table columns.
fn traced_matches(node: &Node, rows: [f64; 2]) -> Option<f64> {
    let (mut pairs, mut values) = (1.0, 0.0);
    for (key, rows) in TracedKey::SIDES.iter().zip(rows) {
        // A filter may have removed just the NULLs, so it is taken to remove them first.
        let before_filter = rows.max(node.inferences.get(key.table_rows));
        let not_null =
            rows.min(before_filter * (1.0 - node.inferences.get(key.null_share)).max(0.0));
        pairs *= not_null;
        values = f64::max(values, node.inferences.get(key.values).min(not_null));
    }
    (values >= 1.0).then(|| pairs / values)
}

/// Returns whether the node joins a table of which only a few keys are referenced, and whose filter
/// selects a range of keys.
pub(super) fn selects_referenced_keys(tree: &PlanTree, at: usize) -> bool {
    let is_range =
        |scan| tree.node(scan).get(Attribute::FilterCorrelation) >= MIN_KEY_ORDER_CORRELATION;
    tree.node(at).has(Attribute::KeyCoverage)
        && tree.node(at).link(Attribute::KeyTable).is_some_and(is_range)
}

/// Corrects a join to a filtered table of which only a few keys are referenced. Returns the node
/// whose rows should rise, and the factor.
///
/// For example, a date dimension holds two centuries, and the sales that reference it cover five
/// years. The planner assumes that a filter on the dates keeps the same share of the referenced
/// keys as of the others, but queries select the range that has data.
fn key_containment_factor(
    tree: &PlanTree,
    planned: &[Cardinality],
    at: usize,
) -> Option<(usize, f64)> {
    let node = tree.node(at);
    let key_scan = node.link(Attribute::KeyTable).filter(|_| selects_referenced_keys(tree, at))?;
    let key_table = tree.node(key_scan);
    let (target, selectivity) = if key_scan == at {
        // The node looks the keys up itself, so its own filter keeps more rows.
        (at, ratio(planned[at].rows, planned[at].examined))
    } else {
        // The join clause is on a join, or is an index condition on a nested loop's inner side.
        let join = if node.operator.is_join() {
            at
        } else {
            tree.node(node.link(Attribute::ParamSource)?).parent?
        };
        let is_inner_join =
            tree.node(join).operator.is_join() && tree.node(join).join_kind() == JoinKind::Inner;
        let selectivity = ratio(planned[key_scan].rows, key_table.get(Attribute::TableRows));
        (is_inner_join.then_some(join)?, selectivity)
    };
    (selectivity > 0.0).then(|| {
        let factor = 1.0 / node.get(Attribute::KeyCoverage);
        (target, factor.min(MAX_CONTAINED_SHARE / selectivity).max(1.0))
    })
}
