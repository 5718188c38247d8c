//! One operator in its plan, with the quantities that both features and work terms need.

use super::RowSizes;
use crate::flow::Flow;
use crate::plan::{Attribute, Call, Inference, Node, Operator, PlanTree, Slot, Step};
use crate::sample::Usage;
use crate::stats::{bounded, ratio};

/// How many nodes above a Sort are searched for the Limit that bounds it. Guessed.
const MAX_NODES_TO_LIMIT: usize = 4;
/// A sort switches to a top-N heap once it has this many times the rows that are wanted. Derived
/// from `tuplesort.c`.
const TOP_N_SWITCH_FACTOR: f64 = 2.0;

/// The node at position `at` of a plan, with the row flow of all its nodes.
#[derive(Clone, Copy)]
pub struct NodeContext<'a> {
    pub tree: &'a PlanTree<'a>,
    pub flows: &'a [Flow],
    pub at: usize,
    pub row_sizes: RowSizes,
}

impl<'a> NodeContext<'a> {
    pub fn all(tree: &'a PlanTree<'a>, flows: &'a [Flow]) -> impl Iterator<Item = Self> {
        tree.positions().map(move |at| Self::of(tree, flows, at))
    }

    pub fn of(tree: &'a PlanTree<'a>, flows: &'a [Flow], at: usize) -> Self {
        Self { tree, flows, at, row_sizes: RowSizes::Executor }
    }

