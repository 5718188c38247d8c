//! One operator in its plan, with the quantities that both features and work terms need.

use crate::flow::Flow;
use crate::plan::{Attribute, Node, Operator, PlanTree, Slot, Step};
use crate::stats::ratio;

/// What a row costs in memory beyond its columns: the tuple header and the allocator's.
const ROW_OVERHEAD_BYTES: f64 = 40.0;

#[derive(Clone, Copy)]
pub struct NodeContext<'a> {
    pub tree: &'a PlanTree<'a>,
    pub flows: &'a [Flow],
    pub at: usize,
}

impl<'a> NodeContext<'a> {
    pub fn all(tree: &'a PlanTree<'a>, flows: &'a [Flow]) -> impl Iterator<Item = Self> {
        tree.positions().map(move |at| Self { tree, flows, at })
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

    pub fn flow(self) -> Flow {
        self.flows[self.at]
    }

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

    /// Rows from the outer side or from all members; for a scan, the rows that it fetches.
    pub fn input_rows(self) -> f64 {
        let inner = self.tree.inner(self.at).filter(|_| self.operator().has_inner_side());
        let mut inputs = self.tree.inputs(self.at).filter(|&at| Some(at) != inner).peekable();
        if inputs.peek().is_none() || self.operator() == Operator::BitmapHeapScan {
            return self.flow().examined;
        }
        inputs.map(|at| self.flows[at].rows).sum()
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

    /// Rows that the node's filter is evaluated for.
    pub fn filtered_rows(self) -> f64 {
        match self.operator() {
            Operator::NestedLoop => self.inner_rows(),
            _ => self.flow().examined,
        }
    }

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

    /// A function's rows are stored, and made again only when its arguments have changed.
    pub fn function_calls(self) -> f64 {
        let flow = self.flow();
        if self.node().has(Attribute::VaryingArguments) {
            flow.loops
        } else {
            flow.processes.min(flow.loops)
        }
    }

    /// How many steps of each kind the node evaluates in all.
    pub fn steps(self) -> [f64; Step::COUNT] {
        let (mut totals, mut rows) = ([0.0; Step::COUNT], [None; Slot::COUNT]);
        for (slot, step, per_row) in self.node().expression_work() {
            totals[step as usize] +=
                per_row * *rows[slot as usize].get_or_insert_with(|| self.slot_rows(slot));
        }
        totals
    }

    /// Input rows of one process's pass, for a node that collects its input.
    pub fn rows_per_fill(self) -> f64 {
        self.outer().map_or(0.0, |input| ratio(input.flow().rows, input.flow().loops.max(1.0)))
    }

    /// The rows that a Sort keeps, when a Limit above bounds it.
    pub fn sort_bound(self) -> Option<f64> {
        use Operator::*;
        let passes_bound = |ctx: &Self| {
            matches!(
                ctx.operator(),
                Result | SubqueryScan | Append | MergeAppend | Gather | GatherMerge
            )
        };
        let limit = std::iter::successors(self.parent(), |ctx| ctx.parent())
            .take(4)
            .find(|ctx| !passes_bound(ctx))
            .filter(|ctx| ctx.operator() == Limit && ctx.node().has(Attribute::LimitRows))?;
        let bound = limit.get(Attribute::LimitRows) + limit.get(Attribute::OffsetRows);
        (self.operator() == Sort && 2.0 * bound < self.rows_per_fill()).then_some(bound)
    }

    /// The bytes that the node would hold at once if it never spilled.
    pub fn working_bytes(self) -> f64 {
        use Operator::*;
        let flow = self.flow();
        let row_bytes = self.get(Attribute::Width) + ROW_OVERHEAD_BYTES;
        match self.operator() {
            HashJoin => self.inner().map_or(0.0, Self::hash_table_bytes),
            Hash => self.hash_table_bytes(),
            Sort => self.sort_bound().unwrap_or(self.rows_per_fill()) * (row_bytes + 24.0),
            Materialize => self.rows_per_fill() * row_bytes,
            Memoize => self.input_rows() * (row_bytes + 64.0) / flow.processes.max(1.0),
            HashAggregate | MixedAggregate | HashSetOp => {
                let state_bytes = 16.0 * self.get(Attribute::PlainAggregates)
                    + 256.0
                        * (self.get(Attribute::NumericAggregates)
                            + self.get(Attribute::OtherAggregates));
                ratio(self.groups(), flow.loops.max(1.0)) * (row_bytes + 32.0 + state_bytes)
            }
            FunctionScan | TableFunctionScan | CteScan => {
                ratio(flow.examined, flow.loops.max(1.0)) * row_bytes
            }
            _ => 0.0,
        }
    }

    /// Groups formed, including those that the parent never asks for.
    pub fn groups(self) -> f64 {
        let flow = self.flow();
        if self.operator().blocks() && flow.share > 0.0 {
            (flow.examined / flow.share).min(self.input_rows().max(flow.examined))
        } else {
            flow.examined
        }
    }

    fn hash_table_bytes(self) -> f64 {
        let flow = self.flow();
        ratio(flow.rows, flow.runs.max(1.0)) * (self.get(Attribute::Width) + ROW_OVERHEAD_BYTES)
    }

    /// Working bytes over the memory limit: above 1, the node spills.
    pub fn memory_load(self) -> f64 {
        let holder = if self.operator() == Operator::HashJoin { self.inner() } else { Some(self) };
        let limit = holder.map_or(0.0, |holder| {
            let pooled =
                holder.operator() == Operator::Hash && holder.node().has(Attribute::ParallelAware);
            holder.get(Attribute::MemoryLimitBytes)
                * if pooled { holder.flow().processes } else { 1.0 }
        });
        ratio(self.working_bytes(), limit)
    }

    /// The planner's cost of the node without its children, over all loops.
    pub fn own_cost(self) -> f64 {
        let cost = |ctx: Self| ctx.get(Attribute::TotalCost) * ctx.flow().loops * ctx.flow().share;
        let children: f64 = self.tree.children(self.at).iter().map(|&at| cost(self.to(at))).sum();
        (cost(self) - children).max(0.0)
    }

    /// Whether the statement's expressions are compiled.
    pub fn is_compiled(self) -> bool {
        let pseudo = self.tree.plan.nodes.iter().rev().take_while(|node| node.operator.is_pseudo());
        pseudo.into_iter().any(|node| node.operator == Operator::Jit)
    }
}
