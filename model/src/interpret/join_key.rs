//! Finds the key that a node joins two tables on, and how many values it has.
//!
//! The planner multiplies the selectivities of a key's columns, as if a table could have more
//! combinations of them than it has rows. It does the same when one column of the key is fixed by a
//! constant on both sides, as a tenant's ID is.

use std::collections::HashMap;

use super::comparisons;
use super::conditions::is_equality;
use crate::facts::{Catalog, ColumnId, Detail, JoinSide, NodeFacts, Relation};
use crate::plan::{Attribute, JoinKind, Plan};
use crate::stats::bounded;

/// A column with fewer values than this is usually a flag or a status, which each table has its own of. Guessed.
const MIN_REPEATED_VALUES: f64 = 10.0;

/// A sample of an index's leaves may overrate its distinct keys by this factor. Guessed.
const INDEXED_KEYS_TOLERANCE_FACTOR: f64 = 2.0;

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

/// The equalities that a node has between two tables. The sides of each are in the plan's order, so
/// the inner side of a nested loop is the second.
pub struct Key<'a> {
    pub details: &'a [Detail],
    pub clauses: Vec<[JoinSide; 2]>,
    /// The details of the two tables' scans.
    scans: [&'a [Detail]; 2],
    /// See [`fixed_shares`].
    pub fixed: Option<[f64; 2]>,
}

impl<'a> Key<'a> {
    /// Returns `None` unless one table is on each side of all the node's equalities. Those with
    /// different tables are independent.
    pub fn of(facts: &'a [NodeFacts], at: usize, catalog: &Catalog) -> Option<Self> {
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

    pub fn has_column(&self, side: usize, column: ColumnId) -> bool {
        self.clauses.iter().any(|sides| sides[side].column == column)
    }

    /// Lists the columns of one side, in the same order for any join.
    fn columns(&self, side: usize) -> Vec<ColumnId> {
        let mut columns: Vec<ColumnId> =
            self.clauses.iter().map(|sides| sides[side].column).collect();
        columns.sort_by_key(|own| own.index());
        columns
    }

    /// Returns the rows of each table that may take part.
    pub fn rows(&self, catalog: &Catalog) -> [f64; 2] {
        [0, 1].map(|side| {
            catalog.table_rows(self.clauses[0][side].column)
                * self.fixed.map_or(1.0, |shares| shares[side])
        })
    }

    /// Returns the most combinations of values that either side can have.
    pub fn combinations(&self, catalog: &Catalog) -> Option<f64> {
        let of_side = |side: usize| {
            let distinct = self.clauses.iter().map(|sides| catalog.distinct(sides[side].column));
            Some(distinct.product::<Option<f64>>()?.min(self.rows(catalog)[side]).max(1.0))
        };
        Some(of_side(0)?.max(of_side(1)?))
    }

    /// Returns the rows of the unique key that one side is, or that one side is joined to elsewhere in the plan. Both
    /// sides are taken to refer to it, and so to have no more combinations than it.
    pub fn referenced_values(
        &self,
        references: Option<&References>,
        catalog: &Catalog,
    ) -> Option<f64> {
        let own = self.referenced_side(catalog).map(|side| self.rows(catalog)[side]);
        let other = || (0..2).find_map(|side| references?.0.get(&self.columns(side)).copied());
        let rows = own.or_else(|| (self.clauses.len() > 1).then(other)?)?;
        if self.clauses.len() == 1 || self.fixed.is_some() {
            return Some(rows.max(1.0));
        }
        // A key cannot be all that a side refers to if that has more values, in one column or in an index.
        let columns =
            self.clauses.iter().flatten().filter_map(|side| catalog.distinct(side.column));
        let indexed =
            self.indexed_keys().filter(|&keys| keys > INDEXED_KEYS_TOLERANCE_FACTOR * rows);
        Some(columns.chain(indexed).fold(rows.max(1.0), f64::max))
    }

    /// Returns the distinct keys of the index that a look-up searches, if it has the key's columns and no others.
    fn indexed_keys(&self) -> Option<f64> {
        let is_joined = |column: &ColumnId| self.has_column(1, *column);
        let has_only_key = |own: &Detail| matches!(own, Detail::ScannedIndex { keys, .. } if keys.iter().all(is_joined));
        self.details.iter().find_map(|detail| match *detail {
            Detail::IndexedKeys(keys) if self.details.iter().any(has_only_key) => {
                Some(bounded(keys.into()))
            }
            _ => None,
        })
    }

    /// Returns the side whose columns are a unique key, if only one's are.
    pub fn referenced_side(&self, catalog: &Catalog) -> Option<usize> {
        match [0, 1].map(|side| self.is_unique(side, catalog)) {
            [true, false] => Some(0),
            [false, true] => Some(1),
            _ => None,
        }
    }

    pub fn is_unique(&self, side: usize, catalog: &Catalog) -> bool {
        let is_joined = |column: &ColumnId| self.has_column(side, *column);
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
}

/// The sets of several columns that a plan joins to a unique key, each with the rows of that key.
pub struct References(HashMap<Vec<ColumnId>, f64>);

impl References {
    pub fn of(facts: &[NodeFacts], catalog: &Catalog, plan: &Plan) -> Self {
        // The rows that an outer join keeps need not refer to its key.
        let is_inner_join = |&at: &usize| {
            let node = &plan.nodes[at];
            let looping = node.link(Attribute::ParamSource).and_then(|top| plan.nodes[top].parent);
            let join = if node.operator.is_join() { Some(at) } else { looping };
            join.is_some_and(|own| {
                plan.nodes[own].operator.is_join() && plan.nodes[own].join_kind() == JoinKind::Inner
            })
        };
        let has_several = |&at: &usize| equalities(&facts[at].details, catalog).nth(1).is_some();
        let reference = |at: usize| {
            let key = Key::of(facts, at, catalog)?;
            let side = key.referenced_side(catalog)?;
            Some((key.columns(1 - side), catalog.table_rows(key.clauses[0][side].column)))
        };
        Self(
            (0..facts.len())
                .filter(has_several)
                .filter(is_inner_join)
                .filter_map(reference)
                .collect(),
        )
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
