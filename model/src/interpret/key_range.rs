//! Judges the range of a B-tree that a scan reads.
//!
//! Only the equalities on the leading keys, and the conditions on the next key, bound that range. Those
//! on later keys are tested on each entry in it, so the scan may read far more entries than it returns.

use super::conditions::is_equality;
use super::indexes::TABLE_ORDER_CORRELATION;
use super::{comparisons, matches};
use crate::facts::{Catalog, ColumnId, Detail, ParameterValue};
use crate::plan::{Attribute, IndexMethod, Inference, Node};
use crate::stats::{bounded, ratio};

/// What the planner charges for an entry of an index, and for each condition that it is tested with.
/// Derived from the defaults of `cpu_index_tuple_cost` and `cpu_operator_cost`.
const ENTRY_COST: f64 = 0.005;
const CONDITION_COST: f64 = 0.0025;
/// A skip scan descends to each value's matches, and again to find the next value unless it can count on to that.
/// Measured: once for consecutive integers, and twice for other keys.
const DESCENTS_PER_SKIPPED_VALUE: f64 = 1.5;
/// The variance of the log of the rows between bounds that come from an outer row, for which the planner
/// has only a default. Guessed.
const OUTER_BOUND_VARIANCE: f64 = 1.0;
/// The variance of the log of the length of an array that a subquery makes. Guessed.
const QUERY_ARRAY_VARIANCE: f64 = 0.5;

pub fn interpret(details: &[Detail], catalog: &Catalog, node: &mut Node) {
    let keys = details.iter().find_map(|detail| match detail {
        Detail::ScannedIndex { keys, method: IndexMethod::Btree, .. } => Some(keys),
        _ => None,
    });
    let Some(keys) = keys else { return };
    let share = if node.has(Attribute::IndexUnbounded) {
        Some(1.0)
    } else {
        bounded_share(keys, details, catalog, node)
    };
    if let Some(share) = share {
        let rows = node.index_rows();
        let entries = match skipped_values(keys, details, catalog) {
            Some(values) if values < share * node.get(Attribute::IndexPages) => {
                node.inferences.set(Inference::SkipDescents, DESCENTS_PER_SKIPPED_VALUE * values);
                node.get(Attribute::ExaminedRows).max(node.get(Attribute::Rows))
            }
            // Where each leaf has a value of its own, the scan reads them all in order.
            Some(_) => share * rows,
            // The planner has costed every entry that it expects to be read.
            None => {
                let cost = node.get(Attribute::TotalCost) - node.get(Attribute::StartupCost);
                (share * rows).min(cost / (ENTRY_COST + CONDITION_COST * node.get(Attribute::Keys)))
            }
        };
        node.inferences.set(Inference::ScannedEntries, entries.max(1.0));
    }
    note_text_keys(keys, details, catalog, node);
    note_region(keys, details, catalog, node);
    note_unknown_bounds(keys, details, catalog, node);
    note_outer_range(details, node);
    note_listed_share(keys, details, catalog, node);
}

/// Notes the part of the index that a list's values lie in. It has no more keys than there are integers in their span.
fn note_listed_share(keys: &[ColumnId], details: &[Detail], catalog: &Catalog, node: &mut Node) {
    for detail in details {
        if let Detail::SharedLeaves { span } = *detail {
            let values = keys.first().and_then(|&key| catalog.distinct(key));
            let share = span.zip(values).map_or(1.0, |(span, all)| f64::from(span).max(1.0) / all);
            node.inferences.set(Inference::ListedShare, share.min(1.0));
        }
    }
}

/// Replaces the planner's default for the rows between two bounds from an outer row. They are taken to lie
/// among the column's values, and those to be spread evenly.
fn note_outer_range(details: &[Detail], node: &mut Node) {
    for detail in details.iter().filter(|_| !node.inferences.has(Inference::PartialIndexRows)) {
        if let Detail::OuterRange { share } = *detail {
            let rows = bounded(f64::from(share) * node.get(Attribute::TableRows)).max(1.0);
            let planned = node.get(Attribute::ExaminedRows).max(node.get(Attribute::Rows));
            node.attributes.set(Attribute::ExaminedFactor, ratio(rows, planned));
        }
    }
}

/// Says for each condition on a key whether it is an equality.
fn conditions_on(
    key: ColumnId,
    details: &[Detail],
    catalog: &Catalog,
) -> impl Iterator<Item = bool> {
    details.iter().filter_map(move |detail| match detail {
        Detail::IndexCondition { columns, function } if columns[..] == [key] => {
            Some(function.is_none_or(|own| is_equality(&catalog[own])))
        }
        Detail::JoinClause { function, sides } if sides.iter().any(|own| own.column == key) => {
            Some(is_equality(&catalog[*function]))
        }
        _ => None,
    })
}

