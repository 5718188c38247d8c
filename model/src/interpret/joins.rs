//! Estimates the selectivity of a join on a key of several columns.
//!
//! The planner multiplies the selectivities of the columns, as if a table could have more
//! combinations of them than it has rows. It does the same when one column of the key is fixed by a
//! constant on both sides, as a tenant's ID is.

use super::comparisons;
use super::conditions::is_equality;
use crate::facts::{Catalog, ColumnId, Detail, JoinSide, NodeFacts, Relation};
use crate::plan::{Attribute, Node};

/// Sets the attributes of the node at `at`, which is a join or a scan on a nested loop's inner side.
pub fn interpret(facts: &[NodeFacts], at: usize, catalog: &Catalog, node: &mut Node) {
    let clauses = facts[at].details.iter().filter_map(|detail| match *detail {
        Detail::JoinClause { function, mut sides } if is_equality(&catalog[function]) => {
            sides.sort_by_key(|side| side.scan);
            Some(sides)
        }
        _ => None,
    });
    let clauses: Vec<[JoinSide; 2]> = clauses.collect();
    let Some(&first) = clauses.first() else { return };
    let [Some(left), Some(right)] = first.map(|side| side.scan) else { return };
    let fixed = fixed_shares([&facts[left].details, &facts[right].details], first, catalog);
    if left == right || (clauses.len() == 1 && fixed.is_none()) {
        return;
    }
    let rows = [0, 1].map(|side| {
        let fewest = clauses.iter().map(|sides| catalog.table_rows(sides[side].column));
        fewest.fold(0.0, f64::max) * fixed.map_or(1.0, |shares| shares[side])
    });
    let combinations = |side: usize| {
        let distinct = clauses.iter().map(|sides| catalog.distinct(sides[side].column));
        Some(distinct.product::<Option<f64>>()?.min(rows[side]).max(1.0))
    };
    // Clauses to different tables are independent, unless one table is on one side of them all.
    let is_one_table =
        |side: usize| clauses.iter().all(|sides| sides[side].scan == first[side].scan);
    let (true, true, Some(a), Some(b)) =
        (is_one_table(0), is_one_table(1), combinations(0), combinations(1))
    else {
        return;
    };
    // A side that has a unique key is taken to be what the other refers to. The other then has no
    // more combinations than it, whatever the product of its columns' values.
    let has_key = |side: usize| {
        let is_joined =
            |column: &ColumnId| clauses.iter().any(|sides| sides[side].column == *column);
        let is_fixed = |column: &ColumnId| {
            let mut compared = comparisons::all(&facts[[left, right][side]].details);
            fixed.is_some()
                && compared.any(|own| own.column == *column && own.relation == Relation::Equal)
        };
        clauses.iter().any(|sides| catalog[sides[side].column].is_unique()) || facts[at].details.iter().any(|detail| {
            matches!(detail, Detail::PartOfKey { column, others }
                if is_joined(column) && others.iter().all(|other| is_joined(other) || is_fixed(other)))
        })
    };
    let keys = match (has_key(0), has_key(1)) {
        (true, false) => rows[0].max(1.0),
        (false, true) => rows[1].max(1.0),
        _ => a.max(b),
    };
    let selectivity = 1.0 / keys;
    node.attributes.set(Attribute::PairSelectivity, selectivity);
    if !node.operator.is_join() {
        // The inner side of a nested loop comes later in the plan than the outer one.
        node.attributes.set(Attribute::KeyMatches, rows[1] * selectivity);
    }
}

/// Returns the share of each table that has the value of a key's other column, if both scans
/// compare with that value, and on one side it forms a unique key with the joined column.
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
    equalities(0).find_map(|left| {
        let right = equalities(1).find(|right| {
            right.value == left.value
                && (completes_key(0, left.column) || completes_key(1, right.column))
        })?;
        Some([left, right].map(|own| own.selectivity(catalog)))
    })
}
