//! The memory and the temporary files of one operator.
//!
//! The executor's data structures fix these, so they are counted from the corrected rows and not
//! learned. Sizes are those of a 64-bit server. The work terms use a coarser size of their own,
//! which stored models were fitted to.

use serde::{Deserialize, Serialize};

use super::NodeContext;
use crate::plan::{Attribute, KeyKind, Node, Operator, PAGE_BYTES, Role};
use crate::stats::{bounded, ratio};

const TUPLE_HEADER: f64 = 16.0;
/// What precedes a row's columns in a sort's or a tuple store's file, and in a hash batch's.
const FILE_HEADER: f64 = 10.0;
const BATCH_HEADER: f64 = 20.0;
/// A sort's entry for a row. Arrays double as they grow, so on average they have room for more.
const SORT_ENTRY: f64 = 24.0;
const SLACK: f64 = 1.4;
const FIRST_SORT_ENTRIES: f64 = 1024.0;
/// A sort merges one run for each of these in its memory, and at least six.
const MERGE_INPUT_BYTES: f64 = 272.0 * 1024.0;
/// A hash join takes memory for its rows, and a shared one writes them, in pieces of this size.
const CHUNK_BYTES: f64 = 32.0 * 1024.0;
const MIN_BUCKETS: f64 = 1024.0;
/// The planner's guess, for keys without statistics.
const DEFAULT_DISTINCT: f64 = 200.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Footprint {
    /// The most that is held at one time.
    pub memory_bytes: f64,
    /// Written to temporary files.
    pub temp_bytes: f64,
}

impl Footprint {
    /// Of two statements, one after the other.
    #[must_use]
    pub fn then(self, next: Self) -> Self {
        Self {
            memory_bytes: self.memory_bytes.max(next.memory_bytes),
            temp_bytes: self.temp_bytes + next.temp_bytes,
        }
    }

    fn in_memory(memory_bytes: f64) -> Self {
        Self { memory_bytes, temp_bytes: 0.0 }
    }

    fn times(self, holders: f64, fills: f64) -> Self {
        Self { memory_bytes: self.memory_bytes * holders, temp_bytes: self.temp_bytes * fills }
    }
}

#[derive(Default)]
pub struct Demand {
    pub footprint: Footprint,
    /// The part of the memory that is not the leader's own.
    pub workers_bytes: f64,
}

impl Demand {
    /// `startup` is the pseudo-operator that knows `work_mem`.
    pub fn of(ctx: NodeContext, startup: Option<&Node>) -> Self {
        let flow = ctx.flow();
        if flow.loops <= 0.0 {
            return Self::default();
        }
        let work_mem = limit(startup.map_or(0.0, |node| node.get(Attribute::MemoryLimitBytes)));
        let (own, kept) = (operator(ctx, work_mem), kept_result(ctx, work_mem));
        let footprint = Footprint {
            memory_bytes: bounded((own.memory_bytes + kept.memory_bytes) * flow.processes.max(1.0)),
            temp_bytes: bounded(own.temp_bytes + kept.temp_bytes),
        };
        let shared = ctx.operator() == Operator::Hash && ctx.node().has(Attribute::ParallelAware);
        let leader = if shared { 0.0 } else { 1.0 / flow.processes.max(1.0) };
        Self { footprint, workers_bytes: footprint.memory_bytes * (1.0 - leader) }
    }
}

