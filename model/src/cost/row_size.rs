//! How many bytes an operator holds for each row or group, on a 64-bit server.
//!
//! Both the work terms and the estimate of memory take their sizes from here.

use serde::{Deserialize, Serialize};

use super::NodeContext;
use crate::plan::{Attribute, KeyKind, Operator, PAGE_BYTES};
use crate::stats::{MAX_VALUE, ratio};

/// Derived from `MAXIMUM_ALIGNOF`.
const ALIGNMENT_BYTES: f64 = 8.0;
pub const POINTER_BYTES: f64 = 8.0;
/// Derived from the aligned header of a `MinimalTuple`.
const TUPLE_HEADER_BYTES: f64 = 16.0;
/// The header of an AllocSet chunk. Derived as the mean of 16 bytes on PostgreSQL 15 and 8 after
/// it.
const CHUNK_HEADER_BYTES: f64 = 12.0;
/// Derived from the size of a `SortTuple`.
pub const SORT_ENTRY_BYTES: f64 = 24.0;
/// Derived from `HJTUPLE_OVERHEAD`.
const HASH_JOIN_HEADER_BYTES: f64 = 16.0;
/// Derived from a `TupleHashEntryData` of 24 bytes, in a table that is about two thirds full. The
/// entry has 16 bytes in PostgreSQL 18, so the value is too high there.
const HASH_BUCKET_BYTES: f64 = 36.0;
/// Derived from a `MemoizeTuple` with its chunk header in PostgreSQL 15. Later versions need 24.
const MEMOIZE_ROW_OVERHEAD_BYTES: f64 = 32.0;
/// The state of one aggregate in one group, for each class of aggregate. All three are guessed.
const PLAIN_STATE_BYTES: f64 = 40.0;
const NUMERIC_STATE_BYTES: f64 = 350.0;
const OTHER_STATE_BYTES: f64 = 600.0;

/// The row sizes that a model's work terms are counted with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum RowSizes {
    /// The rounder sizes that a model of format 1 was fitted to. A stored model that does not name
    /// its sizes has these, so that the same rows cost what they did when it was trained.
    #[default]
    Format1,
    /// The sizes of the executor's data structures. Every new model is fitted to these.
    Executor,
}

impl NodeContext<'_> {
    /// Returns the bytes that the node would hold at once if it never spilled.
    pub fn working_bytes(self) -> f64 {
        use Operator::*;
        let flow = self.flow();
        let row_bytes = || match self.row_sizes {
            RowSizes::Executor => self.held_row_bytes(),
            RowSizes::Format1 => format_1_row_bytes(self),
        };
        match self.operator() {
            HashJoin => self.inner().map_or(0.0, Self::working_bytes),
            Hash => ratio(flow.rows, flow.runs.max(1.0)) * row_bytes(),
            Sort => self.sort_bound().unwrap_or(self.rows_per_fill()) * row_bytes(),
            Materialize => self.rows_per_fill() * row_bytes(),
            Memoize => self.input_rows() * row_bytes() / flow.processes.max(1.0),
            HashAggregate | MixedAggregate | HashSetOp => {
                ratio(self.groups(), flow.loops.max(1.0)) * row_bytes()
            }
            FunctionScan | TableFunctionScan | CteScan => {
                ratio(flow.examined, flow.loops.max(1.0)) * row_bytes()
            }
            _ => 0.0,
        }
    }

    /// Returns the working bytes over the node's memory limit. Above 1, the node spills.
    pub fn memory_load(self) -> f64 {
        let holder = if self.operator() == Operator::HashJoin { self.inner() } else { Some(self) };
        let limit = holder.map_or(0.0, |holder| {
            // The processes that build a parallel hash table pool their allowances.
            let is_pooled =
                holder.operator() == Operator::Hash && holder.node().has(Attribute::ParallelAware);
            let allowances = if is_pooled { holder.flow().processes } else { 1.0 };
            holder.get(Attribute::MemoryLimitBytes) * allowances
        });
        ratio(self.working_bytes(), limit)
    }

    /// Returns the bytes of one row or group in the node's own data structure.
    pub(super) fn held_row_bytes(self) -> f64 {
        use Operator::*;
        let width = self.get(Attribute::Width);
        match self.operator() {
            Hash => hash_join_tuple_bytes(width) + POINTER_BYTES,
            Sort | IncrementalSort => self.sort_tuple_bytes() + SORT_ENTRY_BYTES,
            Memoize => allocated_tuple_bytes(width) + MEMOIZE_ROW_OVERHEAD_BYTES,
            HashAggregate | MixedAggregate => {
                let states = PLAIN_STATE_BYTES * self.get(Attribute::PlainAggregates)
                    + NUMERIC_STATE_BYTES * self.get(Attribute::NumericAggregates)
                    + OTHER_STATE_BYTES * self.get(Attribute::OtherAggregates);
                hash_entry_bytes(self.input_width().min(width)) + states
            }
            HashSetOp | RecursiveUnion => hash_entry_bytes(width),
            _ => tuplestore_row_bytes(width),
        }
    }

    /// Returns what a Sort holds for a row besides its `SortTuple`.
    pub(super) fn sort_tuple_bytes(self) -> f64 {
        // A single column of fixed width is sorted as a Datum, which fits in the `SortTuple`.
        if self.get(Attribute::Columns) == 1.0 && self.node().leading_key() == KeyKind::Fixed {
            return 0.0;
        }
        aligned(TUPLE_HEADER_BYTES + self.get(Attribute::Width))
            + self.get(Attribute::RowOverheadBytes)
    }
}

