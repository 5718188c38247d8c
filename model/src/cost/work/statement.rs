//! Counts the work that belongs to a statement as a whole: start-up, output, JIT and parallel workers.

use super::Term;
use super::counter::WorkCounter;
use crate::cost::NodeContext;
use crate::plan::{Attribute, Operator};

/// Waiting for this many workers to exit costs the leader as much as launching one. Guessed.
const WORKER_EXITS_PER_LAUNCH: f64 = 10.0;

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
            self.fill_table(ctx);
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
}
