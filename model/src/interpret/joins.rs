//! Estimates the selectivity of a join on a key of several columns, and notes keys that are no columns.
//!
//! The planner multiplies the selectivities of the columns, as if a table could have more
//! combinations of them than it has rows. It does the same when one column of the key is fixed by a
//! constant on both sides, as a tenant's ID is.

use super::comparisons;
use super::conditions::is_equality;
use crate::facts::{
    Catalog, ColumnFact, ColumnId, DataType, Detail, Function, FunctionId, JoinSide, NodeFacts,
    Relation,
};
use crate::plan::{Attribute, Inference, Node, Operator, TracedKey};
use crate::stats::ratio;

/// The functions that give nearly every value of a column a result of its own.
const INJECTIVE_FUNCTIONS: [&str; 8] =
    ["lower", "upper", "btrim", "textcat", "int4pl", "int4mi", "int84pl", "int84mi"];

/// A column with fewer values than this is usually a flag or a status, which each table has its own of. Guessed.
const MIN_REPEATED_VALUES: f64 = 10.0;

/// The equalities that a node has between two tables. The sides of each are in the plan's order, so
/// the inner side of a nested loop is the second.
struct Key<'a> {
    details: &'a [Detail],
    clauses: Vec<[JoinSide; 2]>,
    /// The details of the two tables' scans.
    scans: [&'a [Detail]; 2],
    /// See [`fixed_shares`].
    fixed: Option<[f64; 2]>,
}

/// Lists the equalities among a node's join clauses, with their sides in the plan's order.
pub fn equalities<'a>(
    details: &'a [Detail],
    catalog: &'a Catalog,
) -> impl Iterator<Item = [JoinSide; 2]> + 'a {
    details.iter().filter_map(|detail| match *detail {
        Detail::JoinClause { function, mut sides } if is_equality(&catalog[function]) => {
            sides.sort_by_key(|side| side.scan);
            Some(sides)
        }
        _ => None,
    })
}