/// Returns the size of a row in a hash join's table, without its bucket.
pub fn hash_join_tuple_bytes(width: f64) -> f64 {
    HASH_JOIN_HEADER_BYTES + aligned(TUPLE_HEADER_BYTES + width)
}

pub fn tuplestore_row_bytes(width: f64) -> f64 {
    allocated_tuple_bytes(width) + POINTER_BYTES
}

/// Returns the size of a key and its bucket in a `TupleHashTable`.
pub fn hash_entry_bytes(width: f64) -> f64 {
    HASH_BUCKET_BYTES + allocated_tuple_bytes(width)
}

/// Returns the size of a row in a chunk of its own, which AllocSet rounds up to a power of two.
pub fn allocated_tuple_bytes(width: f64) -> f64 {
    let bytes = TUPLE_HEADER_BYTES + width;
    CHUNK_HEADER_BYTES + if bytes < PAGE_BYTES { power_of_two(bytes) } else { bytes }
}

pub fn aligned(bytes: f64) -> f64 {
    (bytes / ALIGNMENT_BYTES).ceil() * ALIGNMENT_BYTES
}

pub fn power_of_two(at_least: f64) -> f64 {
    (at_least.min(MAX_VALUE).ceil() as u64).next_power_of_two() as f64
}

/// Returns what [`RowSizes::Format1`] has in place of `held_row_bytes`. These guesses are part of
/// that format, and never change.
fn format_1_row_bytes(ctx: NodeContext) -> f64 {
    const ROW_BYTES: f64 = 40.0;
    const MEMOIZE_BYTES: f64 = 64.0;
    const GROUP_BYTES: f64 = 32.0;
    const PLAIN_STATE_BYTES: f64 = 16.0;
    const LARGE_STATE_BYTES: f64 = 256.0;
    let large_states = ctx.get(Attribute::NumericAggregates) + ctx.get(Attribute::OtherAggregates);
    let extra = match ctx.operator() {
        Operator::Sort => SORT_ENTRY_BYTES,
        Operator::Memoize => MEMOIZE_BYTES,
        Operator::HashAggregate | Operator::MixedAggregate | Operator::HashSetOp => {
            GROUP_BYTES
                + PLAIN_STATE_BYTES * ctx.get(Attribute::PlainAggregates)
                + LARGE_STATE_BYTES * large_states
        }
        _ => 0.0,
    };
    ctx.get(Attribute::Width) + ROW_BYTES + extra
}
