//! The memory and the temporary files of one operator.
//!
//! The executor's data structures fix these, so they are counted from the corrected rows and are
//! not learned. The size of one row comes from `row_size`.

use serde::{Deserialize, Serialize};

use super::NodeContext;
use super::row_size::{
    POINTER_BYTES, SORT_ENTRY_BYTES, aligned, allocated_tuple_bytes, hash_entry_bytes,
    hash_join_tuple_bytes, power_of_two, tuplestore_row_bytes,
};
use crate::plan::{Attribute, Node, Operator, PAGE_BYTES, Role};
use crate::stats::{bounded, ratio};

/// What precedes a row's columns in the file of a sort or a tuple store. Derived from
/// `writetup_heap`.
const FILE_ROW_HEADER_BYTES: f64 = 10.0;
/// What precedes them in a hash join's batch file. Derived from `ExecHashJoinSaveTuple`.
const BATCH_ROW_HEADER_BYTES: f64 = 20.0;
/// What a hash aggregate writes for a spilled row besides its columns. Guessed.
const SPILLED_GROUP_ROW_BYTES: f64 = 40.0;

/// A sort's array doubles as it grows, so it has room for this many times its rows. Derived as
/// about the geometric mean of 1 and 2.
const SORT_ARRAY_SLACK_FACTOR: f64 = 1.4;
/// Derived from `INITIAL_MEMTUPSIZE`.
const INITIAL_SORT_ENTRIES: f64 = 1024.0;
/// A top-N sort collects this many times its bound before it makes a heap. Derived from
/// `tuplesort.c`.
const TOP_N_ROWS_FACTOR: f64 = 2.0;
/// A sort merges one run for each of these in its memory, and at least `MIN_MERGE_ORDER`. Both are
/// derived from `tuplesort_merge_order`.
const MERGE_INPUT_BYTES: f64 = 272.0 * 1024.0;
const MIN_MERGE_ORDER: f64 = 6.0;
/// An aggregate's sort keeps a value of up to this width in its `SortTuple`, and allocates any
/// other with `SORTED_VALUE_OVERHEAD_BYTES`. Both are guessed.
const MAX_INLINE_VALUE_BYTES: f64 = 4.0;
const SORTED_VALUE_OVERHEAD_BYTES: f64 = 16.0;

/// A hash join takes memory, and a parallel one writes its files, in pieces of this size. Derived
/// from `HASH_CHUNK_SIZE` and `STS_CHUNK_PAGES`.
const HASH_CHUNK_BYTES: f64 = 32.0 * 1024.0;
/// Derived from `ExecChooseHashTableSize`.
const MIN_HASH_BUCKETS: f64 = 1024.0;
/// A hash aggregate spills to this many times the partitions that it needs, to at least
/// `MIN_SPILL_PARTITIONS`, and to no more than have buffers in `SPILL_BUFFER_SHARE` of its memory.
/// All three are derived from `hash_choose_num_partitions`.
const SPILL_PARTITION_FACTOR: f64 = 1.5;
const MIN_SPILL_PARTITIONS: f64 = 4.0;
const SPILL_BUFFER_SHARE: f64 = 0.25;

/// The width of a Memoize's key. Guessed.
const MEMOIZE_KEY_BYTES: f64 = 8.0;
/// What a bitmap holds for a page. Derived from a `PagetableEntry` of 48 bytes, in a hash table
/// that is about 60% full.
const BITMAP_PAGE_BYTES: f64 = 80.0;
/// The partitions of a window whose keys have no statistics. Derived from `DEFAULT_NUM_DISTINCT`.
const UNKNOWN_PARTITIONS: f64 = 200.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Footprint {
    /// The most memory that is held at one time.
    pub memory_bytes: f64,
    /// What is written to temporary files.
    pub temp_bytes: f64,
}

impl Footprint {
    /// Returns the footprint of two statements that run one after the other.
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

