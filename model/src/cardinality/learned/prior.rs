//! Which row counts of a node are uncertain, and their mean and variance before any training.
//!
//! The variance reflects what the planner had to go on. It decides how readily a learned
//! correction moves the count, and how wide the prediction interval is when none matches. All
//! variances here are of the natural log of a row count.

use crate::cardinality::Cardinality;
use crate::cardinality::planner::{filters_its_input, input_rows};
use crate::plan::{Attribute, IndexMethod, Inference, JoinKind, Node, Operator, PlanTree};
use crate::stats::correction::LogEstimate;
use crate::stats::ratio;

// Empty results.

/// Zero rows is recorded as this many, so that its log is finite. Guessed.
pub(crate) const EMPTY_RESULT_ROWS: f64 = 0.15;
/// A node that is expected to return fewer rows than this most likely returns none. Guessed.
pub(super) const LIKELY_EMPTY_ROWS: f64 = 0.35;
/// Added for a filter that most likely passes no row. Guessed.
const LIKELY_EMPTY_VARIANCE: f64 = 1.0;

// Filters.

/// The variance of one condition that column statistics cover. Guessed.
const FILTER_VARIANCE: f64 = 0.03;
/// Added for each further such condition, which the planner assumes to be independent. Guessed.
const EXTRA_CONDITION_VARIANCE: f64 = 0.25;
/// Added for each condition that no statistics cover. Guessed.
const GUESSED_CONDITION_VARIANCE: f64 = 1.0;
/// At most this many conditions without statistics are counted. Guessed.
const MAX_GUESSED_CONDITIONS: f64 = 2.0;
/// The most variance for a filter that is expected to keep every row. Guessed.
const UNSELECTIVE_FILTER_VARIANCE: f64 = 0.1;
/// Added for a filter or an index condition on a table that was never analyzed. Guessed.
const NEVER_ANALYZED_VARIANCE: f64 = 2.0;
/// Added likewise if a large part of the table has changed since it was analyzed. Guessed.
const STALE_VARIANCE: f64 = 0.5;

// Index conditions.

/// The variance of an index condition on constants. Guessed.
const INDEX_VARIANCE: f64 = 0.05;
/// The variance of an index condition on values from an outer row. Guessed.
const PARAMETERIZED_INDEX_VARIANCE: f64 = 0.15;
/// Added for an index other than a B-tree, whose operators often have a fixed selectivity. Guessed.
const NON_BTREE_VARIANCE: f64 = 0.4;
/// Added instead for a GIN index, whose statistics know only the most common keys. Measured, as what
/// covers nine in ten text searches of the benchmark.
const INVERTED_INDEX_VARIANCE: f64 = 1.2;
/// The variance of the intersection of several bitmaps. Guessed.
const BITMAP_AND_VARIANCE: f64 = 0.3;

// Joins, groups and functions.

/// The variance of an inner or outer join on at most one key. Guessed.
const SIMPLE_JOIN_VARIANCE: f64 = 0.2;
/// The variance of a semi join, an anti join, a join on several keys, or a nested loop with a
/// filter. Guessed.
const COMPLEX_JOIN_VARIANCE: f64 = 0.8;
/// Added for a join on an expression or on a column of a subquery, unless that meets a unique key. Guessed.
const COMPUTED_KEY_VARIANCE: f64 = 1.5;
/// The variance of a group count, for each grouping key. Guessed.
const GROUPING_KEY_VARIANCE: f64 = 0.4;
/// At most this many grouping keys are counted. Guessed.
const MAX_GROUPING_KEYS: f64 = 3.0;
/// The variance of the rows of a function, a foreign table or a recursive CTE. Guessed.
const OPAQUE_SOURCE_VARIANCE: f64 = 2.0;

/// The two things about a node's rows that the planner can get wrong. The discriminants are part
/// of the stored keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Quantity {
    /// The rows before the node's filter.
    Examined,
    /// The share of those rows that the filter keeps.
    Selectivity,
}

