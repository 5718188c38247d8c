//! Describes the table columns that a grouping or a Memoize has as its keys.

use crate::facts::{Catalog, ColumnFact, Detail};
use crate::plan::KeyColumn;

/// Returns nothing unless every key is a column with statistics, and its scan is known.
pub fn of(details: &[Detail], catalog: &Catalog) -> Vec<KeyColumn> {
    let describe = |at: usize| {
        let [Detail::KeyOrigin { scan, matches }, Detail::Key { column: Some(column), .. }] =
            &details[at.checked_sub(1)?..=at]
        else {
            return None;
        };
        let null = f64::from(u8::from(catalog[*column].facts.has(ColumnFact::NullShare)));
        let all = catalog.distinct(*column)? + null;
        let values = matches.as_ref().map_or(all, |own| own.values(catalog)).max(1.0);
        let share = matches.as_ref().map_or(1.0, |own| own.share(catalog));
        Some(KeyColumn { scan: *scan, values, share, skew: catalog.skew(*column) })
    };
    let keys = (0..details.len()).filter(|&at| matches!(details[at], Detail::Key { .. }));
    keys.map(describe).collect::<Option<_>>().unwrap_or_default()
}