/// Sets the attributes of the node at `at`, which is a join or a scan on a nested loop's inner side.
pub fn interpret(facts: &[NodeFacts], at: usize, catalog: &Catalog, node: &mut Node) {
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
    key.note_carried_conditions(catalog, node);
    let Some(([_, inner_rows], values)) = key.rows_and_values(catalog) else { return };
    if key.clauses.len() > 1 || key.fixed.is_some() {
        node.attributes.set(Attribute::PairSelectivity, 1.0 / values);
    }
    if !node.operator.is_join() {
        node.attributes.set(Attribute::KeyMatches, inner_rows / values);
    }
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

impl<'a> Key<'a> {
    /// Returns `None` unless one table is on each side of all the node's equalities. Those with
    /// different tables are independent.
    fn of(facts: &'a [NodeFacts], at: usize, catalog: &Catalog) -> Option<Self> {
        let details = &facts[at].details[..];
        let clauses: Vec<[JoinSide; 2]> = equalities(details, catalog).collect();
        let positions = |sides: &[JoinSide; 2]| sides.map(|side| side.scan);
        let [Some(left), Some(right)] = positions(clauses.first()?) else { return None };
        let scans = [&facts[left].details[..], &facts[right].details[..]];
        let is_between_two =
            left != right && clauses.iter().all(|own| positions(own) == [Some(left), Some(right)]);
        is_between_two.then(|| Self {
            details,
            fixed: fixed_shares(scans, clauses[0], catalog),
            clauses,
            scans,
        })
    }

    /// Returns the rows of each table that may take part, and the distinct values of the key.
    fn rows_and_values(&self, catalog: &Catalog) -> Option<([f64; 2], f64)> {
        let rows = [0, 1].map(|side| {
            catalog.table_rows(self.clauses[0][side].column)
                * self.fixed.map_or(1.0, |shares| shares[side])
        });
        let combinations = |side: usize| {
            let distinct = self.clauses.iter().map(|sides| catalog.distinct(sides[side].column));
            Some(distinct.product::<Option<f64>>()?.min(rows[side]).max(1.0))
        };
        let most = combinations(0)?.max(combinations(1)?);
        // A side that has a unique key is taken to be what the other refers to. The other then has no
        // more combinations than it, whatever the product of its columns' values.
        let values = self.referenced_side(catalog).map_or(most, |side| rows[side].max(1.0));
        Some((rows, values))
    }

    /// Returns the side whose columns are a unique key, if only one's are.
    fn referenced_side(&self, catalog: &Catalog) -> Option<usize> {
        match [0, 1].map(|side| self.is_unique(side, catalog)) {
            [true, false] => Some(0),
            [false, true] => Some(1),
            _ => None,
        }
    }

    fn is_unique(&self, side: usize, catalog: &Catalog) -> bool {
        let is_joined =
            |column: &ColumnId| self.clauses.iter().any(|sides| sides[side].column == *column);
        let is_fixed = |column: &ColumnId| {
            let mut compared = comparisons::all(self.scans[side]);
            self.fixed.is_some()
                && compared.any(|own| own.column == *column && own.relation == Relation::Equal)
        };
        let completes_key = |detail: &Detail| {
            matches!(detail, Detail::PartOfKey { column, others }
                if is_joined(column) && others.iter().all(|other| is_joined(other) || is_fixed(other)))
        };
        self.clauses.iter().any(|sides| catalog[sides[side].column].is_unique())
            || self.details.iter().any(completes_key)
    }

    /// Corrects a join to a table whose unique key has conditions. The planner takes the share of
    /// the keys that pass for the share of the rows that refer to them, but the statistics of the
    /// referring column tell that share.
    fn note_carried_conditions(&self, catalog: &Catalog, node: &mut Node) {
        let Some(side) = self.referenced_side(catalog) else { return };
        for detail in self.details {
            let (key, carried, is_filter) = match detail {
                Detail::CarriedMatches(carried) => (carried.source.column, carried, false),
                // A look-up by OID tests the name in its filter.
                Detail::CarriedNames { key, carried } => {
                    (*key, carried, side == 1 && node.operator.is_seek())
                }
                _ => continue,
            };
            if self.clauses.iter().any(|sides| sides[side].column == key) {
                let factor = ratio(carried.target_share(catalog), carried.source.share(catalog));
                let is_filter = is_filter || node.operator == Operator::SeqScan;
                node.multiply(
                    if is_filter { Attribute::FilterFactor } else { Attribute::ExaminedFactor },
                    factor,
                );
                node.attributes
                    .set(Attribute::TableShare, node.get(Attribute::TableShare) * factor);
                node.attributes.set(Attribute::KeyCoverage, 0.0);
                node.inferences.set(Inference::KeySkew, 0.0);
            }
        }
    }
}

/// Returns the share of each table that has the value of a key's other column, if both scans compare with that
/// value. Either it forms a unique key with the joined column on one side, or that column is unique by itself and
/// the two compared columns have the same name, as a tenant's ID has.
fn fixed_shares(
    scans: [&[Detail]; 2],
    clause: [JoinSide; 2],
    catalog: &Catalog,
) -> Option<[f64; 2]> {
    let equalities =
        |side: usize| comparisons::all(scans[side]).filter(|own| own.relation == Relation::Equal);
    let completes_key = |side: usize, fixed: ColumnId| {
        scans[side].iter().any(|detail| {
            matches!(detail, Detail::PartOfKey { column, others }
                if *column == fixed && others.contains(&clause[side].column))
        })
    };
    let name = |side: usize, wanted: ColumnId| {
        scans[side].iter().find_map(|detail| match *detail {
            Detail::ColumnName { column, name }
                if column == wanted && column != clause[side].column =>
            {
                Some(name)
            }
            _ => None,
        })
    };
    let is_repeated = |[left, right]: [ColumnId; 2]| {
        clause.iter().any(|side| catalog[side.column].is_unique())
            && name(0, left).is_some_and(|own| Some(own) == name(1, right))
            && [left, right]
                .into_iter()
                .all(|own| catalog.distinct(own) >= Some(MIN_REPEATED_VALUES))
    };
    equalities(0).find_map(|left| {
        let right = equalities(1).find(|right| {
            right.value == left.value
                && (completes_key(0, left.column)
                    || completes_key(1, right.column)
                    || is_repeated([left.column, right.column]))
        })?;
        Some([left, right].map(|own| own.selectivity(catalog)))
    })
}
