//! The work that belongs to a statement as a whole: set-up, output, JIT, workers and writes.

use super::{Tally, Term};
use crate::cost::Site;
use crate::plan::{Fact, Operator, PAGE_BYTES};

impl Tally {
    pub(super) fn startup(&mut self, site: Site) {
        self.add(Term::Statement, 1.0);
        let (mut nodes, mut steps, mut tables) = (0.0, 0.0, 0.0);
        for node in site.shape.plan.nodes.iter().filter(|node| !node.operator.is_pseudo()) {
            nodes += 1.0;
            steps += node.fact(Fact::ExpressionSteps);
            tables += f64::from(u8::from(node.operator.reads_table() || node.operator.modifies()));
        }
        self.add(Term::NodeSetup, nodes);
        self.add(Term::StepSetup, steps);
        self.add(Term::TableSetup, tables);
    }

    pub(super) fn output(&mut self, site: Site) {
        let rows = site.flow().rows;
        let bytes = rows * site.fact(Fact::Width);
        self.add(Term::FirstCall, 1.0);
        self.add(Term::StrayRead, 1.0);
        self.add(Term::Row, rows);
        // The leader waits here for its workers to leave.
        self.add(Term::WorkerLaunch, (site.flow().processes - 1.0) / 10.0);
        if site.node().has(Fact::Formats) {
            self.add(Term::FormattedRow, rows);
            self.add(Term::FormattedByte, bytes);
        } else if site.node().has(Fact::StoresRows) {
            self.add(Term::Statement, 50.0);
            self.add(Term::WrittenRow, rows);
            self.add(Term::WrittenByte, bytes);
            self.add(Term::ExtensionRead, bytes / PAGE_BYTES);
        }
    }

    /// Every process compiles for itself, and a worker has to load the compiler first.
    pub(super) fn jit(&mut self, site: Site) {
        let (mut nodes, mut steps) = (0.0, 0.0);
        for other in Site::all(site.shape, site.flows).filter(|s| !s.operator().is_pseudo()) {
            let processes = site.shape.processes(other.at).min(site.flow().processes);
            let own = other.fact(Fact::ExpressionSteps);
            nodes += if own > 0.0 { processes } else { 0.0 };
            steps += processes
                * (own + other.fact(Fact::InputLastColumn).max(other.fact(Fact::OutputLastColumn)));
        }
        self.add(Term::CompilerStart, 1.0);
        self.add(Term::WorkerCompilerStart, site.flow().processes - 1.0);
        self.add(Term::CompiledNode, nodes);
        self.add(Term::EmittedStep, steps);
        self.add(Term::OptimizedStep, steps * site.fact(Fact::JitOptimizes));
        self.add(Term::InlinedStep, steps * site.fact(Fact::JitInlines));
        self.add(Term::InlinerStart, site.flow().processes * site.fact(Fact::JitInlines));
    }

    pub(super) fn gather(&mut self, site: Site) {
        let flow = site.flow();
        let processes = site.outer().map_or(1.0, |input| input.flow().processes).max(1.0);
        let workers = site.fact(Fact::Workers);
        let queued = site.input_rows() * (1.0 - (1.0 - site.fact(Fact::LeaderIdle)) / processes);
        self.add(Term::WorkerLaunch, flow.loops * workers);
        self.add(Term::QueuedRow, queued);
        self.add(Term::QueuedByte, queued * site.fact(Fact::Width));
        if site.operator() == Operator::GatherMerge {
            self.merge(site, processes);
        }
    }

    pub(super) fn modify(&mut self, site: Site) {
        let rows = site.input_rows();
        let row_bytes = if site.node().has(Fact::TableRows) {
            (site.fact(Fact::TablePages) * PAGE_BYTES / site.fact(Fact::TableRows)).min(PAGE_BYTES)
        } else {
            site.input_width() + 28.0
        };
        // The share of rows that get a new version, and of those the share that needs new index
        // entries: an update escapes that only if no indexed column changes and its page has room.
        let (versions, indexed, page_visits) = match site.operator() {
            Operator::Delete => (0.0, 0.0, 1.0),
            Operator::Insert => (1.0, 1.0, 1.0),
            _ if site.node().has(Fact::UpdatesIndexedColumn) => (1.0, 1.0, 3.0),
            _ => {
                let crowding = rows / (rows + 10.0);
                (1.0, crowding, 2.0 + crowding)
            }
        };
        self.add(Term::Statement, 1.0);
        self.add(
            if site.node().has(Fact::Unlogged) { Term::UnloggedRow } else { Term::WrittenRow },
            rows,
        );
        self.add(Term::WrittenByte, rows * versions * row_bytes);
        self.add(Term::IndexEntry, rows * indexed * site.fact(Fact::Indexes));
        self.add(Term::WriteRead, rows * page_visits);
        self.add(Term::ExtensionRead, rows * versions * row_bytes / PAGE_BYTES);
        let levels = site.fact(Fact::IndexHeight) + site.fact(Fact::Indexes);
        self.add(Term::IndexEntryRead, rows * indexed * levels);
        self.triggers(site, rows);
    }

    /// A modifying node carries the BEFORE triggers, and the pseudo-operator the AFTER ones.
    pub(super) fn triggers(&mut self, site: Site, rows: f64) {
        let (keys, calls) = (site.fact(Fact::ForeignKeyTriggers), site.fact(Fact::UserTriggers));
        self.add(Term::FirstCall, 1.0);
        self.add(Term::ForeignKeyCheck, rows * keys);
        self.add(Term::ForeignKeyRead, rows * keys);
        self.add(Term::TriggerCall, rows * calls);
        self.add(Term::TriggerRead, rows * calls);
    }

    pub(super) fn lock_rows(&mut self, site: Site) {
        self.add(Term::UnloggedRow, site.input_rows());
        self.add(Term::WriteRead, site.input_rows());
    }
}
