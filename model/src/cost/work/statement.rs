//! The work that belongs to a statement as a whole: set-up, output, JIT, workers and writes.

use super::{Tally, Term};
use crate::cost::NodeContext;
use crate::plan::{Attribute, Operator, PAGE_BYTES};

impl Tally {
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

    pub(super) fn output(&mut self, ctx: NodeContext) {
        let rows = ctx.flow().rows;
        let bytes = rows * ctx.get(Attribute::Width);
        self.add(Term::FirstCall, 1.0);
        self.add(Term::StrayRead, 1.0);
        self.add(Term::Row, rows);
        // The leader waits here for its workers to leave.
        self.add(Term::WorkerLaunch, (ctx.flow().processes - 1.0) / 10.0);
        if ctx.node().has(Attribute::Formats) {
            self.add(Term::FormattedRow, rows);
            self.add(Term::FormattedByte, bytes);
        } else if ctx.node().has(Attribute::StoresRows) {
            self.add(Term::Statement, 50.0);
            self.add(Term::WrittenRow, rows);
            self.add(Term::WrittenByte, bytes);
            self.add(Term::ExtensionRead, bytes / PAGE_BYTES);
        }
    }

    /// Every process compiles for itself, and a worker has to load the compiler first.
    pub(super) fn jit(&mut self, ctx: NodeContext) {
        let (mut nodes, mut steps) = (0.0, 0.0);
        for other in NodeContext::all(ctx.tree, ctx.flows).filter(|s| !s.operator().is_pseudo()) {
            let processes = ctx.tree.processes(other.at).min(ctx.flow().processes);
            let own = other.get(Attribute::ExpressionSteps);
            nodes += if own > 0.0 { processes } else { 0.0 };
            steps += processes
                * (own
                    + other
                        .get(Attribute::InputLastColumn)
                        .max(other.get(Attribute::OutputLastColumn)));
        }
        self.add(Term::CompilerStart, 1.0);
        self.add(Term::WorkerCompilerStart, ctx.flow().processes - 1.0);
        self.add(Term::CompiledNode, nodes);
        self.add(Term::EmittedStep, steps);
        self.add(Term::OptimizedStep, steps * ctx.get(Attribute::JitOptimizes));
        self.add(Term::InlinedStep, steps * ctx.get(Attribute::JitInlines));
        self.add(Term::InlinerStart, ctx.flow().processes * ctx.get(Attribute::JitInlines));
    }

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

    pub(super) fn modify(&mut self, ctx: NodeContext) {
        let rows = ctx.input_rows();
        let row_bytes = if ctx.node().has(Attribute::TableRows) {
            (ctx.get(Attribute::TablePages) * PAGE_BYTES / ctx.get(Attribute::TableRows))
                .min(PAGE_BYTES)
        } else {
            ctx.input_width() + 28.0
        };
        // The share of rows that get a new version, and of those the share that needs new index
        // entries: an update escapes that only if no indexed column changes and its page has room.
        let (versions, indexed, page_visits) = match ctx.operator() {
            Operator::Delete => (0.0, 0.0, 1.0),
            Operator::Insert => (1.0, 1.0, 1.0),
            _ if ctx.node().has(Attribute::UpdatesIndexedColumn) => (1.0, 1.0, 3.0),
            _ => {
                let crowding = rows / (rows + 10.0);
                (1.0, crowding, 2.0 + crowding)
            }
        };
        self.add(Term::Statement, 1.0);
        self.add(
            if ctx.node().has(Attribute::Unlogged) { Term::UnloggedRow } else { Term::WrittenRow },
            rows,
        );
        self.add(Term::WrittenByte, rows * versions * row_bytes);
        self.add(Term::IndexEntry, rows * indexed * ctx.get(Attribute::Indexes));
        self.add(Term::WriteRead, rows * page_visits);
        self.add(Term::ExtensionRead, rows * versions * row_bytes / PAGE_BYTES);
        let levels = ctx.get(Attribute::IndexHeight) + ctx.get(Attribute::Indexes);
        self.add(Term::IndexEntryRead, rows * indexed * levels);
        self.triggers(ctx, rows);
    }

    /// A modifying node carries the BEFORE triggers, and the pseudo-operator the AFTER ones.
    pub(super) fn triggers(&mut self, ctx: NodeContext, rows: f64) {
        let (keys, calls) =
            (ctx.get(Attribute::ForeignKeyTriggers), ctx.get(Attribute::UserTriggers));
        self.add(Term::FirstCall, 1.0);
        self.add(Term::ForeignKeyCheck, rows * keys);
        self.add(Term::ForeignKeyRead, rows * keys);
        self.add(Term::TriggerCall, rows * calls);
        self.add(Term::TriggerRead, rows * calls);
    }

    pub(super) fn lock_rows(&mut self, ctx: NodeContext) {
        self.add(Term::UnloggedRow, ctx.input_rows());
        self.add(Term::WriteRead, ctx.input_rows());
    }
}
