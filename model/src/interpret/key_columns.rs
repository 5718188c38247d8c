//! Describes the table columns that a grouping or a Memoize has as its keys.

use crate::facts::{Catalog, ColumnFact, ColumnId, Detail, Matches};
use crate::plan::{Attribute, ColumnPart, KeyColumn, Plan};
use crate::stats::{bounded, ratio};

/// Returns nothing unless every key is a column with statistics, and its scan is known.
pub fn of(details: &[Detail], catalog: &Catalog, plan: &Plan) -> Vec<KeyColumn> {
    let describe = |at: usize| {
        let [Detail::KeyOrigin { scan, matches }, Detail::Key { column: Some(column), .. }] =
            &details[at.checked_sub(1)?..=at]
        else {
            return None;
        };
        // The table may have grown since ANALYZE, and a foreign table has no size.
        let rows = plan.nodes[*scan].get(Attribute::TableRows);
        let values = catalog[*column].distinct_among(rows);
        (rows > 0.0 && values > 0.0).then(|| KeyColumn {
            scan: *scan,
            parts: parts(*column, values, matches.as_deref(), catalog),
        })
    };
    let keys = (0..details.len()).filter(|&at| matches!(details[at], Detail::Key { .. }));
    keys.map(describe).collect::<Option<_>>().unwrap_or_default()
}

/// Returns the common values that pass the conditions of `matches`, and the other of the `distinct` values that do.
fn parts(
    column: ColumnId,
    distinct: f64,
    matches: Option<&Matches>,
    catalog: &Catalog,
) -> [ColumnPart; 2] {
    use ColumnFact::*;
    let [count, share, squares, nulls] = [CommonValues, CommonShare, SquaredFrequencies, NullShare]
        .map(|own| catalog[column].facts.get(own));
    let with_null = |count: f64, share: f64, passes: bool| {
        if passes && nulls > 0.0 { (count + 1.0, share + nulls) } else { (count, share) }
    };
    let (all_common, all_share) = with_null(count, share, true);
    let skew = bounded(ratio(all_common * (squares + nulls * nulls), all_share * all_share) - 1.0);
    let (values, common_share) = matches.map_or((all_common, all_share), |own| {
        with_null(
            own.common.passed.into(),
            bounded(own.passing_common_share.into()),
            own.null_passes,
        )
    });
    let (all_others, others_share) = (bounded(distinct - count), bounded(1.0 - all_share));
    let passing = matches.map_or(1.0, |own| {
        bounded(ratio(own.share(catalog) - common_share, others_share)).min(1.0)
    });
    [
        ColumnPart { values, share: common_share, skew },
        ColumnPart { values: passing * all_others, share: passing * others_share, skew: 0.0 },
    ]
}
