//! Estimates the pairs that a join or a look-up finds by its key, and notes keys that are no columns.

use super::conditions::is_equality;
use super::join_key::{Key, References};
use super::{comparisons, matches};
use crate::facts::{
    Catalog, ColumnFact, ColumnId, DataType, Detail, Function, FunctionId, NodeFacts,
};
use crate::plan::{Attribute, Inference, JoinKind, Node, Operator, TracedKey};
use crate::stats::ratio;

/// The functions that give nearly every value of a column a result of its own.
const INJECTIVE_FUNCTIONS: [&str; 8] =
    ["lower", "upper", "btrim", "textcat", "int4pl", "int4mi", "int84pl", "int84mi"];

/// Sets the attributes of the node at `at`, which is a join or a scan on a nested loop's inner side.
pub fn interpret(
    facts: &[NodeFacts],
    at: usize,
    references: &References,
    catalog: &Catalog,
    node: &mut Node,
) {
    note_computed_keys(&facts[at].details, catalog, node);
    note_traced_keys(&facts[at].details, catalog, node);
    let Some(key) = Key::of(facts, at, catalog) else { return };
    if let ([clause], Some(side)) = (&key.clauses[..], key.referenced_side(catalog))
        && (node.operator.is_join() || side == 0)
    {
        node.inferences.set(Inference::KeySkew, catalog.skew(clause[1 - side].column));
        node.inferences.set(Inference::ReferencedKeys, catalog.table_rows(clause[side].column));
        node.inferences.flag(Inference::KeyIsInner, side == 1);
    }
    let carried = note_carried_conditions(&key, catalog, node);
    // A join that is no loop may come before the one to the unique key, and is left to the planner.
    let is_loop = !matches!(node.operator, Operator::HashJoin | Operator::MergeJoin);
    let referenced = key.referenced_values(is_loop.then_some(references), catalog);
    let Some(values) = key.combinations(catalog).map(|most| referenced.unwrap_or(most)) else {
        return;
    };
    let matches = key.rows(catalog)[1] / values;
    if !node.operator.is_join() {
        node.attributes.set(Attribute::KeyMatches, matches);
    }
    if key.clauses.len() > 1 || key.fixed.is_some() {
        node.attributes.set(Attribute::PairSelectivity, 1.0 / values);
        if referenced.is_some()
            && key.fixed.is_none()
            && let Some(share) = index_share(&key, catalog)
        {
            node.inferences.set(Inference::LookupEntries, carried * share * matches);
        }
    }
    let uses_outer_row =
        |own: &&Detail| matches!(own, Detail::OuterBound { .. } | Detail::OuterFilter);
    let clauses = match node.operator {
        Operator::NestedLoop => node.get(Attribute::Conditions),
        operator if operator.is_join() => {
            node.get(Attribute::Keys) + node.get(Attribute::Conditions)
        }
        _ => key.details.iter().filter(uses_outer_row).count() as f64,
    };
    let has_other_clauses = clauses > key.clauses.len() as f64;
    node.inferences.flag(Inference::JoinsByKeyAlone, !has_other_clauses);
    let searched =
        usize::from(!matches!(node.join_kind(), JoinKind::RightSemi | JoinKind::RightAnti));
    if !has_other_clauses && !key.is_unique(searched, catalog) {
        note_matchable_rows(&key, searched, [carried, values], catalog, node);
    }
}

/// Corrects a join to a table whose unique key has conditions, and returns the factor. The planner takes the share of
/// the keys that pass for the share of the rows that refer to them, but the statistics of the referring column tell
/// that share.
fn note_carried_conditions(key: &Key, catalog: &Catalog, node: &mut Node) -> f64 {
    let Some(side) = key.referenced_side(catalog) else { return 1.0 };
    let mut all = 1.0;
    for detail in key.details {
        let (column, carried, is_filter) = match detail {
            Detail::CarriedMatches(carried) => (carried.source.column, carried, false),
            // A look-up by OID tests the name in its filter.
            Detail::CarriedNames { key, carried } => {
                (*key, carried, side == 1 && node.operator.is_seek())
            }
            _ => continue,
        };
        if key.has_column(side, column) {
            let factor = ratio(carried.target_share(catalog), carried.source.share(catalog));
            let is_filter = is_filter || node.operator == Operator::SeqScan;
            node.multiply(
                if is_filter { Attribute::FilterFactor } else { Attribute::ExaminedFactor },
                factor,
            );
            node.attributes.set(Attribute::TableShare, node.get(Attribute::TableShare) * factor);
            node.attributes.set(Attribute::KeyCoverage, 0.0);
            node.inferences.set(Inference::KeySkew, 0.0);
            all *= factor;
        }
    }
    all
}