/// What is known of one quantity of one node before any learned correction.
pub(crate) struct Prior {
    /// The planner's count, after the heuristics and rescaled to the node's corrected inputs.
    pub expected_rows: f64,
    /// Equals `expected_rows`, except for a filter that most likely passes no row.
    likely_rows: f64,
    /// Corrections are learned on the ratio to this count, such as the rows of the table or of the
    /// outer input, so that they carry over to other table sizes.
    reference_rows: f64,
    variance: f64,
}

impl Prior {
    /// Returns the prior, or `None` if the quantity is certain or does not apply to the node.
    #[inline]
    pub(super) fn of(
        tree: &PlanTree,
        current: &[Cardinality],
        quantity: Quantity,
        at: usize,
    ) -> Option<Self> {
        let prior = match quantity {
            Quantity::Examined => Self::of_examined(tree, current, at)?,
            Quantity::Selectivity => Self::of_selectivity(tree, current[at], at)?,
        };
        (prior.expected_rows > 0.0 && prior.reference_rows > 0.0).then_some(prior)
    }

    /// Converts a row count to the scale on which corrections are learned.
    pub fn log_ratio(&self, rows: f64) -> f64 {
        (rows / self.reference_rows).ln()
    }

    /// Returns the mean and the variance on the scale of [`Self::log_ratio`].
    pub(super) fn estimate(&self) -> LogEstimate {
        LogEstimate { mean: self.log_ratio(self.likely_rows), variance: self.variance }
    }

    fn of_examined(tree: &PlanTree, current: &[Cardinality], at: usize) -> Option<Self> {
        use Operator::*;
        let node = tree.node(at);
        let keys = node.get(Attribute::Keys);
        let outer_rows = tree.outer(at).map_or(1.0, |outer| current[outer].rows);
        let (reference_rows, variance) = match node.operator {
            _ if node.search.is_some() => {
                (node.get(Attribute::TableRows), f64::from(node.search?.variance))
            }
            operator if operator.is_seek() && keys > 0.0 => {
                let (reference_rows, variance) = if node.has(Attribute::ParamSource) {
                    (
                        1.0,
                        PARAMETERIZED_INDEX_VARIANCE
                            + node.skew_variance(looked_up_keys(tree, current, at)),
                    )
                } else {
                    (node.get(Attribute::TableRows), INDEX_VARIANCE)
                };
                let non_btree = match node.index_method() {
                    _ if !node.has(Attribute::IndexNotBtree) => 0.0,
                    IndexMethod::Gin => INVERTED_INDEX_VARIANCE,
                    _ => NON_BTREE_VARIANCE,
                };
                let bounds = node.inferences.get(Inference::BoundVariance);
                (reference_rows, variance + non_btree + bounds + statistics_variance(node))
            }
            operator if operator.is_join() => {
                let is_complex = node.join_kind() >= JoinKind::Semi
                    || (operator == NestedLoop && node.has(Attribute::Conditions))
                    || keys > 1.0;
                let variance =
                    if is_complex { COMPLEX_JOIN_VARIANCE } else { SIMPLE_JOIN_VARIANCE };
                let key_side =
                    tree.inner(at).filter(|_| node.inferences.has(Inference::KeyIsInner));
                let keys = key_side.map_or(outer_rows, |inner| current[inner].rows);
                let is_guessed = node.inferences.has(Inference::ComputedKeys)
                    && !node.inferences.has(Inference::UniqueKeyRows);
                let computed = if is_guessed { COMPUTED_KEY_VARIANCE } else { 0.0 };
                (outer_rows, variance + computed + node.skew_variance(keys))
            }
            operator if operator.groups() => {
                (outer_rows, GROUPING_KEY_VARIANCE * keys.min(MAX_GROUPING_KEYS))
            }
            WindowAgg if node.inferences.has(Inference::RunConditionRows) => (
                outer_rows,
                GROUPING_KEY_VARIANCE * node.get(Attribute::PartitionKeys).min(MAX_GROUPING_KEYS),
            ),
            ProjectSet => (outer_rows, OPAQUE_SOURCE_VARIANCE),
            BitmapAnd => (input_rows(tree, current, at), BITMAP_AND_VARIANCE),
            FunctionScan | TableFunctionScan | ForeignScan | RecursiveUnion | WorkTableScan => {
                (1.0, OPAQUE_SOURCE_VARIANCE)
            }
            _ => return None,
        };
        debug_assert!(!filters_its_input(tree, at));
        let expected_rows = current[at].examined;
        Some(Self { expected_rows, likely_rows: expected_rows, reference_rows, variance })
    }