    /// Returns the footprint of filling the same structure `times` times, one after the other.
    fn repeated(self, times: f64) -> Self {
        Self { temp_bytes: self.temp_bytes * times, ..self }
    }
}

/// The footprint of one operator over all its processes.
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
        let work_mem = startup.map_or(f64::MAX, memory_limit);
        let (own, kept) = (operator(ctx, work_mem), kept_result(ctx, work_mem));
        let footprint = Footprint {
            memory_bytes: bounded((own.memory_bytes + kept.memory_bytes) * flow.processes.max(1.0)),
            temp_bytes: bounded(own.temp_bytes + kept.temp_bytes),
        };
        let is_shared =
            ctx.operator() == Operator::Hash && ctx.node().has(Attribute::ParallelAware);
        let leader_share = if is_shared { 0.0 } else { 1.0 / flow.processes.max(1.0) };
        Self { footprint, workers_bytes: footprint.memory_bytes * (1.0 - leader_share) }
    }
}

/// Returns the operator's memory in one process, and its files in all of them.
fn operator(ctx: NodeContext, work_mem: f64) -> Footprint {
    use Operator::*;
    let (flow, width) = (ctx.flow(), ctx.get(Attribute::Width));
    let fills = ctx.outer().map_or(flow.loops, |input| input.flow().loops);
    match ctx.operator() {
        Sort | IncrementalSort => sort(ctx, work_mem),
        Hash => HashJoinTable::of(ctx).inner_side(ctx),
        HashJoin => ctx.inner().map_or_else(Footprint::default, |hash| {
            let bytes = ctx.input_rows() * (ctx.input_width() + BATCH_ROW_HEADER_BYTES);
            let table = HashJoinTable::of(hash);
            let temp_bytes = table.written(bytes * table.spilled_outer_share());
            Footprint { memory_bytes: 0.0, temp_bytes }
        }),
        HashAggregate | MixedAggregate => hash_aggregate(ctx),
        Aggregate | GroupAggregate => ordered_aggregates(ctx, work_mem),
        HashSetOp => Footprint::in_memory(ratio(ctx.groups(), flow.loops) * ctx.held_row_bytes()),
        RecursiveUnion if ctx.node().has(Attribute::Keys) => {
            Footprint::in_memory(ratio(flow.rows, flow.loops) * ctx.held_row_bytes())
        }
        Memoize => {
            let bytes = fills * hash_entry_bytes(MEMOIZE_KEY_BYTES)
                + ctx.input_rows() * ctx.held_row_bytes();
            Footprint::in_memory(ratio(bytes, flow.processes).min(memory_limit(ctx.node())))
        }
        // Below a merge join, a Materialize keeps only the rows of the current key.
        Materialize if ctx.parent().is_none_or(|parent| parent.operator() != MergeJoin) => {
            tuplestore(ctx.rows_per_fill(), width, work_mem).repeated(fills)
        }
        FunctionScan | TableFunctionScan => {
            let rows = ratio(flow.examined, flow.loops * flow.share);
            tuplestore(rows, width, work_mem).repeated(ctx.function_calls())
        }
        WindowAgg if ctx.node().has(Attribute::WholePartitions) => {
            let partitions = match (ctx.get(Attribute::Keys), ctx.get(Attribute::KeysDistinct)) {
                (0.0, _) => 1.0,
                (_, 0.0) => UNKNOWN_PARTITIONS,
                (_, known) => known,
            };
            tuplestore(ctx.rows_per_fill() / partitions, ctx.input_width(), work_mem)
                .repeated(fills * partitions)
        }
        BitmapHeapScan if !ctx.node().has(Attribute::ParallelAware) => {
            let pages = flow.per_whole_run(flow.examined).min(ctx.get(Attribute::TablePages));
            Footprint::in_memory((BITMAP_PAGE_BYTES * pages).min(work_mem))
        }
        _ => Footprint::default(),
    }
}

