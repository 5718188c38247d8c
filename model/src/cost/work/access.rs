//! Counts the work of reading tables and indexes.

use super::Term;
use super::caches::Visits;
use super::counter::{WorkCounter, log2_at_least_one};
use crate::cost::{NodeContext, RowSizes};
use crate::plan::{Attribute, Inference, Node, Operator};
use crate::stats::ratio;

impl WorkCounter {
    /// Counts a Seq Scan, Sample Scan or Tid Range Scan.
    pub(super) fn full_scan(&mut self, ctx: NodeContext) {
        let flow = ctx.flow();
        let table_pages = ctx.get(Attribute::TablePages);
        let per_run = match ctx.operator() {
            Operator::SeqScan => table_pages * flow.share,
            Operator::SampleScan if !ctx.node().has(Attribute::SamplesPages) => {
                table_pages * flow.share
            }
            _ => {
                table_pages
                    * ratio(flow.examined, flow.runs * ctx.get(Attribute::TableRows)).min(1.0)
            }
        };
        let pages = flow.runs * per_run.max(table_pages.min(1.0));
        self.add(Term::ScanStart, flow.processes);
        self.add(Term::ScannedTuple, flow.examined);
        self.add(Term::DeadTuple, ctx.get(Attribute::DeadRows) * ratio(pages, table_pages));
        self.add(Term::ScannedPage, pages);
        let visits = Visits::of(ctx, pages, table_pages, 0.0);
        self.cpu_cache_misses(visits);
        self.buffer_misses(ctx, visits);
        self.map_pages(ctx, Term::MappedScanPage, pages, table_pages);
        self.add(Term::TableRead, pages);
    }

    /// Counts an Index Scan, Index Only Scan or Bitmap Index Scan.
    pub(super) fn index_scan(&mut self, ctx: NodeContext) {
        let (node, flow) = (ctx.node(), ctx.flow());
        let searching_runs = flow.runs * node.factor(Attribute::SearchedShare);
        let searches = searching_runs * node.get(Attribute::IndexDescents).max(1.0);
        let skips = node.inferences.get(Inference::SkipDescents);
        let descents =
            if skips > 0.0 { searches * skips } else { searching_runs * descents_of_run(node) };
        let shared_descents = (searches - descents).max(0.0);
        let index_pages = node.get(Attribute::IndexPages);
        let (scanned, leaves) = entries_and_leaves(ctx);
        // Values that share a descent have their entries on the leaf that it ends on.
        let leaves = (leaves - descents * ratio(shared_descents, searches)).max(0.0);
        self.add(Term::ScanStart, flow.processes);
        self.add(Term::Descent, descents);
        let comparisons =
            descents * log2_at_least_one(node.get(Attribute::TableRows)) + shared_descents;
        self.add(Term::DescentLevel, comparisons);
        let order = ctx.inferred(Inference::KeyOrder);
        let leaf_visits = Visits::of(ctx, descents + leaves, index_pages, order);
        self.cpu_cache_misses(leaf_visits);
        self.add(Term::ScannedPage, leaves);
        if has_later_terms(ctx) {
            self.add(Term::TextDescentLevel, comparisons * ctx.inferred(Inference::TextKeyShare));
            self.add(Term::UnorderedLevel, comparisons * (1.0 - order));
            // The table's pages compete with the leaves for the buffer pool.
            self.buffer_misses(ctx, leaf_visits);
        }
        self.map_pages(ctx, Term::MappedPage, descents + leaves, index_pages);
        if node.has(Attribute::IndexNotBtree) {
            self.other_index(ctx, descents, leaves);
        } else {
            let skipped = if has_later_terms(ctx) { Term::SkippedEntry } else { Term::IndexTuple };
            self.add(Term::IndexTuple, flow.examined);
            self.add(skipped, scanned - flow.examined);
            self.test_entries(ctx, flow.examined.max(scanned));
            self.add(Term::DescentRead, descents * (node.get(Attribute::IndexHeight) + 1.0));
            self.add(Term::LeafRead, leaves);
        }
        self.found_rows(ctx, searching_runs, searches);
    }

