//! The work of reading tables and indexes.

use super::{Tally, Term, coldness, log2};
use crate::cost::NodeContext;
use crate::plan::{Attribute, Node, Operator, PAGE_BYTES};
use crate::stats::ratio;

impl Tally {
    pub(super) fn full_scan(&mut self, ctx: NodeContext) {
        let flow = ctx.flow();
        let table = ctx.get(Attribute::TablePages);
        let per_run = match ctx.operator() {
            Operator::SeqScan => table * flow.share,
            Operator::SampleScan if !ctx.node().has(Attribute::SamplesPages) => table * flow.share,
            _ => table * ratio(flow.examined, flow.runs * ctx.get(Attribute::TableRows)).min(1.0),
        };
        let pages = flow.runs * per_run.max(table.min(1.0));
        self.add(Term::ScanStart, flow.processes);
        self.add(Term::ScannedTuple, flow.examined);
        self.add(Term::ScannedPage, pages);
        self.visit(pages, table);
        if 4.0 * table > ctx.get(Attribute::CachePages) {
            self.add(Term::RingPage, pages);
        }
        self.add(Term::UncachedPage, pages * uncached_share(ctx));
        self.add(Term::TableRead, pages);
    }

    pub(super) fn seek(&mut self, ctx: NodeContext) {
        let (node, flow) = (ctx.node(), ctx.flow());
        let descents = flow.runs * node.get(Attribute::IndexDescents).max(1.0);
        let index_pages = node.get(Attribute::IndexPages);
        let leaves = if node.has(Attribute::IndexUnbounded) {
            flow.runs * flow.share * index_pages
        } else {
            flow.examined * ratio(index_pages, node.get(Attribute::TableRows)).min(1.0)
        };
        self.add(Term::ScanStart, flow.processes);
        self.add(Term::Descent, descents);
        self.add(Term::DescentLevel, descents * log2(node.get(Attribute::TableRows)));
        self.visit(descents + leaves, index_pages);
        self.add(Term::ScannedPage, leaves);
        if node.has(Attribute::IndexNotBtree) {
            self.add(Term::OtherIndexTuple, flow.examined);
            self.add(Term::OtherIndexRead, 3.0 * descents + leaves);
        } else {
            let unbounded = node.has(Attribute::IndexUnbounded);
            let tuples = if unbounded {
                flow.runs * flow.share * node.get(Attribute::TableRows)
            } else {
                flow.examined
            };
            self.add(Term::IndexTuple, tuples);
            self.add(Term::DescentRead, descents * (node.get(Attribute::IndexHeight) + 1.0));
            self.add(Term::LeafRead, leaves);
        }

        let per_descent = ratio(flow.examined, descents);
        let visits = descents * page_changes(node, per_descent);
        match node.operator {
            Operator::IndexScan => self.fetch(ctx, flow.examined, visits),
            Operator::IndexOnlyScan => {
                self.add(Term::VisibilityRead, flow.processes.min(flow.examined));
                let fetches = flow.heap_fetches;
                self.fetch(ctx, fetches, visits * ratio(fetches, flow.examined).min(1.0));
            }
            _ => {
                self.add(Term::BitmapStart, flow.runs);
                let pages = distinct_pages(node, node, ratio(flow.examined, flow.runs), 1.0);
                self.add(Term::BitmapPage, flow.runs * pages);
            }
        }
    }

    pub(super) fn bitmap_heap_scan(&mut self, ctx: NodeContext) {
        let flow = ctx.flow();
        let index = ctx.tree.below(ctx.at, Operator::is_seek).unwrap_or(ctx.node());
        // Rows are spread over the bitmap's pages, so a part of the rows takes a part of them.
        let whole_run = ratio(flow.examined, flow.runs * flow.share);
        let per_run =
            distinct_pages(ctx.node(), index, whole_run, index.get(Attribute::IndexDescents));
        let pages = flow.runs * (per_run * flow.share).max(per_run.min(1.0));
        self.add(Term::ScanStart, flow.processes);
        self.add(Term::BitmapStart, flow.loops);
        self.add(Term::BitmapPage, pages);
        self.fetch(ctx, flow.examined, pages);
    }

    /// Visits to `pages` table pages, in no useful order, for `tuples` tuples.
    pub(super) fn fetch(&mut self, ctx: NodeContext, tuples: f64, pages: f64) {
        self.add(Term::FetchedTuple, tuples);
        self.add(Term::FetchedPage, pages);
        self.visit(pages, ctx.get(Attribute::TablePages));
        self.add(Term::UncachedPage, pages * uncached_share(ctx));
        self.add(Term::HeapRead, pages);
    }

    /// The cache misses of `visits` to a relation of `pages` pages.
    fn visit(&mut self, visits: f64, pages: f64) {
        const LARGEST_CACHE_BYTES: f64 = 32e6;
        let bytes = pages * PAGE_BYTES;
        self.add(Term::ColdPage, visits * coldness(bytes));
        self.add(Term::FarPage, visits * bytes / (bytes + LARGEST_CACHE_BYTES));
    }
}

/// Other tables want the buffer pool too, so misses begin well before one table fills it.
fn uncached_share(ctx: NodeContext) -> f64 {
    let pages = ctx.get(Attribute::TablePages);
    ratio(pages, pages + ctx.get(Attribute::CachePages)).powi(2)
}

/// How often an index scan moves to another table page while it returns `rows` rows. A move is a
/// logical read; staying on the pinned page is none.
fn page_changes(index: &Node, rows: f64) -> f64 {
    let run = rows.min(index.get(Attribute::IndexKeyRows).max(1.0));
    let scattered = ratio(rows, run) * pages_hit(index, run);
    blend(index, pages_spanned(index, rows), scattered)
}

/// The table pages that hold `rows` rows, found in `ranges` separate stretches of the index.
fn distinct_pages(table: &Node, index: &Node, rows: f64, ranges: f64) -> f64 {
    let ranges = ranges.max(1.0);
    let scattered = pages_hit(table, rows);
    blend(index, (ranges * pages_spanned(table, rows / ranges)).min(scattered), scattered)
}

/// Pages that `rows` neighbouring rows lie on.
fn pages_spanned(table: &Node, rows: f64) -> f64 {
    let pages_per_row =
        ratio(table.get(Attribute::TablePages), table.get(Attribute::TableRows)).min(1.0);
    rows.min(1.0 + (rows - 1.0).max(0.0) * pages_per_row)
}

/// Pages that `rows` rows drawn at random lie on.
fn pages_hit(table: &Node, rows: f64) -> f64 {
    let pages = table.get(Attribute::TablePages).max(1.0);
    let share = ratio(rows, table.get(Attribute::TableRows).max(rows));
    let rows_per_page = (table.get(Attribute::TableRows).max(rows) / pages).max(1.0);
    (pages * (1.0 - (1.0 - share).powf(rows_per_page))).max(rows.min(1.0)).min(rows)
}

/// Weighs the two extremes by the squared correlation, as the planner does.
fn blend(index: &Node, ordered: f64, scattered: f64) -> f64 {
    let weight = index.get(Attribute::IndexCorrelation).min(1.0).powi(2);
    weight * ordered + (1.0 - weight) * scattered
}