/// Memory for one process, and files for all of them.
fn operator(ctx: NodeContext, work_mem: f64) -> Footprint {
    use Operator::*;
    let (flow, width) = (ctx.flow(), ctx.get(Attribute::Width));
    let fills = ctx.outer().map_or(flow.loops, |input| input.flow().loops);
    let hash_mem = limit(ctx.get(Attribute::MemoryLimitBytes));
    match ctx.operator() {
        Sort | IncrementalSort => sort(ctx, work_mem),
        Hash => HashTable::of(ctx).inner_side(ctx),
        HashJoin => ctx.inner().map_or_else(Footprint::default, |hash| {
            let bytes = ctx.input_rows() * (ctx.input_width() + BATCH_HEADER);
            let table = HashTable::of(hash);
            Footprint { memory_bytes: 0.0, temp_bytes: table.written(bytes * table.outer_share()) }
        }),
        HashAggregate | MixedAggregate => hash_aggregate(ctx, hash_mem),
        Aggregate | GroupAggregate => ordered_aggregates(ctx, work_mem),
        HashSetOp => Footprint::in_memory(ratio(ctx.groups(), flow.loops) * hash_entry(width)),
        RecursiveUnion if ctx.node().has(Attribute::Keys) => {
            Footprint::in_memory(ratio(flow.rows, flow.loops) * hash_entry(width))
        }
        Memoize => {
            let bytes = fills * hash_entry(8.0) + ctx.input_rows() * (tuple(width) + 32.0);
            Footprint::in_memory(ratio(bytes, flow.processes).min(hash_mem))
        }
        // Below a merge join it keeps only the rows of the current key.
        Materialize if ctx.parent().is_none_or(|parent| parent.operator() != MergeJoin) => {
            store(ctx.rows_per_fill(), width, work_mem).times(1.0, fills)
        }
        FunctionScan | TableFunctionScan => {
            let rows = ratio(flow.examined, flow.loops * flow.share);
            store(rows, width, work_mem).times(1.0, ctx.function_calls())
        }
        WindowAgg if ctx.node().has(Attribute::WholePartitions) => {
            let partitions = match (ctx.get(Attribute::Keys), ctx.get(Attribute::KeysDistinct)) {
                (0.0, _) => 1.0,
                (_, 0.0) => DEFAULT_DISTINCT,
                (_, known) => known,
            };
            store(ctx.rows_per_fill() / partitions, ctx.input_width(), work_mem)
                .times(1.0, fills * partitions)
        }
        BitmapHeapScan if !ctx.node().has(Attribute::ParallelAware) => {
            let pages =
                ratio(flow.examined, flow.runs * flow.share).min(ctx.get(Attribute::TablePages));
            Footprint::in_memory((80.0 * pages).min(work_mem))
        }
        _ => Footprint::default(),
    }
}

/// The rows of a CTE or of a hashed SubPlan, which are put down to its top node.
fn kept_result(ctx: NodeContext, work_mem: f64) -> Footprint {
    let (flow, width) = (ctx.flow(), ctx.get(Attribute::Width));
    let rows = ratio(flow.rows, flow.loops);
    match ctx.node().role {
        Role::Cte => store(rows, width, work_mem).times(1.0, flow.loops),
        Role::HashedSubPlan => Footprint::in_memory(rows * hash_entry(width)),
        _ => Footprint::default(),
    }
}

fn sort(ctx: NodeContext, work_mem: f64) -> Footprint {
    let (mut rows, width) = (ctx.rows_per_fill(), ctx.get(Attribute::Width));
    if let Some(bytes) = ctx.sort_bound().map(|bound| 2.0 * bound * (tuple(width) + SORT_ENTRY))
        && bytes < 2.0 * work_mem
    {
        return Footprint::in_memory(bytes.min(work_mem));
    }
    if ctx.operator() == Operator::IncrementalSort {
        let whole = ctx.outer().map_or(0.0, |input| input.get(Attribute::Rows));
        rows = rows.min(ratio(whole, ctx.get(Attribute::Groups).max(1.0)));
    }
    // A lone value of a fixed width sits in its entry.
    let is_bare = ctx.get(Attribute::Columns) == 1.0 && ctx.node().leading_key() == KeyKind::Fixed;
    let body = aligned(TUPLE_HEADER + width) + ctx.get(Attribute::RowOverheadBytes);
    sorted(rows, if is_bare { 0.0 } else { body }, width, work_mem)
        .times(1.0, ratio(ctx.input_rows(), rows))
}

/// One sort of `rows` rows, each with `body` bytes beside its entry.
fn sorted(rows: f64, body: f64, width: f64, work_mem: f64) -> Footprint {
    let runs = rows * (body + SORT_ENTRY) / work_mem;
    let passes = runs.log((work_mem / MERGE_INPUT_BYTES).max(6.0)).ceil();
    Footprint {
        memory_bytes: (rows * body + (rows * SLACK).max(FIRST_SORT_ENTRIES) * SORT_ENTRY)
            .min(work_mem),
        temp_bytes: if runs > 1.0 { passes * rows * (width + FILE_HEADER) } else { 0.0 },
    }
}

/// DISTINCT or ORDER BY inside an aggregate sorts each group.
fn ordered_aggregates(ctx: NodeContext, work_mem: f64) -> Footprint {
    let (sorts, groups) =
        (ctx.get(Attribute::SortingAggregates), ctx.groups().max(ctx.flow().loops));
    let width = ctx.input_width() / (sorts + ctx.get(Attribute::Keys)).max(1.0);
    let body = if width > 4.0 { aligned(width) + 16.0 } else { 0.0 };
    sorted(ratio(ctx.input_rows(), groups), body, width, work_mem).times(sorts, sorts * groups)
}