    /// Counts what an index scan does with the entries that it finds: it fetches their rows, or puts them in a bitmap.
    fn found_rows(&mut self, ctx: NodeContext, searching_runs: f64, searches: f64) {
        let (node, flow) = (ctx.node(), ctx.flow());
        let listed_share = ctx.inferred(Inference::ListedShare);
        let dead = flow.examined * node.get(Attribute::DeadRowsPerRow);
        // A count has followed the table's pages from one listed value to the next.
        let is_counted = node.counted_range().is_some();
        let walks = if is_counted { flow.runs } else { searches };
        let mut visits = walks * page_changes(node, ratio(flow.examined, walks));
        if !is_counted && listed_share > 0.0 {
            // The values are sorted, so a table that is in the index's order has each page visited once.
            let pages = searching_runs * (listed_share * node.get(Attribute::TablePages)).max(1.0);
            visits = blend_by_correlation(node, visits.min(pages), visits);
        }
        if !node.operator.builds_bitmap() {
            let leading = flow.runs * node.get(Attribute::LeadingDeadRows);
            let leading_pages = page_changes(node, leading_dead_rows(ctx))
                .max(leading * node.get(Attribute::PageChangeShare));
            let dead_pages = if is_counted {
                dead * node.get(Attribute::PageChangeShare)
            } else {
                blend_by_correlation(node, 0.0, dead)
            };
            self.heap_fetch(ctx, dead + leading, dead_pages + leading_pages);
        }
        match node.operator {
            Operator::IndexScan => self.heap_fetch(ctx, flow.examined, visits),
            Operator::IndexOnlyScan => {
                self.add(Term::VisibilityRead, flow.processes.min(flow.examined));
                let fetches = flow.heap_fetches;
                self.heap_fetch(ctx, fetches, visits * ratio(fetches, flow.examined).min(1.0));
            }
            _ => {
                self.add(Term::BitmapStart, flow.runs);
                let pages = distinct_pages(node, node, ratio(flow.examined, flow.runs), 1.0);
                self.add(Term::BitmapPage, flow.runs * pages);
            }
        }
    }

    /// Counts fetching `tuples` tuples by TID, in `pages` random visits to table pages.
    pub(super) fn heap_fetch(&mut self, ctx: NodeContext, tuples: f64, pages: f64) {
        self.add(Term::FetchedTuple, tuples);
        self.add(Term::FetchedPage, pages);
        // A page that the scan has visited for the same leaf is still in every cache.
        let cold = match ctx.get(Attribute::PageChangeShare) {
            changes if changes > 0.0 && has_later_terms(ctx) => {
                pages * (ctx.get(Attribute::NewPageShare) / changes).min(1.0)
            }
            _ => pages,
        };
        let table_pages = ctx.get(Attribute::TablePages);
        let visits = Visits::of(ctx, cold, table_pages, ctx.inferred(Inference::FoundRowOrder));
        self.cpu_cache_misses(visits);
        self.buffer_misses(ctx, visits);
        self.map_pages(ctx, Term::MappedPage, pages, table_pages);
        self.add(Term::HeapRead, pages);
    }
}

/// Returns false for a model of format 1, whose other prices stand for the terms that it lacks.
pub(super) fn has_later_terms(ctx: NodeContext) -> bool {
    ctx.row_sizes != RowSizes::Format1
}

/// Returns the entries that an index scan reads where it skips some, and the leaves that it reads.
fn entries_and_leaves(ctx: NodeContext) -> (f64, f64) {
    let (node, flow, index_pages) = (ctx.node(), ctx.flow(), ctx.get(Attribute::IndexPages));
    let index_rows = node.index_rows();
    let scanned = match ctx.inferred(Inference::ScannedEntries) {
        0.0 if node.has(Attribute::IndexUnbounded) => index_rows,
        entries => entries,
    };
    let scanned = flow.runs * flow.share * scanned * node.factor(Attribute::SearchedShare);
    let leaves = if let Some(search) = node.counted_range() {
        let (leaves, rows) = (f64::from(search.index_pages), f64::from(search.rows));
        let runs = if rows < 1.0 { flow.runs * flow.share } else { flow.examined / rows };
        runs * (leaves - node.get(Attribute::IndexDescents)).max(0.0)
            + leading_dead_rows(ctx) * ratio(index_pages, index_rows).min(1.0)
    } else if node.has(Attribute::IndexUnbounded) {
        // The leaves of an index stay when its rows are gone.
        if index_rows > 0.0 {
            scanned / index_rows * index_pages
        } else {
            flow.runs * flow.share * index_pages
        }
    } else {
        (flow.examined.max(scanned) + leading_dead_rows(ctx))
            * ratio(index_pages, index_rows).min(1.0)
    };
    (scanned, leaves)
}