/// Returns the values of the keys that a skip scan goes through, if the server has such scans.
fn skipped_values(keys: &[ColumnId], details: &[Detail], catalog: &Catalog) -> Option<f64> {
    details.iter().find(|&own| *own == Detail::MaySkip)?;
    let conditions = |key: ColumnId| conditions_on(key, details, catalog);
    let last = keys.iter().rposition(|&key| conditions(key).next().is_some())?;
    let skipped =
        keys[..last].iter().filter(|&&key| !conditions(key).any(|is_equality| is_equality));
    let values = |&key: &ColumnId| {
        let share = comparisons::indexed_range_share(details, key, catalog).unwrap_or(1.0);
        Some((catalog.distinct(key)? * share).max(1.0))
    };
    skipped.map(values).product()
}

/// Returns the share of the index that lies within the bounds, if a key after those has a condition.
fn bounded_share(
    keys: &[ColumnId],
    details: &[Detail],
    catalog: &Catalog,
    node: &Node,
) -> Option<f64> {
    let conditions = |key: ColumnId| conditions_on(key, details, catalog);
    let equalities = keys.iter().take_while(|&&key| conditions(key).any(|own| own)).count();
    let (bounding, later) = keys.split_at_checked(equalities + 1)?;
    let has_later_condition = later.iter().any(|&key| conditions(key).next().is_some());
    // A condition on an expression is not among those, and may be one more bound.
    let known = keys.iter().flat_map(|&key| conditions(key)).count();
    if !has_later_condition || known as f64 != node.get(Attribute::Keys) {
        return None;
    }
    let share = |(at, &key): (usize, &ColumnId)| {
        let measured = matches::of_index(details, key).map(|own| own.share(catalog));
        measured.or_else(|| comparisons::indexed_share(details, key, catalog)).or_else(|| {
            if at < equalities {
                catalog.distinct(key).map(f64::recip)
            } else {
                Some(comparisons::default_share(conditions(key).count()))
            }
        })
    };
    bounding.iter().enumerate().map(share).product()
}

/// Notes the comparisons of a descent that a key of variable length decides. Only unequal texts need their
/// collation, and a later key decides once the search has come to entries that are equal in the earlier ones.
fn note_text_keys(keys: &[ColumnId], details: &[Detail], catalog: &Catalog, node: &mut Node) {
    let levels = node.get(Attribute::TableRows).max(2.0).log2();
    let mut undecided = 1.0;
    for &key in keys {
        let function = details.iter().find_map(|detail| match detail {
            Detail::IndexCondition { columns, function } if columns[..] == [key] => *function,
            Detail::JoinClause { function, sides } if sides.iter().any(|own| own.column == key) => {
                Some(*function)
            }
            _ => None,
        });
        let Some(function) = function else { return };
        let bits = catalog.distinct(key).map_or(levels, |values| values.max(1.0).log2());
        let decided = (bits / levels).min(undecided);
        if catalog[function].arguments.iter().any(|own| own.has_variable_length()) {
            node.inferences.add(Inference::TextKeyShare, decided);
        }
        undecided -= decided;
    }
}

/// Notes the part of the table that a range on a later key selects, if that key follows the table's order.
/// The time in an index on a tenant and a time usually does.
fn note_region(keys: &[ColumnId], details: &[Detail], catalog: &Catalog, node: &mut Node) {
    let follows_table =
        |key: &&ColumnId| catalog[**key].correlation().abs() > TABLE_ORDER_CORRELATION;
    let share = |&key: &ColumnId| {
        // Listed values may lie anywhere.
        let range = matches::of_index(details, key).filter(|own| own.passing_listed.is_none());
        range
            .map(|own| own.share(catalog))
            .or_else(|| comparisons::indexed_range_share(details, key, catalog))
    };
    let shares = keys.iter().skip(1).filter(follows_table).filter_map(share);
    if let Some(share) =
        shares.reduce(f64::min).filter(|_| !node.inferences.has(Inference::RegionPages))
    {
        node.inferences.set(Inference::RegionPages, share * node.get(Attribute::TablePages));
        node.inferences.set(Inference::RegionRows, share * node.get(Attribute::TableRows));
    }
}

/// Notes bounds of which the planner could not tell how many rows they leave.
fn note_unknown_bounds(keys: &[ColumnId], details: &[Detail], catalog: &Catalog, node: &mut Node) {
    let is_unknown_key = |detail: &Detail| {
        matches!(*detail, Detail::Parameter { is_index_condition: true, function, value: ParameterValue::Computed | ParameterValue::Unbound }
            if is_equality(&catalog[function]))
    };
    if node.get(Attribute::Keys) == 1.0 && details.iter().any(is_unknown_key) {
        let skew = keys.first().map_or(0.0, |&key| catalog.skew(key));
        node.inferences.set(Inference::BoundVariance, skew.ln_1p());
    }
    for detail in details {
        let variance = match *detail {
            Detail::OuterBound { function } if !is_equality(&catalog[function]) => {
                OUTER_BOUND_VARIANCE
            }
            Detail::Parameter {
                is_index_condition: true,
                value: ParameterValue::QueryArray(_),
                ..
            } => QUERY_ARRAY_VARIANCE,
            _ => continue,
        };
        node.inferences.raise(Inference::BoundVariance, variance);
    }
}