    pub fn node(self) -> &'a Node {
        self.tree.node(self.at)
    }

    pub fn operator(self) -> Operator {
        self.node().operator
    }

    pub fn get(self, attribute: Attribute) -> f64 {
        self.node().get(attribute)
    }

    pub fn inferred(self, inference: Inference) -> f64 {
        self.node().inferences.get(inference)
    }

    pub fn flow(self) -> Flow {
        self.flows[self.at]
    }

    /// Returns the context of another node of the same plan.
    pub fn to(self, at: usize) -> Self {
        Self { at, ..self }
    }

    pub fn parent(self) -> Option<Self> {
        self.node().parent.map(|at| self.to(at))
    }

    pub fn outer(self) -> Option<Self> {
        self.tree.outer(self.at).map(|at| self.to(at))
    }

    pub fn inner(self) -> Option<Self> {
        self.tree.inner(self.at).map(|at| self.to(at))
    }

    /// Returns the rows from the outer side or from all members. A scan's are the rows that it
    /// fetches.
    pub fn input_rows(self) -> f64 {
        let Some(outer) = self.tree.outer(self.at) else { return self.flow().examined };
        match self.operator() {
            Operator::BitmapHeapScan => self.bitmap_rows(),
            operator => {
                let inner = self.tree.inner(self.at).filter(|_| operator.has_inner_side());
                let others = self.tree.inputs(self.at).skip(1 + usize::from(inner.is_some()));
                others.fold(self.flows[outer].rows, |sum, at| sum + self.flows[at].rows)
            }
        }
    }

    pub fn inner_rows(self) -> f64 {
        self.inner().map_or(0.0, |inner| inner.flow().rows)
    }

    pub fn input_width(self) -> f64 {
        if self.operator().reads_table() {
            ratio(
                self.get(Attribute::TablePages) * crate::plan::PAGE_BYTES,
                self.get(Attribute::TableRows),
            )
            .min(crate::plan::PAGE_BYTES)
        } else {
            self.outer().unwrap_or(self).get(Attribute::Width)
        }
    }

    /// Returns the rows that the node's filter is evaluated for.
    pub fn filtered_rows(self) -> f64 {
        match self.operator() {
            Operator::NestedLoop => self.inner_rows(),
            // The test of a row on a lossy page is counted as one of the filter.
            Operator::BitmapHeapScan => self.bitmap_rows(),
            _ => self.flow().examined,
        }
    }

    /// Returns how often an expression in `slot` is evaluated in all.
    pub fn slot_rows(self, slot: Slot) -> f64 {
        match slot {
            Slot::Input if self.operator().is_seek() => self.flow().loops,
            Slot::Input if self.operator() == Operator::FunctionScan => self.function_calls(),
            Slot::Input => self.input_rows(),
            Slot::Filter => self.filtered_rows(),
            Slot::Output if self.operator() == Operator::Output => {
                self.flow().rows * self.get(Attribute::Formats)
            }
            Slot::Output => self.flow().rows,
        }
    }

    /// Lists the node's calls that are made at all, each with what it is guessed to use in all.
    pub fn calls(self) -> impl Iterator<Item = (&'a Call, Usage)> {
        self.node().calls.iter().filter_map(move |call| {
            let rows = call.slot.map_or(self.flow().loops, |slot| self.slot_rows(slot));
            let (cpu_ms, logical_reads) =
                (bounded(rows * call.cpu_ms), bounded(rows * call.logical_reads));
            (cpu_ms > 0.0).then_some((call, Usage { cpu_ms, logical_reads }))
        })
    }

    /// Returns how often a Function Scan calls its function. It stores the rows, and calls again
    /// only when the arguments have changed.
    pub fn function_calls(self) -> f64 {
        let flow = self.flow();
        if self.node().has(Attribute::VaryingArguments) {
            flow.loops
        } else {
            flow.processes.min(flow.loops)
        }
    }

    /// Returns how many steps of each kind the node evaluates in all.
    pub fn steps(self) -> [f64; Step::COUNT] {
        let (mut totals, mut rows) = ([0.0; Step::COUNT], [None; Slot::COUNT]);
        for (slot, step, per_row) in self.node().expression_work() {
            totals[step as usize] +=
                per_row * *rows[slot as usize].get_or_insert_with(|| self.slot_rows(slot));
        }
        totals
    }

    /// Returns the input rows that one process collects in one loop, as a Sort or a Materialize
    /// does.
    pub fn rows_per_fill(self) -> f64 {
        self.outer().map_or(0.0, |input| ratio(input.flow().rows, input.flow().loops.max(1.0)))
    }

    /// Returns the rows that a top-N Sort keeps, and `None` for any other node.
    pub fn sort_bound(self) -> Option<f64> {
        use Operator::*;
        let passes_bound = |ctx: &Self| {
            matches!(
                ctx.operator(),
                Result | SubqueryScan | Append | MergeAppend | Gather | GatherMerge
            ) && !ctx.node().has(Attribute::Conditions)
        };
        let limit = std::iter::successors(self.parent(), |ctx| ctx.parent())
            .take(MAX_NODES_TO_LIMIT)
            .find(|ctx| !passes_bound(ctx))
            .filter(|ctx| ctx.operator() == Limit && ctx.node().has(Attribute::LimitRows))
            .filter(|ctx| !ctx.node().inferences.has(Inference::KeepsTies))?;
        let bound = limit.get(Attribute::LimitRows) + limit.get(Attribute::OffsetRows);
        (self.operator() == Sort && TOP_N_SWITCH_FACTOR * bound < self.rows_per_fill())
            .then_some(bound)
    }

    /// Returns the groups that the node forms, including those that the parent never asks for.
    pub fn groups(self) -> f64 {
        let flow = self.flow();
        if self.operator().blocks() && flow.share > 0.0 {
            (flow.examined / flow.share).min(self.input_rows().max(flow.examined))
        } else {
            flow.examined
        }
    }

    /// Returns the planner's cost of the node without its children, over all loops.
    pub fn own_cost(self) -> f64 {
        let cost = |ctx: Self| ctx.get(Attribute::TotalCost) * ctx.flow().loops * ctx.flow().share;
        let children: f64 = self.tree.children(self.at).iter().map(|&at| cost(self.to(at))).sum();
        (cost(self) - children).max(0.0)
    }

    /// Returns whether JIT compiles the statement's expressions.
    pub fn is_compiled(self) -> bool {
        let pseudo = self.tree.plan.nodes.iter().rev().take_while(|node| node.operator.is_pseudo());
        pseudo.into_iter().any(|node| node.operator == Operator::Jit)
    }
}