/// Returns the footprint of the stored rows of a CTE or a hashed SubPlan, if this is its top node.
fn kept_result(ctx: NodeContext, work_mem: f64) -> Footprint {
    let (flow, width) = (ctx.flow(), ctx.get(Attribute::Width));
    let rows = ratio(flow.rows, flow.loops);
    match ctx.node().role {
        Role::Cte => tuplestore(rows, width, work_mem).repeated(flow.loops),
        Role::HashedSubPlan => Footprint::in_memory(rows * hash_entry_bytes(width)),
        _ => Footprint::default(),
    }
}

fn sort(ctx: NodeContext, work_mem: f64) -> Footprint {
    let (mut rows, width) = (ctx.rows_per_fill(), ctx.get(Attribute::Width));
    // A top-N sort frees single rows, so it keeps each in a chunk of its own. It makes its heap
    // early if memory runs out, and spills only if the bound itself does not fit.
    let top_n_bytes = ctx
        .sort_bound()
        .map(|bound| TOP_N_ROWS_FACTOR * bound * (allocated_tuple_bytes(width) + SORT_ENTRY_BYTES));
    if let Some(bytes) = top_n_bytes.filter(|&bytes| bytes < TOP_N_ROWS_FACTOR * work_mem) {
        return Footprint::in_memory(bytes.min(work_mem));
    }
    if ctx.operator() == Operator::IncrementalSort {
        let all_rows = ctx.outer().map_or(0.0, |input| input.get(Attribute::Rows));
        rows = rows.min(ratio(all_rows, ctx.get(Attribute::Groups).max(1.0)));
    }
    one_sort(rows, ctx.sort_tuple_bytes(), width, work_mem).repeated(ratio(ctx.input_rows(), rows))
}

/// Returns the footprint of sorting `rows` rows, each of `tuple_bytes` besides its `SortTuple`.
fn one_sort(rows: f64, tuple_bytes: f64, width: f64, work_mem: f64) -> Footprint {
    let runs = rows * (tuple_bytes + SORT_ENTRY_BYTES) / work_mem;
    let passes = runs.log((work_mem / MERGE_INPUT_BYTES).max(MIN_MERGE_ORDER)).ceil();
    let entries = (rows * SORT_ARRAY_SLACK_FACTOR).max(INITIAL_SORT_ENTRIES);
    Footprint {
        memory_bytes: (rows * tuple_bytes + entries * SORT_ENTRY_BYTES).min(work_mem),
        temp_bytes: if runs > 1.0 { passes * rows * (width + FILE_ROW_HEADER_BYTES) } else { 0.0 },
    }
}

/// Returns the footprint of the aggregates with DISTINCT or ORDER BY, which sort each group.
fn ordered_aggregates(ctx: NodeContext, work_mem: f64) -> Footprint {
    let (sorts, groups) =
        (ctx.get(Attribute::SortingAggregates), ctx.groups().max(ctx.flow().loops));
    let width = ctx.input_width() / (sorts + ctx.get(Attribute::Keys)).max(1.0);
    let value_bytes = if width > MAX_INLINE_VALUE_BYTES {
        aligned(width) + SORTED_VALUE_OVERHEAD_BYTES
    } else {
        0.0
    };
    let one = one_sort(ratio(ctx.input_rows(), groups), value_bytes, width, work_mem);
    Footprint { memory_bytes: one.memory_bytes * sorts, ..one.repeated(sorts * groups) }
}

fn hash_aggregate(ctx: NodeContext) -> Footprint {
    let hash_mem = memory_limit(ctx.node());
    let bytes = ratio(ctx.groups(), ctx.flow().loops) * ctx.held_row_bytes();
    if bytes <= hash_mem {
        return Footprint::in_memory(bytes);
    }
    // The rows of the groups that find no room are written to partitions. A partition that is still
    // too large is split and written again.
    let partitions = (SPILL_PARTITION_FACTOR * bytes / hash_mem)
        .min(hash_mem * SPILL_BUFFER_SHARE / PAGE_BYTES)
        .max(MIN_SPILL_PARTITIONS);
    let passes = (bytes / hash_mem).log(partitions).ceil();
    let spilled_share = 1.0 - hash_mem / bytes;
    let row_bytes = aligned(ctx.input_width()) + SPILLED_GROUP_ROW_BYTES;
    Footprint {
        memory_bytes: hash_mem,
        temp_bytes: passes * spilled_share * ctx.input_rows() * row_bytes,
    }
}