/// For a look-up in an index that has the whole key: returns the share of the table that its other conditions leave.
fn index_share(key: &Key, catalog: &Catalog) -> Option<f64> {
    let indexed = key.details.iter().find_map(|detail| match detail {
        Detail::ScannedIndex { keys, .. } => Some(keys),
        _ => None,
    })?;
    let share = |&column: &ColumnId| {
        (matches::of_index(key.details, column).map(|own| own.share(catalog)))
            .or_else(|| comparisons::indexed_range_share(key.details, column, catalog))
            .or_else(|| comparisons::indexed_key_share(key.details, column, catalog))
    };
    let has_key = key.clauses.iter().all(|sides| indexed.contains(&sides[1].column));
    has_key.then(|| indexed.iter().filter_map(share).product())
}

/// Notes what decides whether a row of the other side finds any row of the `searched` one. `carried` is the result of
/// [`note_carried_conditions`], and the key has this many `values`.
fn note_matchable_rows(
    key: &Key,
    searched: usize,
    [carried, values]: [f64; 2],
    catalog: &Catalog,
    node: &mut Node,
) {
    let not_null = |side: usize| -> f64 {
        key.clauses.iter().map(|sides| comparisons::not_null(sides[side].column, catalog)).product()
    };
    // The values that the other side has beyond those of the searched one find nothing.
    let found = key.clauses.iter().filter_map(|sides| {
        Some(ratio(
            catalog.distinct(sides[searched].column)?,
            catalog.distinct(sides[1 - searched].column)?,
        ))
    });
    let found = (found.fold(1.0, f64::min) * carried).min(1.0);
    let rows = key.rows(catalog)[searched];
    node.inferences.set(
        Inference::RowsPerFoundKey,
        ratio(rows * not_null(searched) * carried, values * found),
    );
    // A condition on the key passes all the rows of a value, or none.
    let (mut rows, mut found) = (rows, found * not_null(1 - searched));
    for own in matches::carried(key.details) {
        if key.has_column(searched, own.source.column) {
            (rows, found) = (rows * own.source.share(catalog), found * own.target_share(catalog));
        }
    }
    node.inferences.set(Inference::MatchableShare, found);
    // The `TableShare` of a look-up has that factor too.
    node.inferences
        .set(Inference::MatchableRows, rows * if node.operator.is_join() { 1.0 } else { carried });
}

fn note_computed_keys(details: &[Detail], catalog: &Catalog, node: &mut Node) {
    for detail in details.iter().filter(|_| node.operator.is_join()) {
        if let Detail::ComputedJoinClause { function, column } = *detail
            && is_equality(&catalog[function])
        {
            node.inferences.add(Inference::ComputedKeys, 1.0);
            let unique = column.filter(|&column| catalog[column].is_unique());
            node.inferences
                .raise(Inference::UniqueKeyRows, unique.map_or(0.0, |key| catalog.table_rows(key)));
        }
    }
}

/// Notes the values of the columns that a join's computed keys come from, if a function merges few of them.
fn note_traced_keys(details: &[Detail], catalog: &Catalog, node: &mut Node) {
    let values = |(column, function): (ColumnId, Option<FunctionId>)| {
        catalog.distinct(column).filter(|_| function.is_none_or(|own| is_injective(&catalog[own])))
    };
    for pair in details.windows(2) {
        if let [Detail::ComputedJoinClause { function, .. }, Detail::TracedKeys(sides)] = *pair
            && is_equality(&catalog[function])
            && let [Some(outer), Some(inner)] = sides.map(values)
        {
            for ((names, values), (column, _)) in
                TracedKey::SIDES.iter().zip([outer, inner]).zip(sides)
            {
                node.inferences.set(names.values, values);
                node.inferences
                    .set(names.null_share, catalog[column].facts.get(ColumnFact::NullShare));
                node.inferences.set(names.table_rows, catalog.table_rows(column));
            }
        }
    }
}

fn is_injective(function: &Function) -> bool {
    match function.compiled_name() {
        "int8" => function.arguments == [DataType::Integer],
        name => INJECTIVE_FUNCTIONS.contains(&name),
    }
}