/// Returns the dead rows that an index scan passes before its first live one. The others need no count, since
/// sizes for each live row already allow for their space.
fn leading_dead_rows(ctx: NodeContext) -> f64 {
    ctx.flow().runs * ctx.get(Attribute::LeadingDeadRows).min(ctx.get(Attribute::TableRows))
}

/// Returns the descents of one run: one for each listed value, or for each leaf that has any of them.
fn descents_of_run(index: &Node) -> f64 {
    let values = index.get(Attribute::IndexDescents).max(1.0);
    match index.inferences.get(Inference::ListedShare) {
        0.0 => values,
        share => {
            let leaves = (share * index.get(Attribute::IndexPages)).max(1.0);
            (leaves * (1.0 - (1.0 - 1.0 / leaves).powf(values))).clamp(1.0, values)
        }
    }
}

/// Returns how often an index scan moves to another table page while it returns `rows` rows. Each
/// move is a logical read; staying on the pinned page is not.
fn page_changes(index: &Node, rows: f64) -> f64 {
    let first_share = index.inferences.get(Inference::FirstPageChangeShare);
    let all_rows = index.index_rows();
    if first_share == 0.0 || rows >= all_rows {
        return usual_page_changes(index, rows);
    }
    // The extreme values of a skewed key are rare, and so lie further apart than the common ones. The scan goes on
    // as it begins, as far as the moves of the whole index allow.
    let all = usual_page_changes(index, all_rows);
    let (first, rest) = (sampled_pages(rows, first_share), all * rows / all_rows);
    (first + (rest - first) * rows / all_rows).min(all)
}

/// Returns the same for `rows` rows from anywhere in the scan's range.
fn usual_page_changes(index: &Node, rows: f64) -> f64 {
    if index.has(Attribute::OrdersByDistance) {
        // The nearest rows come from their pages in no order.
        let pages = distinct_pages(index, index, rows, 1.0).max(1.0);
        return sampled_pages(rows, 1.0 - 1.0 / pages);
    }
    if index.counted_range().is_some() {
        return rows.min((rows * index.get(Attribute::PageChangeShare)).max(1.0));
    }
    // The rows of one key come in table order, so they visit each of their pages once. The first few of a
    // common key lie as close together as all of them do.
    let sought_rows = index.inferences.get(Inference::SoughtKeyRows);
    if sought_rows > index.get(Attribute::IndexKeyRows) {
        let scattered = sampled_pages(rows, scattered_pages(index, sought_rows) / sought_rows);
        return blend_by_correlation(index, adjacent_pages(index, rows), scattered);
    }
    let key_rows = rows.min(index.get(Attribute::IndexKeyRows).max(1.0));
    let scattered =
        ratio(rows, key_rows) * scattered_pages(index, key_rows).min(region_pages(index, key_rows));
    match index.get(Attribute::PageChangeShare) {
        0.0 => blend_by_correlation(index, adjacent_pages(index, rows), scattered),
        share => sampled_pages(rows, share).min(scattered),
    }
}

