//! Describes the index that a node scans, and the indexes that a modifying node has to update.

use super::UNKNOWN_ARRAY_LENGTH;
use crate::facts::{Catalog, ColumnFact, ColumnId, Detail};
use crate::plan::{Attribute, Node};

/// A hypothetical index is taken for a B-tree with this many rows on a leaf. Derived by rounding
/// down the 366 integer keys, of 20 bytes each, that fill a page to 90%.
const HYPOTHETICAL_ROWS_PER_PAGE: f64 = 350.0;
/// The fewest and the most children of an inner page of a B-tree. Guessed.
const MIN_FANOUT: f64 = 50.0;
const MAX_FANOUT: f64 = 300.0;
/// The levels above the leaves in an index of a partition, since the plan does not say which
/// partitions are written to. Guessed: it is the height from about 100,000 rows on.
const PARTITION_INDEX_HEIGHT: f64 = 2.0;
/// A key with a higher correlation than this counts as following the table's order. Guessed.
const TABLE_ORDER_CORRELATION: f64 = 0.95;

pub fn interpret(details: &[Detail], catalog: &Catalog, node: &mut Node) {
    for detail in details {
        match detail {
            Detail::ScannedIndex { is_hypothetical, keys, array_lengths } => {
                if *is_hypothetical {
                    size_hypothetical_index(node);
                }
                let lengths = array_lengths
                    .iter()
                    .map(|length| length.map_or(UNKNOWN_ARRAY_LENGTH, f64::from));
                node.attributes.set(Attribute::IndexDescents, lengths.product());
                describe_key_order(keys, catalog, node);
            }
            &Detail::ModifiedIndex { is_partitioned, pages, rows } => {
                let height = if is_partitioned {
                    PARTITION_INDEX_HEIGHT
                } else {
                    likely_height(f64::from(pages), f64::from(rows))
                };
                node.attributes.add(Attribute::Indexes, 1.0);
                node.attributes.add(Attribute::IndexHeight, height);
            }
            _ => {}
        }
    }
}

fn size_hypothetical_index(node: &mut Node) {
    let rows = node.get(Attribute::TableRows);
    let leaves = rows / HYPOTHETICAL_ROWS_PER_PAGE;
    node.attributes.set(Attribute::IndexPages, leaves + 1.0);
    node.attributes.set(Attribute::IndexHeight, likely_height(leaves, rows));
}

/// Returns the levels above the leaves of a B-tree of this size, one page of which is the metapage.
fn likely_height(pages: f64, rows: f64) -> f64 {
    let fanout = (rows / pages.max(1.0)).clamp(MIN_FANOUT, MAX_FANOUT);
    (pages - 1.0).max(1.0).log(fanout).ceil()
}

/// Notes how the order of the index relates to that of its table.
fn describe_key_order(keys: &[ColumnId], catalog: &Catalog, node: &mut Node) {
    let correlation = |key: &ColumnId| catalog[*key].statistic(ColumnFact::Correlation);
    let Some(leading_correlation) = keys.first().and_then(correlation) else { return };
    node.attributes.set(Attribute::IndexCorrelation, leading_correlation);

    // A B-tree returns rows with equal keys in table order. Trailing keys that follow the table's
    // order, as a timestamp often does, keep that order, so they do not divide those rows further.
    let follows_table =
        |key: &&ColumnId| correlation(key).is_some_and(|own| own > TABLE_ORDER_CORRELATION);
    let trailing = keys[1..].iter().rev().take_while(follows_table).count();
    let rows = node.get(Attribute::TableRows);
    let distinct = |key: &ColumnId| match &catalog[*key] {
        column if column.facts.has(ColumnFact::HasStatistics) => {
            column.distinct_among(rows).max(1.0)
        }
        _ => rows.max(1.0),
    };
    let combinations: f64 = keys[..keys.len() - trailing].iter().map(distinct).product();
    node.attributes.set(Attribute::IndexKeyRows, (rows / combinations).max(1.0));
}
