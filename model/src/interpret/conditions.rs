//! Says what column statistics show about a node's conditions, beyond what the planner made of
//! them.
//!
//! [`crate::cardinality`] corrects row counts with the attributes that are set here.

use super::{comparisons, matches};
use crate::facts::{Catalog, ColumnId, Detail, Function, JoinSide, NodeFacts, Operation, Value};
use crate::plan::{Attribute, Inference, Node, Operator};
use crate::stats::ratio;

/// The planner takes an equality without statistics to match one row in this many. Derived from
/// `DEFAULT_NUM_DISTINCT`.
const PLANNER_DISTINCT_VALUES: f64 = 200.0;
/// The values of an expression on no table column that a query compares with a constant. Guessed.
pub(super) const LIKELY_DISTINCT_VALUES: f64 = 20.0;
/// An expression that a query compares with a constant has at least this many values. Guessed.
const MIN_DISTINCT_VALUES: f64 = 2.0;
/// A key is sparsely referenced if it has over this many times the values of the column that
/// refers to it. Measured: at four, the rule also met keys that are no calendars, and did harm there.
const SPARSE_REFERENCE_FACTOR: f64 = 10.0;
/// The planner takes a pattern that matches none of a column's statistics to keep one row in
/// 10,000. Derived from `patternsel_common`, with room for rounding.
const UNMATCHED_PATTERN_SHARE: f64 = 1.5e-4;

pub fn interpret(facts: &NodeFacts, catalog: &Catalog, node: &mut Node) {
    let details = &facts.details;
    for detail in details {
        match detail {
            Detail::FilterCondition { columns, has_statistics, constant_comparison } => {
                let position = node.get(Attribute::Conditions) as u32;
                node.attributes.add(Attribute::Conditions, 1.0);
                let tested = matches::all(details).find(|(all, _)| all.contains(&position));
                let is_measured = tested.is_some_and(|(_, own)| own.is_measured(catalog));
                if *has_statistics {
                    note_correlation(columns, catalog, node);
                    if !is_measured
                        && constant_comparison
                            .is_some_and(|function| is_pattern(&catalog[function]))
                    {
                        note_unmatched_pattern(details, catalog, node);
                    }
                    continue;
                }
                if !is_measured {
                    node.attributes.add(Attribute::GuessedConditions, 1.0);
                }
                if tested.is_none()
                    && constant_comparison.is_some_and(|function| is_equality(&catalog[function]))
                {
                    note_guessed_equality(columns, catalog, node);
                    if is_folded_equality(facts, position, catalog) {
                        note_folded_equality(columns[0], catalog, node);
                    }
                }
            }
            Detail::IndexCondition { columns, .. } => note_correlation(columns, catalog, node),
            Detail::JoinClause { function, sides } if is_equality(&catalog[*function]) => {
                note_sparse_reference(*sides, catalog, node);
            }
            _ => {}
        }
    }
    let is_known = !node.has(Attribute::UnmatchedPattern) && filtered_column(details).is_some();
    node.inferences.flag(Inference::FiltersOneColumn, is_known);
}

/// Returns the one column that all the conditions of a filter are on, if statistics cover each.
fn filtered_column(details: &[Detail]) -> Option<ColumnId> {
    let mut columns = details.iter().filter_map(|detail| match detail {
        Detail::FilterCondition { columns, has_statistics, .. } => {
            Some(columns.first().filter(|_| *has_statistics && columns.len() == 1))
        }
        _ => None,
    });
    let first = columns.next()??;
    columns.all(|own| own == Some(first)).then_some(*first)
}

/// Tells an equality operator by the name of its function, such as `int4eq` or `citext_eq`.
pub fn is_equality(function: &Function) -> bool {
    let name = function.compiled_name();
    name.ends_with("eq") && !name.ends_with("regexeq")
}

fn is_pattern(function: &Function) -> bool {
    let name = function.compiled_name();
    (name.ends_with("like") && !name.ends_with("nlike")) || name.ends_with("regexeq")
}

