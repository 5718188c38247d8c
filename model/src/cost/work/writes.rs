//! Counts the work of writing rows, and of the triggers that it fires.

use super::Term;
use super::access::{blend_by_correlation, has_later_terms};
use super::counter::WorkCounter;
use crate::cost::NodeContext;
use crate::plan::{Attribute, Inference, Operator, PAGE_BYTES};
use crate::stats::ratio;

/// The cost of creating a table for a statement's rows, as a multiple of [`Term::Statement`].
/// Guessed.
const CREATE_TABLE_FACTOR: f64 = 50.0;

/// What a table adds to each row. Derived from PostgreSQL's page layout: an aligned tuple header of
/// 24 bytes and a line pointer of 4.
const HEAP_TUPLE_OVERHEAD_BYTES: f64 = 28.0;
/// Where the table's past updates are unknown, as in format 1, an update of this many rows finds room on the same
/// page for half of its new versions. Larger updates find room for fewer. Guessed.
const HALF_HOT_UPDATE_ROWS: f64 = 10.0;
/// Page visits of a HOT update: one to fetch the old version and one to update it. Any other update
/// visits one more page, for the new version. Guessed.
const HOT_UPDATE_PAGES: f64 = 2.0;
/// The passes of REFRESH CONCURRENTLY over a view's rows. Derived from `refresh_by_match_merge`:
/// ANALYZE and a search for duplicates read the new rows, and a full join reads new and old.
const REFRESH_PASSES: f64 = 4.0;
/// Creating a TOAST table and its index reads this many times what creating the table does. Measured.
const NEW_TOAST_TABLE_FACTOR: f64 = 1.7;
/// The checks of one row that count as the first of their key. A cascade makes many of one key. Guessed.
const MAX_FIRST_CHECKS: f64 = 8.0;
/// Derived from `EXTERN_TUPLES_PER_PAGE`.
const CHUNKS_PER_PAGE: f64 = 4.0;
/// The pages of a TOAST index that a search or an insertion visits. Guessed.
const TOAST_INDEX_LEVELS: f64 = 2.0;

impl WorkCounter {
    /// Counts creating a table for the statement's rows, and writing them to it.
    pub(super) fn fill_table(&mut self, ctx: NodeContext) {
        let rows = ctx.flow().rows;
        let bytes = rows * ctx.get(Attribute::Width);
        let pages = (bytes + rows * HEAP_TUPLE_OVERHEAD_BYTES) / PAGE_BYTES;
        let tables = 1.0 + NEW_TOAST_TABLE_FACTOR * ctx.inferred(Inference::HasLongColumns);
        self.add(Term::WrittenRow, rows);
        self.add(Term::WrittenByte, bytes);
        if has_later_terms(ctx) {
            self.add(Term::Statement, CREATE_TABLE_FACTOR * tables);
            self.add(Term::NewTableRead, tables);
            self.add(Term::BulkRead, pages);
            self.toasted_values(ctx, rows);
        } else {
            self.add(Term::Statement, CREATE_TABLE_FACTOR);
            self.add(Term::ExtensionRead, bytes / PAGE_BYTES);
        }
        if ctx.node().has(Attribute::ComparesRows) {
            self.add(Term::ComparedRow, rows);
            self.add(Term::TableRead, REFRESH_PASSES * pages);
        }
    }

    /// Counts writing or deleting the values that `rows` rows have in a TOAST table.
    fn toasted_values(&mut self, ctx: NodeContext, rows: f64) {
        let share = ctx.inferred(Inference::ToastedShare).min(1.0);
        // A few rows most likely have none of a few large values.
        let values = rows * share * (1.0 - (1.0 - share).powf(rows));
        let pages = values * ctx.inferred(Inference::ToastedPages);
        let chunks = CHUNKS_PER_PAGE * pages;
        self.add(Term::ChunkRead, values * TOAST_INDEX_LEVELS + pages + chunks);
        if ctx.operator() == Operator::Delete {
            self.add(Term::DeletedChunk, chunks);
        } else {
            self.add(Term::WrittenChunk, chunks);
            self.add(Term::ChunkRead, chunks * TOAST_INDEX_LEVELS);
        }
    }

