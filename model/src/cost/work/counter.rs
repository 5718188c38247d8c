//! Counts the work of one plan node: first what all nodes do, then what its operator does.

use super::{Term, Unit, Work};
use crate::cost::NodeContext;
use crate::plan::{Attribute, Operator, Step};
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

/// Data up to this size stays in the processor's nearest caches. Guessed.
const NEAR_CPU_CACHE_BYTES: f64 = 256.0 * 1024.0;
/// Data that is this many doublings larger than [`NEAR_CPU_CACHE_BYTES`] misses the processor's
/// caches on every access. Guessed.
const CPU_CACHE_DOUBLINGS: f64 = 8.0;

/// Accumulates one node's work for each resource. The methods for each family of operators are in
/// `access.rs`, `buffering.rs`, `statement.rs` and `writes.rs`.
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
        let column = if compiled { Term::CompiledColumn } else { Term::DeformedColumn };
        self.add(column, deformed_columns(ctx));
    }

    /// Counts hashing the keys of `rows` rows, or testing them for equality.
    pub(super) fn hash_or_match_keys(&mut self, ctx: NodeContext, rows: f64) {
        let (numeric, text) = (ctx.get(Attribute::NumericKeys), ctx.get(Attribute::TextKeys));
        self.add(Term::FixedKey, rows * (ctx.get(Attribute::Keys) - numeric - text));
        self.add(Term::NumericKey, rows * numeric);
        self.add(Term::TextKey, rows * text);
    }
}

/// Returns how many columns the node deforms over all its rows.
///
/// `slot_getsomeattrs` deforms a stored tuple from its first column up to the last one needed, and
/// the first node that needs a column pays for it. A projected row needs no deforming.
fn deformed_columns(ctx: NodeContext) -> f64 {
    let deformed_below = match ctx.outer().filter(|_| ctx.operator() != Operator::BitmapHeapScan) {
        Some(input) if input.node().has(Attribute::Projects) => return 0.0,
        Some(input) if input.operator().reads_table() => input.get(Attribute::InputLastColumn),
        _ => 0.0,
    };
    let for_input = (ctx.get(Attribute::InputLastColumn) - deformed_below).max(0.0);
    let for_output = (ctx.get(Attribute::OutputLastColumn) - deformed_below - for_input).max(0.0);
    for_input * ctx.input_rows() + for_output * ctx.flow().rows.min(ctx.input_rows())
}

/// Returns the share of random accesses to `bytes` of data that miss the processor's caches.
pub(super) fn cpu_cache_miss_share(bytes: f64) -> f64 {
    ((bytes / NEAR_CPU_CACHE_BYTES).max(1.0).log2() / CPU_CACHE_DOUBLINGS).min(1.0)
}

/// Returns the binary logarithm, but at least 1, so that a term with a logarithm never vanishes.
pub(super) fn log2_at_least_one(value: f64) -> f64 {
    value.max(2.0).log2()
}
