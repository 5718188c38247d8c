//! Counts the work that belongs to a statement as a whole: start-up, output, JIT, parallel workers,
//! writes and triggers.

use super::Term;
use super::counter::WorkCounter;
use crate::cost::NodeContext;
use crate::plan::{Attribute, Operator, PAGE_BYTES};

/// Waiting for this many workers to exit costs the leader as much as launching one. Guessed.
const WORKER_EXITS_PER_LAUNCH: f64 = 10.0;
/// The cost of creating a table for a statement's rows, as a multiple of [`Term::Statement`].
/// Guessed.
const CREATE_TABLE_FACTOR: f64 = 50.0;

/// What a table adds to each row. Derived from PostgreSQL's page layout: an aligned tuple header of
/// 24 bytes and a line pointer of 4.
const HEAP_TUPLE_OVERHEAD_BYTES: f64 = 28.0;
/// An update of this many rows finds room on the same page for half of its new versions. Larger
/// updates find room for fewer. Guessed.
const HALF_HOT_UPDATE_ROWS: f64 = 10.0;
/// Page visits of a HOT update: one to fetch the old version and one to update it. Any other update
/// visits one more page, for the new version. Guessed.
const HOT_UPDATE_PAGES: f64 = 2.0;
/// The passes of REFRESH CONCURRENTLY over a view's rows. Derived from `refresh_by_match_merge`:
/// ANALYZE and a search for duplicates read the new rows, and a full join reads new and old.
const REFRESH_PASSES: f64 = 4.0;

impl WorkCounter {
    /// Counts `ExecutorStart`, which initialises every node, expression and table of the plan.
    pub(super) fn startup(&mut self, ctx: NodeContext) {
        self.add(Term::Statement, 1.0);
        let (mut nodes, mut steps, mut tables) = (0.0, 0.0, 0.0);
        for node in ctx.tree.plan.nodes.iter().filter(|node| !node.operator.is_pseudo()) {
            nodes += 1.0;
            steps += node.get(Attribute::ExpressionSteps);
            tables += f64::from(u8::from(node.operator.reads_table() || node.operator.modifies()));
        }
        self.add(Term::NodeSetup, nodes);
        self.add(Term::StepSetup, steps);
        self.add(Term::TableSetup, tables);
    }

    /// Counts sending the statement's rows to the client, or writing them to a new table.
    pub(super) fn output(&mut self, ctx: NodeContext) {
        let rows = ctx.flow().rows;
        let bytes = rows * ctx.get(Attribute::Width);
        self.add(Term::FirstCall, 1.0);
        self.add(Term::StrayRead, 1.0);
        self.add(Term::Row, rows);
        // The leader waits here for its workers to exit.
        self.add(Term::WorkerLaunch, (ctx.flow().processes - 1.0) / WORKER_EXITS_PER_LAUNCH);
        if ctx.node().has(Attribute::Formats) {
            self.add(Term::FormattedRow, rows);
            self.add(Term::FormattedByte, bytes);
        } else if ctx.node().has(Attribute::StoresRows) {
            self.add(Term::Statement, CREATE_TABLE_FACTOR);
            self.add(Term::WrittenRow, rows);
            self.add(Term::WrittenByte, bytes);
            self.add(Term::ExtensionRead, bytes / PAGE_BYTES);
            if ctx.node().has(Attribute::ComparesRows) {
                self.add(Term::ComparedRow, rows);
                let pages = (bytes + rows * HEAP_TUPLE_OVERHEAD_BYTES) / PAGE_BYTES;
                self.add(Term::TableRead, REFRESH_PASSES * pages);
            }
        }
    }

