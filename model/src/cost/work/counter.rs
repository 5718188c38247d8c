//! Counts the work of one plan node: first what all nodes do, then what its operator does.

use super::access::has_later_terms;
use super::{Term, Unit, Work};
use crate::cost::NodeContext;
use crate::plan::{Attribute, Inference, Operator, Slot, Step};
use crate::sample::Resource;
use crate::stats::bounded;

/// Room for the distinct CPU units of most nodes, so that counting allocates once. Guessed.
const USUAL_CPU_UNITS: usize = 24;
/// Room for the distinct read units of most nodes. Guessed.
const USUAL_READ_UNITS: usize = 6;

/// Rows on each page of a bitmap that a BitmapAnd or BitmapOr combines. Guessed.
const BITMAP_ROWS_PER_PAGE: f64 = 8.0;
/// Pages read in the TOAST index to find one value. Guessed.
const TOAST_INDEX_PAGES: f64 = 3.0;

/// Accumulates one node's work for each resource. The methods for each family of operators are in
/// `access.rs`, `buffering.rs`, `caches.rs`, `statement.rs` and `writes.rs`.
pub struct WorkCounter {
    work: [Work; Resource::COUNT],
    /// Whether `work` has an amount of each unit.
    is_counted: [bool; Unit::COUNT],
}

impl WorkCounter {
    pub fn new() -> Self {
        Self {
            work: [USUAL_CPU_UNITS, USUAL_READ_UNITS].map(|units| Work(Vec::with_capacity(units))),
            is_counted: [false; Unit::COUNT],
        }
    }

    /// Returns the same as [`Work::of`], and reuses the buffers of the previous node.
    pub fn work_of(&mut self, ctx: NodeContext) -> &[Work; Resource::COUNT] {
        self.work.iter_mut().for_each(|Work(amounts)| amounts.clear());
        self.is_counted.fill(false);
        if ctx.flow().loops > 0.0 {
            self.count(ctx);
        }
        &self.work
    }

    pub(super) fn finish(self) -> [Work; Resource::COUNT] {
        self.work
    }

    /// Adds `amount` of `term`. An amount that is negative or not a number counts as zero.
    pub(super) fn add(&mut self, term: Term, amount: f64) {
        self.add_unit(term.resource(), term.into(), amount);
    }

    fn add_unit(&mut self, resource: Resource, unit: Unit, amount: f64) {
        let amount = bounded(amount) as f32;
        if amount > 0.0 {
            let Work(amounts) = &mut self.work[resource as usize];
            if !std::mem::replace(&mut self.is_counted[unit.index()], true) {
                amounts.push((unit, amount));
            } else if let Some((_, total)) = amounts.iter_mut().find(|(own, _)| *own == unit) {
                *total += amount;
            }
        }
    }

    /// Counts all the work of a node, without that of its inputs.
    fn count(&mut self, ctx: NodeContext) {
        use Operator::*;
        let flow = ctx.flow();
        if !ctx.operator().is_pseudo() {
            self.common_work(ctx);
        }
        self.expressions(ctx);
        match ctx.operator() {
            Startup => self.startup(ctx),
            Output => self.output(ctx),
            Jit => self.jit(ctx),
            Triggers => self.triggers(ctx, flow.rows),
            Insert | Update | Delete | Merge => self.modify(ctx),
            LockRows => self.lock_rows(ctx),
            Gather | GatherMerge => self.gather(ctx),
            SeqScan | SampleScan | TidRangeScan => self.full_scan(ctx),
            IndexScan | IndexOnlyScan | BitmapIndexScan => self.index_scan(ctx),
            BitmapHeapScan => self.bitmap_heap_scan(ctx),
            BitmapAnd | BitmapOr => {
                self.add(Term::BitmapPage, ctx.input_rows() / BITMAP_ROWS_PER_PAGE)
            }
            TidScan => self.heap_fetch(ctx, flow.examined, flow.examined),
            FunctionScan | TableFunctionScan => self.function_scan(ctx),
            ValuesScan | ProjectSet | ForeignScan | CustomScan => {
                self.add(Term::GeneratedRow, flow.examined);
            }
            CteScan => self.cte_scan(ctx),
            NamedTuplestoreScan | WorkTableScan => self.add(Term::ReplayedRow, flow.examined),
            NestedLoop => {
                self.add(Term::Rescan, ctx.input_rows());
                self.add(Term::Match, ctx.inner_rows());
            }
            MergeJoin => {
                self.hash_or_match_keys(ctx, ctx.input_rows() + ctx.inner_rows());
                self.add(Term::InputRow, ctx.inner_rows());
                self.add(Term::Match, flow.examined);
            }
            HashJoin => self.hash_join(ctx),
            Hash => self.hash(ctx),
            Materialize => self.materialize(ctx),
            Memoize => self.memoize(ctx),
            RecursiveUnion => self.recursive_union(ctx),
            Sort | IncrementalSort => self.sort(ctx),
            MergeAppend => self.merge(ctx, ctx.tree.inputs(ctx.at).count() as f64),
            Aggregate | GroupAggregate | HashAggregate | MixedAggregate | Group | Unique
            | SetOp | HashSetOp => self.group(ctx),
            WindowAgg => self.window(ctx),
            SubqueryScan | Limit | Result | Append => {}
        }
    }