/// Returns how many table pages hold `rows` rows that come from `ranges` ranges of the index.
pub(super) fn distinct_pages(table: &Node, index: &Node, rows: f64, ranges: f64) -> f64 {
    let ranges = ranges.max(1.0);
    let scattered = scattered_pages(table, rows).min(region_pages(index, rows));
    if let Some(search) = index.search {
        // Another index or a LIMIT may leave only some of the rows, and so fewer on each page.
        let (all_rows, all_pages) = (f64::from(search.rows), f64::from(search.table_pages));
        let (share, rows_per_page) = (ratio(rows, all_rows), ratio(all_rows, all_pages));
        let kept = if share < 1.0 { 1.0 - (1.0 - share).powf(rows_per_page) } else { share };
        let entries = rows * (1.0 + index.get(Attribute::DeadRowsPerRow));
        return (all_pages * kept).min(entries).min(table.get(Attribute::TablePages).max(1.0));
    }
    if index.has(Attribute::NewPageShare) {
        // A few entries have little chance to come back to a page, and a whole leaf has the chance
        // that the sample shows.
        let leaf_rows =
            ratio(index.get(Attribute::TableRows), index.get(Attribute::IndexPages)).max(2.0);
        if rows / ranges > leaf_rows {
            // Later leaves come back to the pages of earlier ones. The pages are taken to stay at the
            // place between the fewest and the most possible where those of one leaf are.
            let bounds = |rows| [adjacent_pages(table, rows), scattered_pages(table, rows)];
            let [[fewest, most], [all_fewest, all_most]] = [leaf_rows, rows / ranges].map(bounds);
            let sampled = sampled_pages(leaf_rows, index.get(Attribute::NewPageShare));
            let place = ratio((sampled / fewest).ln(), (most / fewest).ln()).clamp(0.0, 1.0);
            return (ranges * all_fewest.powf(1.0 - place) * all_most.powf(place)).min(scattered);
        }
        let weight = (rows / ranges).log(leaf_rows).clamp(0.0, 1.0);
        let share = index.get(Attribute::NewPageShare).powf(weight)
            * index.get(Attribute::PageChangeShare).powf(1.0 - weight);
        return (ranges * sampled_pages(rows / ranges, share)).min(scattered);
    }
    blend_by_correlation(
        index,
        (ranges * adjacent_pages(table, rows / ranges)).min(scattered),
        scattered,
    )
}

/// Returns the pages of `rows` rows, of which `share` of those after the first are on another.
fn sampled_pages(rows: f64, share: f64) -> f64 {
    rows.min(1.0 + (rows - 1.0).max(0.0) * share)
}

/// Returns how many pages hold `rows` rows that are next to each other in the table.
fn adjacent_pages(table: &Node, rows: f64) -> f64 {
    sampled_pages(
        rows,
        ratio(table.get(Attribute::TablePages), table.get(Attribute::TableRows)).min(1.0),
    )
}

/// Returns how many pages hold `rows` rows that are drawn from the table at random.
pub(super) fn scattered_pages(table: &Node, rows: f64) -> f64 {
    drawn_pages(table.get(Attribute::TablePages), table.get(Attribute::TableRows), rows)
}

/// Returns the same for a scan that is confined to a region of its table, and `rows` for any other.
fn region_pages(index: &Node, rows: f64) -> f64 {
    let all_rows = index.inferences.get(Inference::RegionRows);
    match index.inferences.get(Inference::RegionPages) {
        0.0 => rows,
        // The region may have more rows than when it was last counted.
        pages => drawn_pages(pages, all_rows, rows) * ratio(rows, all_rows).max(1.0),
    }
}

/// Returns how many of `pages` pages with `all_rows` rows hold `rows` of them that are drawn at random.
fn drawn_pages(pages: f64, all_rows: f64, rows: f64) -> f64 {
    let (pages, all_rows) = (pages.max(1.0), all_rows.max(rows));
    let missed = (1.0 - ratio(rows, all_rows)).powf((all_rows / pages).max(1.0));
    (pages * (1.0 - missed)).max(rows.min(1.0)).min(rows)
}

/// Interpolates between the page counts for a perfectly ordered table and for a random one by the
/// squared correlation, as `cost_index` does.
pub(super) fn blend_by_correlation(index: &Node, ordered: f64, scattered: f64) -> f64 {
    let weight = index.get(Attribute::IndexCorrelation).min(1.0).powi(2);
    weight * ordered + (1.0 - weight) * scattered
}