    /// Counts JIT compilation. Every process compiles for itself, and a worker has to load the
    /// compiler first.
    pub(super) fn jit(&mut self, ctx: NodeContext) {
        let (mut nodes, mut steps) = (0.0, 0.0);
        for other in
            NodeContext::all(ctx.tree, ctx.flows).filter(|other| !other.operator().is_pseudo())
        {
            let processes = ctx.tree.processes(other.at).min(ctx.flow().processes);
            let own_steps = other.get(Attribute::ExpressionSteps);
            nodes += if own_steps > 0.0 { processes } else { 0.0 };
            let deformed =
                other.get(Attribute::InputLastColumn).max(other.get(Attribute::OutputLastColumn));
            steps += processes * (own_steps + deformed);
        }
        self.add(Term::CompilerStart, 1.0);
        self.add(Term::WorkerCompilerStart, ctx.flow().processes - 1.0);
        self.add(Term::CompiledNode, nodes);
        self.add(Term::EmittedStep, steps);
        self.add(Term::OptimizedStep, steps * ctx.get(Attribute::JitOptimizes));
        self.add(Term::InlinedStep, steps * ctx.get(Attribute::JitInlines));
        self.add(Term::InlinerStart, ctx.flow().processes * ctx.get(Attribute::JitInlines));
    }

    /// Counts launching parallel workers, and passing their rows to the leader.
    pub(super) fn gather(&mut self, ctx: NodeContext) {
        let flow = ctx.flow();
        let processes = ctx.outer().map_or(1.0, |input| input.flow().processes).max(1.0);
        let workers = ctx.get(Attribute::Workers);
        let queued = ctx.input_rows() * (1.0 - (1.0 - ctx.get(Attribute::LeaderIdle)) / processes);
        self.add(Term::WorkerLaunch, flow.loops * workers);
        self.add(Term::QueuedRow, queued);
        self.add(Term::QueuedByte, queued * ctx.get(Attribute::Width));
        if ctx.operator() == Operator::GatherMerge {
            self.merge(ctx, processes);
        }
    }

    /// Counts an INSERT, UPDATE, DELETE or MERGE.
    pub(super) fn modify(&mut self, ctx: NodeContext) {
        let rows = ctx.input_rows();
        let row_bytes = if ctx.node().has(Attribute::TableRows) {
            (ctx.get(Attribute::TablePages) * PAGE_BYTES / ctx.get(Attribute::TableRows))
                .min(PAGE_BYTES)
        } else {
            ctx.input_width() + HEAP_TUPLE_OVERHEAD_BYTES
        };
        let RowWrite { versions, indexed, page_visits } = RowWrite::of(ctx, rows);
        self.add(Term::Statement, 1.0);
        self.add(
            if ctx.node().has(Attribute::Unlogged) { Term::UnloggedRow } else { Term::WrittenRow },
            rows,
        );
        self.add(Term::WrittenByte, rows * versions * row_bytes);
        self.add(Term::IndexEntry, rows * indexed * ctx.get(Attribute::Indexes));
        self.add(Term::InvertedEntry, rows * indexed * ctx.get(Attribute::InvertedKeys));
        self.add(Term::WriteRead, rows * page_visits);
        self.add(Term::ExtensionRead, rows * versions * row_bytes / PAGE_BYTES);
        let levels = ctx.get(Attribute::IndexHeight) + ctx.get(Attribute::Indexes);
        self.add(Term::IndexEntryRead, rows * indexed * levels);
        self.triggers(ctx, rows);
    }

    /// Counts the triggers that fire for `rows` rows. A ModifyTable has the BEFORE triggers, and
    /// the Triggers pseudo-operator has the AFTER ones.
    pub(super) fn triggers(&mut self, ctx: NodeContext, rows: f64) {
        let (keys, calls) =
            (ctx.get(Attribute::ForeignKeyTriggers), ctx.get(Attribute::UserTriggers));
        self.add(Term::FirstCall, 1.0);
        self.add(Term::ForeignKeyCheck, rows * keys);
        self.add(Term::ForeignKeyRead, rows * keys);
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
        self.add(Term::WriteRead, ctx.input_rows());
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
    fn of(ctx: NodeContext, rows: f64) -> Self {
        match ctx.operator() {
            Operator::Delete => Self { versions: 0.0, indexed: 0.0, page_visits: 1.0 },
            Operator::Insert => Self { versions: 1.0, indexed: 1.0, page_visits: 1.0 },
            _ => {
                // An update is HOT only if no indexed column changes and its page has room.
                let not_hot = if ctx.node().has(Attribute::UpdatesIndexedColumn) {
                    1.0
                } else {
                    rows / (rows + HALF_HOT_UPDATE_ROWS)
                };
                Self { versions: 1.0, indexed: not_hot, page_visits: HOT_UPDATE_PAGES + not_hot }
            }
        }
    }
}
