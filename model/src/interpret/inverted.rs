//! Judges a search of a GIN index by the rows that the index holds for its keys.

use super::matches::{UNSEEN_ROWS, clamped_factor};
use crate::facts::{Detail, InvertedSearch};
use crate::plan::{Attribute, CountedSearch, Operator, Plan};
use crate::stats::{bounded, ratio};

/// The variance of the log of a count of all candidates, some of which may be dead. Guessed.
const COUNTED_VARIANCE: f64 = 0.005;
/// A sample without a match counts as one with this many. Guessed.
const UNSEEN_MATCHES: f64 = 0.5;
/// The counts are used only while at most this share of the table is in the pending list. Guessed.
const MAX_PENDING_SHARE: f64 = 0.5;
/// The variance of the log of the planner's share of the pending rows. Guessed.
const PENDING_VARIANCE: f64 = 1.2;
/// A scan reads the metapage once, and descends again for each row that it skips to in a posting tree.
/// Derived from `scanPendingInsert` and `entryLoadMoreItems`, for a tree of two levels.
const METAPAGE_READS: f64 = 1.0;
const READS_PER_SKIP: f64 = 2.0;

impl InvertedSearch {
    /// Returns the rows that the index has for the search, the variance of their log, and the share of
    /// them that are the first on their table page.
    fn matches(&self) -> (f64, f64, f64) {
        let (candidates, tested) =
            (bounded(self.candidates.into()), f64::from(self.tested_candidates));
        let (rows, pages) = (f64::from(self.matching_rows), f64::from(self.matching_pages));
        let page_share = if rows > 0.0 { (pages / rows).min(1.0) } else { 1.0 };
        let untested_share = ratio((candidates - tested).max(0.0), candidates);
        let seen = rows.max(UNSEEN_MATCHES * untested_share);
        // The sample is one of pages. It leaves no doubt where every candidate matches.
        let failing_share = 1.0 - ratio(rows, tested + 1.0).min(1.0);
        let variance = untested_share * failing_share / pages.max(UNSEEN_MATCHES);
        (seen * (candidates / tested.max(1.0)).max(1.0), COUNTED_VARIANCE + variance, page_share)
    }

    /// Returns how often the scan tests whether a candidate has one of the other keys.
    fn key_tests(&self) -> f64 {
        bounded(f64::from(self.candidates) * self.keys.len().saturating_sub(1) as f64)
    }

    /// Returns the reads of the scan, apart from those of the pending list.
    fn index_pages(&self) -> f64 {
        let most = READS_PER_SKIP * (1.0 + bounded(self.candidates.into()));
        let pages = self.keys.iter().map(|key| {
            let skipped = if key.rows > self.candidates { most } else { f64::INFINITY };
            f64::from(key.entry_pages) + bounded(key.posting_pages.into()).min(skipped)
        });
        if self.keys.is_empty() { 0.0 } else { bounded(METAPAGE_READS + pages.sum::<f64>()) }
    }
}

/// `is_inexact` says that the rows which the index returns are checked again.
pub fn interpret(details: &[Detail], is_inexact: bool, at: usize, plan: &mut Plan) {
    let node = &mut plan.nodes[at];
    let table_rows = node.get(Attribute::TableRows);
    let Some(search) = details.iter().find_map(|detail| match detail {
        Detail::InvertedSearch(search) => Some(search),
        _ => None,
    }) else {
        return;
    };
    let pending_share = ratio(bounded(search.pending_rows.into()), table_rows);
    if pending_share > MAX_PENDING_SHARE {
        return;
    }
    let (indexed, variance, page_share) = search.matches();
    let planned = node.get(Attribute::Rows).max(1.0);
    let pending = pending_share * planned.max(indexed);
    let rows = bounded(indexed + pending).max(UNSEEN_ROWS);
    node.search = Some(CountedSearch {
        rows: rows as f32,
        variance: (variance + PENDING_VARIANCE * pending / rows) as f32,
        table_pages: (rows * page_share) as f32,
        index_pages: search.index_pages() as f32,
        key_tests: search.key_tests() as f32,
        is_inexact,
    });
    let growth = rows / (planned * node.factor(Attribute::ExaminedFactor));
    node.multiply(Attribute::ExaminedFactor, growth);
    let scan = node.parent.map(|parent| &mut plan.nodes[parent]);
    if let Some(scan) = scan.filter(|own| {
        own.operator == Operator::BitmapHeapScan && own.has(Attribute::InverseUnclampedRows)
    }) {
        let factor = clamped_factor(growth, scan) / growth;
        scan.multiply(Attribute::FilterFactor, factor);
    }
}