struct HashJoinTable {
    /// The size of all batches together.
    bytes: f64,
    batches: f64,
    /// The processes that build one table together.
    builders: f64,
}

impl HashJoinTable {
    fn of(hash: NodeContext) -> Self {
        let flow = hash.flow();
        let is_shared = hash.node().has(Attribute::ParallelAware);
        let builders = if is_shared { flow.processes.max(1.0) } else { 1.0 };
        let rows = ratio(flow.rows * builders, flow.loops);
        // The planner's rows fix the first number of buckets and of batches, which can only grow.
        let most_rows = rows.max(hash.get(Attribute::Rows) * hash.tree.parallel_divisor(hash.at));
        let size = |rows: f64| {
            rows * hash_join_tuple_bytes(hash.get(Attribute::Width))
                + POINTER_BYTES * power_of_two(most_rows.max(MIN_HASH_BUCKETS))
        };
        let (most_bytes, hash_mem) = (size(most_rows), memory_limit(hash.node()));
        let batches = if most_bytes > hash_mem * builders {
            power_of_two(most_bytes / hash_mem)
        } else {
            1.0
        };
        Self { bytes: size(rows), batches, builders }
    }

    fn inner_side(&self, hash: NodeContext) -> Footprint {
        // A process holds one batch at a time, and a buffer for each batch file of either side. The
        // last chunk of its rows is half full on average.
        let memory_bytes = match self.batches {
            1.0 => self.bytes / self.builders + HASH_CHUNK_BYTES / 2.0,
            batches if self.builders > 1.0 => {
                self.bytes / batches + batches * (HASH_CHUNK_BYTES + PAGE_BYTES)
            }
            batches => self.bytes / batches + 2.0 * batches * PAGE_BYTES + HASH_CHUNK_BYTES / 2.0,
        };
        let spilled_rows = (1.0 - 1.0 / self.batches) * hash.flow().rows;
        let row_bytes = hash.get(Attribute::Width) + BATCH_ROW_HEADER_BYTES;
        Footprint { memory_bytes, temp_bytes: self.written(spilled_rows * row_bytes) }
    }

    /// Returns what spilling `bytes` writes. For a parallel table, each process writes whole chunks
    /// to a file of its own for each batch.
    fn written(&self, bytes: f64) -> f64 {
        let files =
            if self.builders > 1.0 && bytes > 0.0 { self.batches * self.builders } else { 0.0 };
        (bytes + files * HASH_CHUNK_BYTES / 2.0).max(files * HASH_CHUNK_BYTES)
    }

    /// Returns the share of the outer rows that are written out. A parallel join writes even those
    /// of its first batch.
    fn spilled_outer_share(&self) -> f64 {
        if self.batches > 1.0 && self.builders > 1.0 { 1.0 } else { 1.0 - 1.0 / self.batches }
    }
}

/// Returns the footprint of a tuple store, which moves to a file as a whole when it is too large.
fn tuplestore(rows: f64, width: f64, work_mem: f64) -> Footprint {
    let bytes = rows * tuplestore_row_bytes(width);
    Footprint {
        memory_bytes: bytes.min(work_mem),
        temp_bytes: if bytes > work_mem { rows * (width + FILE_ROW_HEADER_BYTES) } else { 0.0 },
    }
}

/// Returns what the node may hold. A node that does not know its limit has none.
fn memory_limit(node: &Node) -> f64 {
    if node.has(Attribute::MemoryLimitBytes) {
        node.get(Attribute::MemoryLimitBytes)
    } else {
        f64::MAX
    }
}