    /// Counts an INSERT, UPDATE, DELETE or MERGE.
    pub(super) fn modify(&mut self, ctx: NodeContext) {
        use Inference::*;
        let rows = ctx.input_rows();
        self.add(Term::Statement, 1.0);
        let [inserted, updated, deleted, skipped] =
            [InsertedShare, UpdatedShare, DeletedShare, SkippedShare].map(|own| ctx.inferred(own));
        let indexed_rows = if inserted + updated + deleted + skipped > 0.0 && has_later_terms(ctx) {
            // The pages of an update include that fetch.
            self.add(Term::WriteRead, rows * (ctx.inferred(FetchedShare) - updated).max(0.0));
            self.add(Term::Row, rows * skipped);
            self.write_rows(ctx, Operator::Insert, rows * inserted)
                + self.write_rows(ctx, Operator::Update, rows * updated)
                + self.write_rows(ctx, Operator::Delete, rows * deleted)
        } else {
            // A MERGE whose actions are unknown, as in a sample of format 1, counts as an UPDATE.
            self.write_rows(ctx, ctx.operator(), rows)
        };
        if has_later_terms(ctx) {
            self.add(Term::FirstEntry, indexed_rows.min(1.0) * ctx.get(Attribute::Indexes));
            self.toasted_values(ctx, rows * (1.0 - skipped));
            let searches = rows * ctx.inferred(ChecksConflicts);
            let levels = ratio(index_levels(ctx), ctx.get(Attribute::Indexes));
            self.add(Term::IndexEntry, searches);
            self.add(Term::IndexEntryRead, searches * levels);
            // One page visit finds the conflicting row or confirms the new one. DO UPDATE also locks the row.
            self.add(Term::WriteRead, searches * (1.0 + ctx.inferred(FetchedShare)));
        }
        self.triggers(ctx, rows);
    }

    /// Counts `command` on `rows` rows of the table and its indexes. Returns how many get new index entries.
    fn write_rows(&mut self, ctx: NodeContext, command: Operator, rows: f64) -> f64 {
        let row_bytes = if ctx.node().has(Attribute::TableRows) {
            (ctx.get(Attribute::TablePages) * PAGE_BYTES / ctx.get(Attribute::TableRows))
                .min(PAGE_BYTES)
        } else {
            ctx.input_width() + HEAP_TUPLE_OVERHEAD_BYTES
        };
        let RowWrite { versions, indexed, page_visits } = RowWrite::of(ctx, command, rows);
        self.add(
            if ctx.node().has(Attribute::Unlogged) { Term::UnloggedRow } else { Term::WrittenRow },
            rows,
        );
        self.add(Term::WrittenByte, rows * versions * row_bytes);
        self.add(Term::IndexEntry, rows * indexed * ctx.get(Attribute::Indexes));
        self.add(Term::InvertedEntry, rows * indexed * ctx.get(Attribute::InvertedKeys));
        self.add(Term::WriteRead, rows * page_visits);
        if has_later_terms(ctx) && command != Operator::Insert {
            self.old_rows(ctx, rows, indexed);
        }
        self.add(Term::ExtensionRead, rows * versions * row_bytes / PAGE_BYTES);
        let skips = command == Operator::Insert && has_later_terms(ctx);
        let skipped_levels = if skips { ctx.inferred(Inference::SkippedLevels) } else { 0.0 };
        self.add(Term::IndexEntryRead, rows * indexed * (index_levels(ctx) - skipped_levels));
        rows * indexed
    }

    /// Counts the further pages that are read for the old versions of `rows` rows, of which the share
    /// `indexed` gets new index entries.
    fn old_rows(&mut self, ctx: NodeContext, rows: f64, indexed: f64) {
        // A unique index fetches the old version, to see that it is no duplicate of the new one.
        let fetches =
            ctx.inferred(Inference::Refetches) + indexed * ctx.inferred(Inference::UniqueIndexes);
        self.add(Term::WriteRead, rows * fetches);
        // The first write to an all-visible page clears its bit in the visibility map.
        let pages = ratio(rows * one_row_share(ctx), written_share(ctx, rows));
        self.add(Term::WriteRead, pages.min(rows) * ctx.get(Attribute::AllVisibleShare));
    }