/// Notes a pattern that the planner takes to match nearly nothing, only because it matches none of
/// the hundred or so values that the statistics have.
fn note_unmatched_pattern(details: &[Detail], catalog: &Catalog, node: &mut Node) {
    let rows = match node.get(Attribute::InverseUnclampedRows) {
        0.0 => (node.get(Attribute::Rows) - 0.5).max(0.0),
        inverse => 1.0 / inverse,
    };
    let others: f64 = comparisons::all(details).map(|own| own.selectivity(catalog)).product();
    let share = ratio(rows, others * node.get(Attribute::TableRows));
    if node.operator == Operator::SeqScan && share > 0.0 && share <= UNMATCHED_PATTERN_SHARE {
        node.attributes.flag(Attribute::UnmatchedPattern, true);
    }
}

/// Notes how closely the columns follow the table's order.
fn note_correlation(columns: &[ColumnId], catalog: &Catalog, node: &mut Node) {
    for &column in columns {
        node.attributes
            .raise(Attribute::FilterCorrelation, catalog.correlation_beyond_ties(column));
    }
}

/// Notes how many times more rows than the planner's default an equality such as `lower(a) = 'x'`
/// is likely to keep. A function of one column has no more values than that column.
fn note_guessed_equality(columns: &[ColumnId], catalog: &Catalog, node: &mut Node) {
    let distinct = match columns {
        [] => LIKELY_DISTINCT_VALUES,
        [column] => catalog.distinct(*column).unwrap_or(PLANNER_DISTINCT_VALUES),
        _ => PLANNER_DISTINCT_VALUES,
    };
    let factor = (PLANNER_DISTINCT_VALUES / distinct.max(MIN_DISTINCT_VALUES)).max(1.0);
    node.attributes.add(Attribute::GuessedEqualities, 1.0);
    node.attributes.set(Attribute::GuessFactor, node.get(Attribute::GuessFactor).max(1.0) * factor);
}

/// Returns whether the filter's condition at `position` has the form `lower(a) = 'x'`. Folding case
/// or trimming merges few of a column's values, unlike most functions.
pub fn is_folded_equality(facts: &NodeFacts, position: u32, catalog: &Catalog) -> bool {
    let mut conditions =
        facts.details.iter().filter(|own| matches!(own, Detail::FilterCondition { .. }));
    let Some(Detail::FilterCondition { columns, constant_comparison: Some(test), .. }) =
        conditions.nth(position as usize)
    else {
        return false;
    };
    let folds = |(_, operation): &(_, Operation)| {
        matches!(operation, Operation::Call { function, arguments, .. }
            if matches!(catalog[*function].compiled_name(), "lower" | "upper" | "btrim")
                && matches!(arguments[..], [Value::Scalar { column: Some(own), .. }] if columns[..] == [own]))
    };
    is_equality(&catalog[*test]) && facts.operations.iter().any(folds)
}

/// Lowers the rows of `lower(a) = 'x'` where the column has many values.
fn note_folded_equality(column: ColumnId, catalog: &Catalog, node: &mut Node) {
    if let Some(distinct) = catalog.distinct(column) {
        let one_row =
            1.0 / (node.get(Attribute::Rows) * node.factor(Attribute::FilterFactor)).max(1.0);
        node.multiply(
            Attribute::FilterFactor,
            (PLANNER_DISTINCT_VALUES / distinct).clamp(one_row, 1.0),
        );
    }
}

/// Notes a join of a unique key with a column that has far fewer values, as when five years of
/// sales refer to a calendar of two centuries.
fn note_sparse_reference(sides: [JoinSide; 2], catalog: &Catalog, node: &mut Node) {
    let [Some(left), Some(right)] = sides.map(|side| Some((side, catalog.distinct(side.column)?)))
    else {
        return;
    };
    let ((key, key_values), (_, referenced_values)) =
        if left.1 >= right.1 { (left, right) } else { (right, left) };
    let is_unique = catalog[key.column].is_unique();
    if is_unique && SPARSE_REFERENCE_FACTOR * referenced_values < key_values {
        node.attributes.set(Attribute::KeyCoverage, referenced_values / key_values);
        // A Bitmap Heap Scan has the same clause as the index scans below it, and stands for them.
        node.set_link(Attribute::KeyTable, key.scan.filter(|_| !node.operator.builds_bitmap()));
    }
}