    /// Counts what every executor node does: starting, taking rows in and passing rows on.
    fn common_work(&mut self, ctx: NodeContext) {
        let flow = ctx.flow();
        self.add(Term::FirstCall, flow.processes);
        self.add(Term::StrayRead, 1.0);
        self.add(Term::WorkerRead, flow.processes - 1.0);
        self.add(Term::Loop, flow.loops);
        if !ctx.operator().builds_bitmap() {
            self.add(Term::Row, flow.rows);
        }
        if ctx.outer().is_some() && !ctx.operator().reads_table() {
            self.add(Term::InputRow, ctx.input_rows());
        }
        if ctx.node().has(Attribute::Projects) {
            self.add(Term::Projection, flow.rows);
        }
    }

    /// Counts the evaluation of the node's expressions, and the deforming of the columns they use.
    fn expressions(&mut self, ctx: NodeContext) {
        let compiled = ctx.is_compiled() && !ctx.operator().is_pseudo();
        let steps = ctx.steps();
        for (&step, amount) in Step::ALL.iter().zip(steps).filter(|(_, amount)| *amount > 0.0) {
            match step {
                Step::Plain | Step::Fixed if compiled => self.add(Term::CompiledStep, amount),
                _ => self.add_unit(Resource::Cpu, step.into(), amount),
            }
            match step {
                Step::Opaque => self.add(Term::OpaqueRead, amount),
                Step::ToastVisit => self.add(Term::ToastVisitRead, amount),
                _ if steps[Step::ToastVisit as usize] > 0.0 => {}
                // Each value takes a descent of the TOAST index, and then its own pages.
                Step::Detoast => self.add(Term::ToastRead, TOAST_INDEX_PAGES * amount),
                Step::ToastPage => self.add(Term::ToastRead, amount),
                _ => {}
            }
        }
        self.deform(ctx, if compiled { Term::CompiledColumn } else { Term::DeformedColumn });
    }

    /// Counts the columns that the node deforms, as `column`.
    fn deform(&mut self, ctx: NodeContext, column: Term) {
        let Some([below, for_input, for_output]) =
            ctx.tree.plan.deformed_columns(ctx.at, ctx.tree.outer(ctx.at))
        else {
            return;
        };
        let (inputs, outputs) = (ctx.input_rows(), ctx.flow().rows.min(ctx.input_rows()));
        self.add(column, (for_input - below) * inputs + (for_output - for_input) * outputs);
        if has_later_terms(ctx) {
            let starts = |is_needed: bool, rows: f64| if is_needed { rows } else { 0.0 };
            self.add(
                Term::DeformedTuple,
                starts(for_input > below, inputs) + starts(for_output > for_input, outputs),
            );
            let variable = ctx.inferred(Inference::VariableInputColumns) * inputs
                + ctx.inferred(Inference::VariableOutputColumns) * outputs;
            self.add(Term::VariableColumn, variable);
        }
    }

    /// Counts testing `entries` entries of a B-tree with the scan's conditions on keys of variable length.
    /// The price of an entry has the others.
    pub(super) fn test_entries(&mut self, ctx: NodeContext, entries: f64) {
        for (slot, step, per_entry) in ctx.node().expression_work() {
            let compares =
                matches!(step, Step::NumericCompare | Step::TextCompare | Step::CollatedCompare);
            if slot == Slot::Input && compares && has_later_terms(ctx) {
                // An entry is compared with one element of an array, where a filter would try them all.
                let per_entry = per_entry.min(ctx.get(Attribute::Keys));
                self.add_unit(Resource::Cpu, step.into(), per_entry * entries);
            }
        }
    }

    /// Counts hashing the keys of `rows` rows, or testing them for equality.
    pub(super) fn hash_or_match_keys(&mut self, ctx: NodeContext, rows: f64) {
        let (numeric, text) = (ctx.get(Attribute::NumericKeys), ctx.get(Attribute::TextKeys));
        self.add(Term::FixedKey, rows * (ctx.get(Attribute::Keys) - numeric - text));
        self.add(Term::NumericKey, rows * numeric);
        self.add(Term::TextKey, rows * text);
        if has_later_terms(ctx) {
            self.add(Term::KeyByte, rows * ctx.inferred(Inference::KeyBytes));
        }
    }
}

/// Returns the binary logarithm, but at least 1, so that a term with a logarithm never vanishes.
pub(super) fn log2_at_least_one(value: f64) -> f64 {
    value.max(2.0).log2()
}