    /// Counts the triggers that fire for `rows` rows. A ModifyTable has the BEFORE triggers, and
    /// the Triggers pseudo-operator has the AFTER ones.
    pub(super) fn triggers(&mut self, ctx: NodeContext, rows: f64) {
        let (keys, calls) =
            (ctx.get(Attribute::ForeignKeyTriggers), ctx.get(Attribute::UserTriggers));
        self.add(Term::FirstCall, 1.0);
        if has_later_terms(ctx) {
            self.add(Term::FirstCheck, rows.min(1.0) * keys.min(MAX_FIRST_CHECKS));
        }
        self.add(Term::ForeignKeyCheck, rows * keys);
        self.add(Term::ForeignKeyRead, rows * (keys - ctx.inferred(Inference::ScanningChecks)));
        self.add(Term::CascadedRow, rows * ctx.get(Attribute::CascadedRows));
        self.add(Term::CascadedRead, rows * ctx.get(Attribute::CascadedRows));
        self.add(Term::ReferrerRow, rows * ctx.get(Attribute::ReferrerRows));
        self.add(Term::ScannedPage, rows * ctx.get(Attribute::ReferrerPages));
        self.add(Term::TableRead, rows * ctx.get(Attribute::ReferrerPages));
        // Only a sample of format 1 does not name the functions of its triggers.
        if ctx.node().calls.is_empty() {
            self.add(Term::TriggerCall, rows * calls);
            self.add(Term::TriggerRead, rows * calls);
        }
    }

    pub(super) fn lock_rows(&mut self, ctx: NodeContext) {
        self.add(Term::UnloggedRow, ctx.input_rows());
        // A lock leaves its page all-visible, so each row on such a page reads the visibility map.
        let table = ctx.tree.below(ctx.at, Operator::reads_table).filter(|_| has_later_terms(ctx));
        let visible = table.map_or(0.0, |own| own.get(Attribute::AllVisibleShare));
        self.add(Term::WriteRead, ctx.input_rows() * (1.0 + visible));
    }
}

/// What a ModifyTable does for an average row.
struct RowWrite {
    /// The share of the rows that get a new version.
    versions: f64,
    /// The share of the rows that get new index entries.
    indexed: f64,
    page_visits: f64,
}

impl RowWrite {
    fn of(ctx: NodeContext, command: Operator, rows: f64) -> Self {
        match command {
            Operator::Delete => Self { versions: 0.0, indexed: 0.0, page_visits: 1.0 },
            Operator::Insert => Self { versions: 1.0, indexed: 1.0, page_visits: 1.0 },
            _ => {
                // An update is HOT only if no indexed column changes and its page has room.
                let not_hot = if ctx.node().has(Attribute::UpdatesIndexedColumn) {
                    1.0
                } else {
                    1.0 - fitting_share(ctx, rows)
                };
                Self { versions: 1.0, indexed: not_hot, page_visits: HOT_UPDATE_PAGES + not_hot }
            }
        }
    }
}

/// Returns the levels of all the table's indexes together.
fn index_levels(ctx: NodeContext) -> f64 {
    ctx.get(Attribute::IndexHeight) + ctx.get(Attribute::Indexes)
}

/// Returns the share of `rows` updated rows whose new version fits on the old one's page, in the room that
/// `fillfactor` or an earlier update has left. The last page is taken to have room for all.
fn fitting_share(ctx: NodeContext, rows: f64) -> f64 {
    let [spare, roomy] =
        [Inference::SpareShare, Inference::RoomyPageShare].map(|own| ctx.inferred(own));
    if roomy == 0.0 || !has_later_terms(ctx) || !ctx.node().has(Attribute::TableRows) {
        return HALF_HOT_UPDATE_ROWS / (rows + HALF_HOT_UPDATE_ROWS);
    }
    let room = ratio(spare, 1.0 - spare) + roomy * one_row_share(ctx);
    let of_full_pages = ratio(room, written_share(ctx, rows.max(1.0))).min(1.0);
    let last_page = ctx.get(Attribute::TablePages).max(1.0).recip();
    last_page + (1.0 - last_page) * of_full_pages
}

/// Returns the share of a page's rows that are among the `rows` written ones, on a page that has any.
fn written_share(ctx: NodeContext, rows: f64) -> f64 {
    let all_rows = ratio(rows, ctx.get(Attribute::TableRows));
    let one_row = one_row_share(ctx);
    let (scattered, together) = (all_rows.max(one_row).min(1.0), (rows * one_row).min(1.0));
    let finds_rows = |scan: &NodeContext| {
        scan.operator().is_seek() && scan.node().relation == ctx.node().relation
    };
    let index = NodeContext::all(ctx.tree, ctx.flows).find(finds_rows);
    index.map_or(scattered, |own| blend_by_correlation(own.node(), together, scattered))
}

/// Returns the share of a page that one row takes.
fn one_row_share(ctx: NodeContext) -> f64 {
    ratio(ctx.get(Attribute::TablePages), ctx.get(Attribute::TableRows))
}
