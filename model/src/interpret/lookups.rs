//! Says how many of the values that a nested loop looks up are searched for, and how many are found.

use super::{comparisons, join_key, matches};
use crate::facts::{Catalog, ColumnId, Detail};
use crate::plan::{Attribute, Node};
use crate::stats::ratio;

pub fn interpret(details: &[Detail], catalog: &Catalog, node: &mut Node) {
    if !node.operator.reads_table() {
        return;
    }
    let mut clauses = 0;
    for [outer, inner] in
        join_key::equalities(details, catalog).map(|sides| sides.map(|side| side.column))
    {
        let not_null = comparisons::not_null(outer, catalog);
        if node.operator.is_seek() {
            node.multiply(
                Attribute::SearchedShare,
                not_null * possible_share(details, inner, catalog),
            );
        }
        // The planner gives each look-up the rows of an average value that the table has. If the outer
        // side has more values than that, the others find nothing.
        let values = catalog.distinct(inner).zip(catalog.distinct(outer));
        let found = values.map_or(1.0, |(inner, outer)| ratio(inner, outer).min(1.0));
        clauses += 1;
        node.attributes
            .set(Attribute::FoundShare, if clauses == 1 { not_null * found } else { 0.0 });
    }
}

/// Returns the share of the looked-up values that the other index conditions on `column` allow. The
/// B-tree sees that any other value cannot match, and reads nothing for it.
fn possible_share(details: &[Detail], column: ColumnId, catalog: &Catalog) -> f64 {
    let own = matches::of_index(details, column).map(|own| own.share(catalog));
    let Some(own) = own.or_else(|| comparisons::indexed_range_share(details, column, catalog))
    else {
        return 1.0;
    };
    let carried = matches::carried(details).find(|carried| carried.source.column == column);
    carried.map_or(own, |carried| carried.target_share(catalog))
}