    fn of_selectivity(
        tree: &PlanTree,
        Cardinality { rows, examined }: Cardinality,
        at: usize,
    ) -> Option<Self> {
        let node = tree.node(at);
        // The recheck of an inexact index is one more condition, of which no statistics tell.
        let search = match node.operator {
            Operator::IndexScan | Operator::IndexOnlyScan => node.search,
            _ => tree
                .outer(at)
                .filter(|_| node.operator == Operator::BitmapHeapScan)
                .and_then(|index| tree.node(index).search),
        };
        let rechecks = f64::from(u8::from(search.is_some_and(|own| own.is_inexact)));
        let conditions = node.get(Attribute::Conditions) + rechecks;
        let has_filter = conditions > 0.0 || node.has(Attribute::InverseUnclampedRows);
        // The pairs that a nested loop examines follow from its inputs. Its one quantity is
        // `Examined`, which training fits to the rows that pass its filter.
        if !has_filter || node.operator == Operator::NestedLoop {
            return None;
        }
        let guessed = node.get(Attribute::GuessedConditions) + rechecks;
        let variance = FILTER_VARIANCE
            + EXTRA_CONDITION_VARIANCE * (conditions - guessed - 1.0).max(0.0)
            + GUESSED_CONDITION_VARIANCE * guessed.min(MAX_GUESSED_CONDITIONS)
            + statistics_variance(node);
        // A filter that is expected to keep most rows has little room to keep more.
        let variance =
            variance.min(UNSELECTIVE_FILTER_VARIANCE + ratio(rows, examined).ln().powi(2));
        // The result is likely empty if unclamped rows × `GuessFactor` < `LIKELY_EMPTY_ROWS`.
        let is_likely_empty = node.get(Attribute::InverseUnclampedRows) * LIKELY_EMPTY_ROWS
            > node.get(Attribute::GuessFactor).max(1.0)
            && !node.has(Attribute::UnmatchedPattern);
        let (likely_rows, variance) = if is_likely_empty {
            (rows.min(EMPTY_RESULT_ROWS), variance + LIKELY_EMPTY_VARIANCE)
        } else {
            (rows, variance)
        };
        Some(Self { expected_rows: rows, likely_rows, reference_rows: examined, variance })
    }
}

/// Returns how many values a parameterized scan is run for, by the nearest loop around it.
fn looked_up_keys(tree: &PlanTree, current: &[Cardinality], at: usize) -> f64 {
    let looping = tree.node(at).link(Attribute::ParamSource).and_then(|top| tree.node(top).parent);
    looping.map_or(f64::MAX, |looping| match tree.node(looping).operator {
        Operator::NestedLoop => tree.outer(looping).map_or(0.0, |outer| current[outer].rows),
        _ => current[looping].rows,
    })
}

fn statistics_variance(node: &Node) -> f64 {
    match (node.has(Attribute::NeverAnalyzed), node.has(Attribute::ChangedRows)) {
        (true, _) => NEVER_ANALYZED_VARIANCE,
        (_, true) => STALE_VARIANCE,
        _ => 0.0,
    }
}
