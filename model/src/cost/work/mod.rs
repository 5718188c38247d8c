//! Work terms: what an operator does, counted in units that each have a roughly fixed price.
//!
//! Their priced sum is a scaling function that grows as the operator's algorithm does.

mod access;
mod buffering;
mod fit;
mod statement;
mod term;

use serde::{Deserialize, Serialize};

pub use fit::{Evidence, fit_prices};
pub use term::{Term, Unit};

use super::NodeContext;
use crate::error::{Result, intact};
use crate::plan::{Attribute, Operator, Step};
use crate::sample::Resource;
use crate::stats::{MAX_VALUE, bounded};

/// How much of each unit of work an operator does, for one resource.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Work(Vec<(Unit, f32)>);

impl Work {
    pub fn amounts(&self) -> impl Iterator<Item = (Unit, f64)> {
        self.0.iter().map(|&(unit, amount)| (unit, f64::from(amount)))
    }

    /// Amounts are in the order of [`Resource::ALL`].
    pub fn of(ctx: NodeContext) -> [Self; Resource::COUNT] {
        let mut tally = Tally([24, 6].map(|usual| Work(Vec::with_capacity(usual))));
        if ctx.flow().loops > 0.0 {
            tally.count(ctx);
        }
        tally.0
    }
}

/// The price of each unit of work, in milliseconds or pages.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prices(Vec<f32>);

impl Prices {
    pub fn nominal() -> Self {
        let mut prices = vec![0.0; Unit::COUNT];
        for &step in Step::ALL {
            prices[Unit::from(step).index()] = step.nominal_ms() as f32;
        }
        for &term in Term::ALL {
            prices[Unit::from(term).index()] = term.nominal() as f32;
        }
        Self(prices)
    }

    /// A unit that is newer than these prices is free, as it was when they were fitted.
    pub fn of(&self, unit: Unit) -> f64 {
        self.0.get(unit.index()).map_or(0.0, |&price| f64::from(price))
    }

    #[must_use]
    pub fn times(&self, factor: f64) -> Self {
        Self(self.0.iter().map(|price| price * factor as f32).collect())
    }

    /// Each price changed by the factor that it has changed by from `before` to `after`.
    #[must_use]
    pub fn moved(&self, before: &Self, after: &Self) -> Self {
        let price = |at: usize| {
            let [own, before, after] =
                [self, before, after].map(|prices| prices.of(Unit(at as u8)));
            bounded(if before > 0.0 { own * after / before } else { after }) as f32
        };
        Self((0..Unit::COUNT).map(price).collect())
    }

    pub fn total(&self, work: &Work) -> f64 {
        work.amounts().map(|(unit, amount)| amount * self.of(unit)).sum()
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let in_range = |price: &f32| (0.0..=MAX_VALUE as f32).contains(price);
        intact(self.0.iter().all(in_range), "a price is out of range")
    }
}

struct Tally([Work; Resource::COUNT]);

impl Tally {
    fn add(&mut self, term: Term, amount: f64) {
        self.add_unit(term.resource(), term.into(), amount);
    }

    fn add_unit(&mut self, resource: Resource, unit: Unit, amount: f64) {
        let amount = bounded(amount) as f32;
        if amount > 0.0 {
            let Work(amounts) = &mut self.0[resource as usize];
            match amounts.iter_mut().find(|(known, _)| *known == unit) {
                Some((_, total)) => *total += amount,
                None => amounts.push((unit, amount)),
            }
        }
    }

    fn count(&mut self, ctx: NodeContext) {
        use Operator::*;
        let flow = ctx.flow();
        if !ctx.operator().is_pseudo() {
            self.every_node(ctx);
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
            IndexScan | IndexOnlyScan | BitmapIndexScan => self.seek(ctx),
            BitmapHeapScan => self.bitmap_heap_scan(ctx),
            BitmapAnd | BitmapOr => self.add(Term::BitmapPage, ctx.input_rows() / 8.0),
            TidScan => self.fetch(ctx, flow.examined, flow.examined),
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
                self.keys(ctx, ctx.input_rows() + ctx.inner_rows());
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

    fn every_node(&mut self, ctx: NodeContext) {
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

    fn expressions(&mut self, ctx: NodeContext) {
        let compiled = ctx.is_compiled() && !ctx.operator().is_pseudo();
        for (&step, amount) in Step::ALL.iter().zip(ctx.steps()).filter(|(_, amount)| *amount > 0.0)
        {
            match step {
                Step::Plain | Step::Fixed if compiled => self.add(Term::CompiledStep, amount),
                _ => self.add_unit(Resource::Cpu, step.into(), amount),
            }
            match step {
                Step::Opaque => self.add(Term::OpaqueRead, amount),
                // Each value takes a descent of the TOAST index, and then its own pages.
                Step::Detoast => self.add(Term::ToastRead, 3.0 * amount),
                Step::ToastPage => self.add(Term::ToastRead, amount),
                _ => {}
            }
        }
        let column = if compiled { Term::CompiledColumn } else { Term::DeformedColumn };
        self.add(column, deformed_columns(ctx));
    }

    /// Hashing the keys of `rows` rows, or testing them for equality.
    fn keys(&mut self, ctx: NodeContext, rows: f64) {
        let (numeric, text) = (ctx.get(Attribute::NumericKeys), ctx.get(Attribute::TextKeys));
        self.add(Term::FixedKey, rows * (ctx.get(Attribute::Keys) - numeric - text));
        self.add(Term::NumericKey, rows * numeric);
        self.add(Term::TextKey, rows * text);
    }
}

/// A stored tuple is taken apart from its first column up to the last one needed, by whichever
/// node first needs it. A projected row is already apart.
fn deformed_columns(ctx: NodeContext) -> f64 {
    let already = match ctx.outer().filter(|_| ctx.operator() != Operator::BitmapHeapScan) {
        Some(input) if input.node().has(Attribute::Projects) => return 0.0,
        Some(input) if input.operator().reads_table() => input.get(Attribute::InputLastColumn),
        _ => 0.0,
    };
    let for_input = (ctx.get(Attribute::InputLastColumn) - already).max(0.0);
    let for_output = (ctx.get(Attribute::OutputLastColumn) - already - for_input).max(0.0);
    for_input * ctx.input_rows() + for_output * ctx.flow().rows.min(ctx.input_rows())
}

/// From 0 for data that fits the processor's nearest caches to 1 for data that fits none.
fn coldness(bytes: f64) -> f64 {
    const WARM_BYTES: f64 = 256.0 * 1024.0;
    ((bytes / WARM_BYTES).max(1.0).log2() / 8.0).min(1.0)
}

/// At least 1, so that a term with a logarithm never vanishes.
fn log2(value: f64) -> f64 {
    value.max(2.0).log2()
}
