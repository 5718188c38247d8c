//! Counts the work of a Bitmap Heap Scan.
//!
//! A bitmap that outgrows `work_mem` turns lossy: it keeps only the numbers of some pages, and the scan
//! has to test every row of those.

use super::Term;
use super::access::{distinct_pages, has_later_terms, scattered_pages};
use super::counter::WorkCounter;
use crate::cost::NodeContext;
use crate::plan::{Attribute, Node, Operator};
use crate::stats::ratio;

/// What `work_mem` is charged for each exact page. Derived from `tbm_calculate_entries`.
const ENTRY_BYTES: f64 = 64.0;
/// The share of a full bitmap's entries that stay exact. Derived from `tbm_lossify`.
const KEPT_ENTRY_SHARE: f64 = 0.5;

/// The pages of a bitmap that is too large for `work_mem`, in one whole run.
struct LossyBitmap {
    /// The rows that the indexes returned.
    matches: f64,
    pages: f64,
    lossy_pages: f64,
}

impl LossyBitmap {
    fn of(ctx: NodeContext) -> Option<Self> {
        let startup = ctx.tree.node(ctx.tree.plan.position(Operator::Startup)?);
        let max_entries = startup.get(Attribute::MemoryLimitBytes) / ENTRY_BYTES;
        if max_entries == 0.0 || ctx.get(Attribute::TablePages) <= max_entries {
            return None;
        }
        let input = ctx.outer()?.flow();
        let matches = input.per_whole_run(input.rows);
        let pages = bitmap_pages(ctx, matches);
        let lossy_pages = pages - KEPT_ENTRY_SHARE * max_entries;
        (pages > max_entries).then_some(Self { matches, pages, lossy_pages })
    }

    fn exact_rows(&self) -> f64 {
        self.matches * (1.0 - self.lossy_pages / self.pages)
    }
}

impl NodeContext<'_> {
    /// Returns the rows that a Bitmap Heap Scan reads. Those that were counted in a run include the rows
    /// of lossy pages, and those that were planned do not.
    pub(crate) fn bitmap_rows(self) -> f64 {
        let flow = self.flow();
        let Some(bitmap) = LossyBitmap::of(self) else { return flow.examined };
        let rows_per_page = ratio(self.get(Attribute::TableRows), self.get(Attribute::TablePages));
        let rows = bitmap.exact_rows() + bitmap.lossy_pages * rows_per_page;
        flow.examined.max(flow.runs * flow.share * rows)
    }

    /// Returns the rows of a Bitmap Heap Scan that its indexes named, without the others of lossy pages.
    pub(crate) fn bitmap_matches(self) -> f64 {
        let flow = self.flow();
        let most = LossyBitmap::of(self).map(|bitmap| flow.runs * flow.share * bitmap.matches);
        flow.examined.min(most.unwrap_or(f64::INFINITY))
    }
}

impl WorkCounter {
    pub(super) fn bitmap_heap_scan(&mut self, ctx: NodeContext) {
        let flow = ctx.flow();
        // A scan that returns only a share of its rows reads that share of the bitmap's pages.
        let (per_run, fetched) = match LossyBitmap::of(ctx) {
            Some(bitmap) => (bitmap.pages, flow.runs * flow.share * bitmap.exact_rows()),
            None => (bitmap_pages(ctx, flow.per_whole_run(flow.examined)), flow.examined),
        };
        let pages = flow.runs * (per_run * flow.share).max(per_run.min(1.0));
        self.add(Term::ScanStart, flow.processes);
        self.add(Term::BitmapStart, flow.loops);
        self.add(Term::BitmapPage, pages);
        self.add(Term::LossyTuple, ctx.bitmap_rows() - fetched);
        self.heap_fetch(ctx, fetched, pages);
    }
}

/// Returns the table pages in a bitmap of `rows` rows.
fn bitmap_pages(scan: NodeContext, rows: f64) -> f64 {
    let table = scan.node();
    match scan.outer().filter(|own| own.operator() == Operator::BitmapOr && has_later_terms(scan)) {
        Some(union) => union_pages(table, union).min(scattered_pages(table, rows)),
        None => {
            let index = scan.tree.below(scan.at, Operator::is_seek).unwrap_or(table);
            distinct_pages(table, index, rows, index.get(Attribute::IndexDescents))
        }
    }
}

/// Returns the sum of the table pages that the members of a BitmapOr name in one run.
fn union_pages(table: &Node, union: NodeContext) -> f64 {
    let pages = |member: usize| {
        let (node, flow) = (union.tree.node(member), union.flows[member]);
        distinct_pages(table, node, ratio(flow.rows, flow.runs), node.get(Attribute::IndexDescents))
    };
    union.tree.inputs(union.at).map(pages).sum()
}
