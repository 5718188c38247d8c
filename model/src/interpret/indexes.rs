//! Describes the index that a node scans, and the indexes that a modifying node has to update.

use super::conditions::is_equality;
use super::{UNKNOWN_ARRAY_LENGTH, comparisons};
use crate::facts::{Catalog, ColumnFact, ColumnId, Detail, LeafSample, NodeFacts};
use crate::plan::{Attribute, IndexMethod, Inference, Node, Plan};
use crate::stats::ratio;
use crate::util::Digest;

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
pub(super) const TABLE_ORDER_CORRELATION: f64 = 0.95;
/// From this height on, a backend inserts a new greatest key straight into a B-tree's last leaf. Derived from
/// `BTREE_FASTPATH_MIN_LEVEL`.
const MIN_SKIPPED_LEVELS: f64 = 2.0;
/// A sample of an index's leaves counts if it has this many pairs of entries. Guessed.
const MIN_SAMPLED_PAIRS: u32 = 30;
/// The size of an index in `pg_class` tells how full its pages are from this many on. Guessed.
const MIN_MEASURED_PAGES: f64 = 4.0;
/// The rounds of an iteration whose result need only be within a few percent. Guessed.
const SOLVING_ROUNDS: usize = 12;

/// The types in which contrib's and the server's GiST operator classes store a fixed-size bitmap of
/// hashed keys. The bitmaps of inner pages have most bits set, so a search skips few pages.
const SIGNATURE_TYPES: [&str; 5] = ["gtrgm", "gtsvector", "ghstore", "intbig_gkey", "ltree_gist"];
/// The share of such an index that a search for matches visits, and one for the nearest values.
/// Both are guessed.
const SIGNATURE_SEARCH_SHARE: f64 = 0.6;
const SIGNATURE_NEAREST_SHARE: f64 = 0.95;
/// The types whose GIN operator classes usually answer without a look at the row.
const EXACT_GIN_TYPES: [&str; 2] = ["tsvector", "anyarray"];
/// The bytes of a value for each key that a GIN index takes from it. Guessed.
const INVERTED_KEY_BYTES: f64 = 10.0;

pub fn interpret(details: &[Detail], catalog: &Catalog, node: &mut Node) {
    for detail in details {
        match detail {
            Detail::ScannedIndex {
                is_hypothetical,
                keys,
                array_lengths,
                method,
                stored_type,
                leaves,
                ..
            } => {
                if *is_hypothetical {
                    size_hypothetical_index(node);
                }
                let lengths = array_lengths
                    .iter()
                    .map(|length| length.map_or(UNKNOWN_ARRAY_LENGTH, f64::from));
                node.attributes.set(Attribute::IndexDescents, lengths.product());
                describe_key_order(keys, details, catalog, node);
                node.attributes.set(Attribute::IndexMethod, f64::from(*method as u8));
                if is_one_of(*stored_type, &SIGNATURE_TYPES) {
                    let is_nearest = node.has(Attribute::OrdersByDistance);
                    let share =
                        if is_nearest { SIGNATURE_NEAREST_SHARE } else { SIGNATURE_SEARCH_SHARE };
                    node.attributes.set(Attribute::IndexVisitedShare, share);
                }
                if matches!(method, IndexMethod::Gin | IndexMethod::Gist) {
                    // Their matches are no range of the column's order.
                    node.attributes.set(Attribute::IndexCorrelation, 0.0);
                }
                if *method == IndexMethod::Brin {
                    // It selects whole ranges of pages.
                    node.attributes.set(Attribute::IndexCorrelation, 1.0);
                }
                describe_partial_index(details, leaves.as_ref(), node);
                if let Some(leaves) = leaves {
                    describe_locality(leaves, equalities(details, catalog) >= keys.len(), node);
                }
            }
            Detail::FirstPageChanges(pairs) => {
                if let Some(share) = share_of_pairs(pairs.passed, pairs.tested) {
                    node.inferences.set(Inference::FirstPageChangeShare, share);
                }
            }
            &Detail::ModifiedIndex { is_partitioned, pages, rows, method, column } => {
                if method == IndexMethod::Gin {
                    let width = column.and_then(|id| catalog[id].statistic(ColumnFact::WidthBytes));
                    let keys = width.unwrap_or(0.0) / INVERTED_KEY_BYTES;
                    node.attributes.add(Attribute::InvertedKeys, keys.max(1.0));
                }
                let height = if is_partitioned {
                    PARTITION_INDEX_HEIGHT
                } else {
                    likely_height(f64::from(pages), f64::from(rows))
                };
                if method == IndexMethod::Btree
                    && height >= MIN_SKIPPED_LEVELS
                    && column.is_some_and(|id| rises_with_table(id, catalog))
                {
                    node.inferences.add(Inference::SkippedLevels, height);
                }
                node.attributes.add(Attribute::Indexes, 1.0);
                node.attributes.add(Attribute::IndexHeight, height);
            }
            _ => {}
        }
    }
}

