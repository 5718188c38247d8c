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

/// A bitmap that is too large for `work_mem`, or is made from one that is, in one whole run.
struct LossyBitmap {
    exact_rows: f64,
    exact_pages: f64,
    lossy_pages: f64,
}

impl LossyBitmap {
    fn of(scan: NodeContext) -> Option<Self> {
        let startup = scan.tree.node(scan.tree.plan.position(Operator::Startup)?);
        let max_entries = startup.get(Attribute::MemoryLimitBytes) / ENTRY_BYTES;
        let (table, input) = (scan.node(), scan.outer()?);
        if max_entries == 0.0 || table.get(Attribute::TablePages) <= max_entries {
            return None;
        }
        let rows_of = |node: NodeContext| node.flow().per_whole_run(named_rows(node));
        // A BitmapAnd takes rows and pages out of the bitmap of its first member.
        let is_intersection = input.operator() == Operator::BitmapAnd;
        let mut members = scan.tree.inputs(input.at).map(|at| scan.to(at));
        let first = if is_intersection { members.next()? } else { input };
        let (mut rows, pages) = (rows_of(first), bitmap_pages(table, first, rows_of(first)));
        if pages <= max_entries {
            return None;
        }
        let exact_share = KEPT_ENTRY_SHARE * max_entries / pages;
        let (mut exact_pages, mut lossy_pages) = (pages * exact_share, pages * (1.0 - exact_share));
        for other in members.filter(|_| is_intersection) {
            rows *= ratio(rows_of(other), table.get(Attribute::TableRows)).min(1.0);
            lossy_pages *=
                bitmap_pages(table, other, rows_of(other)) / table.get(Attribute::TablePages);
            exact_pages = exact_pages.min(scattered_pages(table, rows) * exact_share);
        }
        Some(Self { exact_rows: rows * exact_share, exact_pages, lossy_pages })
    }
}

impl NodeContext<'_> {
    /// Returns the rows that a Bitmap Heap Scan reads. Those that were counted in a run include the rows
    /// of lossy pages, and those that were planned do not.
    pub(crate) fn bitmap_rows(self) -> f64 {
        let flow = self.flow();
        let Some(bitmap) = LossyBitmap::of(self) else { return flow.examined };
        let rows_per_page = ratio(self.get(Attribute::TableRows), self.get(Attribute::TablePages));
        let rows = bitmap.exact_rows + bitmap.lossy_pages * rows_per_page;
        flow.examined.max(flow.runs * flow.share * rows)
    }

    /// Returns the rows of a Bitmap Heap Scan that its indexes named, without the others of lossy pages.
    /// The executor does not count those of a BitmapAnd.
    pub(crate) fn bitmap_matches(self) -> Option<f64> {
        let flow = self.flow();
        if LossyBitmap::of(self).is_none() {
            return Some(flow.examined);
        }
        let input = self.outer().filter(|input| input.operator() != Operator::BitmapAnd)?;
        Some(flow.examined.min(flow.share * named_rows(input)))
    }
}

impl WorkCounter {
    pub(super) fn bitmap_heap_scan(&mut self, ctx: NodeContext) {
        let flow = ctx.flow();
        // A scan that returns only a share of its rows reads that share of the bitmap's pages.
        let (per_run, fetched) = match LossyBitmap::of(ctx) {
            Some(bitmap) => (
                bitmap.exact_pages + bitmap.lossy_pages,
                flow.runs * flow.share * bitmap.exact_rows,
            ),
            None => {
                let rows = flow.per_whole_run(flow.examined);
                (bitmap_pages(ctx.node(), ctx.outer().unwrap_or(ctx), rows), flow.examined)
            }
        };
        let pages = flow.runs * (per_run * flow.share).max(per_run.min(1.0));
        self.add(Term::ScanStart, flow.processes);
        self.add(Term::BitmapStart, flow.loops);
        self.add(Term::BitmapPage, pages);
        self.add(Term::LossyTuple, ctx.bitmap_rows() - fetched);
        self.heap_fetch(ctx, fetched, pages);
    }
}

/// Returns the rows of all the bitmaps that a node builds. The executor counts none for a BitmapOr.
fn named_rows(source: NodeContext) -> f64 {
    if source.operator() == Operator::BitmapOr { source.input_rows() } else { source.flow().rows }
}

/// Returns the pages of `table` in a bitmap of `rows` rows that the node `source` builds.
fn bitmap_pages(table: &Node, source: NodeContext, rows: f64) -> f64 {
    if source.operator() == Operator::BitmapOr && has_later_terms(source) {
        return union_pages(table, source).min(scattered_pages(table, rows));
    }
    let index = source.tree.below(source.at, Operator::is_seek).unwrap_or(table);
    distinct_pages(table, index, rows, index.get(Attribute::IndexDescents))
}

/// Returns the sum of the table pages that the members of a BitmapOr name in one run.
fn union_pages(table: &Node, union: NodeContext) -> f64 {
    let pages = |member: usize| {
        let (node, flow) = (union.tree.node(member), union.flows[member]);
        distinct_pages(table, node, ratio(flow.rows, flow.runs), node.get(Attribute::IndexDescents))
    };
    union.tree.inputs(union.at).map(pages).sum()
}