fn hash_aggregate(ctx: NodeContext, hash_mem: f64) -> Footprint {
    let (flow, width) = (ctx.flow(), ctx.input_width());
    let [plain, numeric, other] =
        [Attribute::PlainAggregates, Attribute::NumericAggregates, Attribute::OtherAggregates]
            .map(|attribute| ctx.get(attribute));
    let states = 40.0 * plain + 350.0 * numeric + 600.0 * other;
    let entry = hash_entry(width.min(ctx.get(Attribute::Width))) + states;
    let bytes = ratio(ctx.groups(), flow.loops) * entry;
    // The rows of the groups that found no room are written out, to at least four files. Each has a
    // buffer, which limits their number, so a large overflow is written again.
    let files = (1.5 * bytes / hash_mem).min(hash_mem / 4.0 / PAGE_BYTES).max(4.0);
    let passes = ratio(bytes, hash_mem).max(1.0).log(files).ceil();
    let overflow = (1.0 - ratio(hash_mem, bytes)).max(0.0) * f64::from(u8::from(bytes > hash_mem));
    Footprint {
        memory_bytes: bytes.min(hash_mem),
        temp_bytes: passes * overflow * ctx.input_rows() * (aligned(width) + 2.0 * BATCH_HEADER),
    }
}

/// The table of a hash join.
struct HashTable {
    bytes: f64,
    batches: f64,
    /// The processes that build one table together.
    sharers: f64,
}

impl HashTable {
    fn of(hash: NodeContext) -> Self {
        let flow = hash.flow();
        let shared = hash.node().has(Attribute::ParallelAware);
        let sharers = if shared { flow.processes.max(1.0) } else { 1.0 };
        let rows = ratio(flow.rows * sharers, flow.loops);
        let planned = hash.get(Attribute::Rows) * hash.tree.parallel_divisor(hash.at);
        let size = |rows: f64, buckets: f64| {
            rows * (16.0 + aligned(TUPLE_HEADER + hash.get(Attribute::Width)))
                + 8.0 * power_of_two(buckets.max(MIN_BUCKETS))
        };
        // The planner's rows fix the first number of batches, which can only grow.
        let most = size(rows.max(planned), rows.max(planned));
        let hash_mem = limit(hash.get(Attribute::MemoryLimitBytes));
        let batches = if most > hash_mem * sharers { power_of_two(most / hash_mem) } else { 1.0 };
        Self { bytes: size(rows, rows.max(planned)), batches, sharers }
    }

    fn inner_side(&self, hash: NodeContext) -> Footprint {
        let spilled = 1.0 - 1.0 / self.batches;
        // Each batch has a file with a buffer for either side, and a process works on one batch.
        let memory_bytes = match self.batches {
            1.0 => self.bytes / self.sharers + CHUNK_BYTES / 2.0,
            batches if self.sharers > 1.0 => {
                self.bytes / batches + batches * (CHUNK_BYTES + PAGE_BYTES)
            }
            batches => self.bytes / batches + 2.0 * batches * PAGE_BYTES + CHUNK_BYTES / 2.0,
        };
        Footprint {
            memory_bytes,
            temp_bytes: self
                .written(spilled * hash.flow().rows * (hash.get(Attribute::Width) + BATCH_HEADER)),
        }
    }

    /// Each process fills whole chunks for each batch of a shared table.
    fn written(&self, bytes: f64) -> f64 {
        let files =
            if self.sharers > 1.0 && bytes > 0.0 { self.batches * self.sharers } else { 0.0 };
        (bytes + files * CHUNK_BYTES / 2.0).max(files * CHUNK_BYTES)
    }

    /// A shared table writes even the probes of its first batch out.
    fn outer_share(&self) -> f64 {
        if self.batches > 1.0 && self.sharers > 1.0 { 1.0 } else { 1.0 - 1.0 / self.batches }
    }
}

/// A tuple store, which moves to a file as a whole.
fn store(rows: f64, width: f64, work_mem: f64) -> Footprint {
    let bytes = rows * (tuple(width) + 8.0);
    Footprint {
        memory_bytes: bytes.min(work_mem),
        temp_bytes: if bytes > work_mem { rows * (width + FILE_HEADER) } else { 0.0 },
    }
}

/// A row in an allocation of its own, which is rounded up to a power of two.
fn tuple(width: f64) -> f64 {
    let bytes = TUPLE_HEADER + width;
    12.0 + if bytes < PAGE_BYTES { power_of_two(bytes) } else { bytes }
}

/// A key, and its bucket in a table that is about two thirds full.
fn hash_entry(width: f64) -> f64 {
    36.0 + tuple(width)
}

/// A plan that does not know its limit has none.
fn limit(bytes: f64) -> f64 {
    if bytes > 0.0 { bytes } else { f64::MAX }
}

fn aligned(bytes: f64) -> f64 {
    (bytes / 8.0).ceil() * 8.0
}

fn power_of_two(at_least: f64) -> f64 {
    (at_least.min(1e18).ceil() as u64).next_power_of_two() as f64
}