/// Returns whether a column's values rise through the table, as serial numbers do, and not only by being equal.
fn rises_with_table(column: ColumnId, catalog: &Catalog) -> bool {
    catalog[column].correlation() > 0.0
        && catalog.correlation_beyond_ties(column) > TABLE_ORDER_CORRELATION
}

/// Returns for each node whether it evaluates its index conditions again on the table's rows.
pub fn rechecks(plan: &Plan, facts: &[NodeFacts]) -> Vec<bool> {
    let is_inexact = |detail: &Detail| match *detail {
        Detail::ScannedIndex { method: IndexMethod::Gin, input_type, .. } => {
            !is_one_of(input_type, &EXACT_GIN_TYPES)
        }
        Detail::ScannedIndex { method: IndexMethod::Gist, stored_type, .. } => {
            is_one_of(stored_type, &SIGNATURE_TYPES)
        }
        Detail::ScannedIndex { method, .. } => {
            matches!(method, IndexMethod::Brin | IndexMethod::Hash)
        }
        _ => false,
    };
    let mut all: Vec<bool> = facts.iter().map(|own| own.details.iter().any(is_inexact)).collect();
    for (at, node) in plan.nodes.iter().enumerate().take(all.len()).rev() {
        if let Some(parent) = node.parent.filter(|_| node.operator.builds_bitmap()) {
            all[parent] |= all[at];
        }
    }
    all
}

fn is_one_of(type_name: Digest, names: &[&str]) -> bool {
    type_name != Digest::default()
        && names.iter().any(|name| Digest::default().bytes(name.as_bytes()) == type_name)
}

/// Counts the index conditions that are equalities.
fn equalities(details: &[Detail], catalog: &Catalog) -> usize {
    let functions = details.iter().filter_map(|detail| match *detail {
        Detail::IndexCondition { function, .. } => function,
        Detail::JoinClause { function, .. } => Some(function),
        _ => None,
    });
    functions.filter(|&function| is_equality(&catalog[function])).count()
}

/// Notes how often a scan of the index moves to another table page. A look-up of a whole key meets
/// only the entries of that key, which are in table order.
fn describe_locality(leaves: &LeafSample, is_look_up: bool, node: &mut Node) {
    let (pairs, changes, new_pages) = if is_look_up {
        (leaves.equal_pairs, leaves.equal_page_changes, leaves.equal_page_changes)
    } else {
        (leaves.pairs, leaves.page_changes, leaves.new_pages)
    };
    if let [Some(changes), Some(new_pages)] =
        [changes, new_pages].map(|own| share_of_pairs(own, pairs))
    {
        node.attributes.set(Attribute::PageChangeShare, changes);
        node.attributes.set(Attribute::NewPageShare, new_pages);
    }
}

/// Returns the share of a sample's pairs of entries that `count` makes, unless the sample is too small to tell.
fn share_of_pairs(count: u32, pairs: u32) -> Option<f64> {
    (pairs >= MIN_SAMPLED_PAIRS).then(|| (f64::from(count.max(1)) / f64::from(pairs)).min(1.0))
}

/// Notes the entries of a partial index, and how many table pages they point to. Its rows often lie
/// together, as the newest do, whatever the order of its keys.
fn describe_partial_index(details: &[Detail], leaves: Option<&LeafSample>, node: &mut Node) {
    let size = details.iter().find_map(|detail| match *detail {
        Detail::PartialIndex { rows, pages, sampled_table_pages } => {
            Some((f64::from(rows), f64::from(pages), f64::from(sampled_table_pages)))
        }
        _ => None,
    });
    // An index that was nearly empty does not tell how many entries a page holds.
    let Some((rows, pages, seen)) = size.filter(|&(_, pages, _)| pages >= MIN_MEASURED_PAGES)
    else {
        return;
    };
    let rows = (rows * node.get(Attribute::IndexPages) / pages).min(node.get(Attribute::TableRows));
    node.inferences.set(Inference::PartialIndexRows, rows);
    let Some(leaves) = leaves.filter(|leaves| leaves.pairs >= MIN_SAMPLED_PAIRS) else { return };
    // If the rows fill `all` pages evenly, the sample names the share `1 - (1 - sampled)^(rows / all)`
    // of them. A few rounds solve that for `all`.
    let sampled = ratio(leaves.pairs.into(), rows).min(1.0);
    let all = (0..SOLVING_ROUNDS)
        .fold(rows, |all, _| ratio(seen, 1.0 - (1.0 - sampled).powf(ratio(rows, all))).min(rows));
    node.inferences.set(Inference::RegionPages, all);
    node.inferences.set(Inference::RegionRows, rows);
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
fn describe_key_order(keys: &[ColumnId], details: &[Detail], catalog: &Catalog, node: &mut Node) {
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
    let shares = keys[..keys.len() - trailing]
        .iter()
        .map(|&key| comparisons::indexed_key_share(details, key, catalog));
    if let Some(share) = shares.product::<Option<f64>>() {
        node.inferences.set(Inference::SoughtKeyRows, share * rows);
    }
}
