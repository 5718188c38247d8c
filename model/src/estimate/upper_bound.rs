//! The most that a simple plan can use, which spares it an estimate if that is far under the limits.
//!
//! It uses no selectivity and no learned price. Rows are limited by unique indexes and by the pages of
//! tables, and each price is several times the worst that is usual.

use crate::sample::{Resource, Usage};

/// Derived from `MaxHeapTuplesPerPage`.
const MAX_PAGE_TUPLES: f64 = 291.0;
/// The reads of one look-up in a unique B-tree. Guessed, to cover the deepest tree and a few versions of
/// the row that the statistics have not counted yet.
const LOOKUP_READS: f64 = 32.0;
/// A dead version of the row takes at most a page of the heap and a third of a page of the index. Derived
/// from the largest size of an index entry.
const READS_PER_DEAD_ROW: f64 = 4.0 / 3.0;
/// Each page of a TOAST table may be read once for each of its four chunks, and each chunk may be a
/// value of its own, with a descent of the index. Derived.
const READS_PER_TOAST_PAGE: f64 = 24.0;
/// A short string is in the TOAST table if its row is wide. Derived from two chunks and a descent of the index.
const READS_PER_SHORT_STRING: f64 = 8.0;

/// The CPU time of starting and ending a node, of a read, and of one step of an expression. Guessed.
const NODE_MS: f64 = 0.1;
const READ_MS: f64 = 0.01;
const STEP_MS: f64 = 0.001;
/// The CPU time of decompressing and printing the values of one page, which may grow a hundredfold.
/// Guessed.
const LONG_VALUE_PAGE_MS: f64 = 5.0;
/// A bound is far under a limit if it is at most this share of it. Guessed.
const MAX_LIMIT_SHARE: f64 = 0.5;

/// What a node evaluates for each row.
#[derive(Clone, Copy, Debug, Default)]
pub struct RowWork {
    /// Steps whose time does not depend on the data, apart from the lengths that are counted below.
    pub steps: u32,
    /// How often a value of unlimited length is used. All the columns of one row count as one use.
    pub long_values: u32,
    /// How often a column with a short limit on its length is used.
    pub short_strings: u32,
}

/// The most work of one complete run of a node and its inputs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct UpperBound {
    rows: f64,
    nodes: f64,
    reads: f64,
    steps: f64,
    long_values: f64,
}

impl UpperBound {
    /// A node without an input.
    pub const ONE_ROW: Self =
        Self { rows: 1.0, nodes: 0.0, reads: 0.0, steps: 0.0, long_values: 0.0 };

    /// A search for one key of a unique index, in a table whose dead rows may all have that key.
    pub fn unique_lookup(dead_rows: f64) -> Self {
        Self { reads: LOOKUP_READS + READS_PER_DEAD_ROW * dead_rows, ..Self::ONE_ROW }
    }

    pub fn sequential_scan(pages: f64) -> Self {
        Self { rows: pages * MAX_PAGE_TUPLES, reads: pages, ..Self::default() }
    }

    /// A join of any type that runs `inner` for each row of `outer`.
    pub fn nested_loop(outer: Self, inner: Self) -> Self {
        Self {
            rows: outer.rows * inner.rows.max(1.0),
            nodes: outer.nodes + inner.nodes,
            reads: outer.reads + outer.rows * inner.reads,
            steps: outer.steps + outer.rows * (inner.steps + inner.nodes),
            long_values: outer.long_values + outer.rows * inner.long_values,
        }
    }

    /// Adds a node that evaluates `work` for each of these rows, and may keep them all.
    #[must_use]
    pub fn with_node(self, work: RowWork) -> Self {
        let rows = self.rows.max(1.0);
        Self {
            nodes: self.nodes + 1.0,
            reads: self.reads + rows * READS_PER_SHORT_STRING * f64::from(work.short_strings),
            steps: self.steps + rows * (1.0 + f64::from(work.steps)),
            long_values: self.long_values + rows * f64::from(work.long_values),
            ..self
        }
    }

    /// Returns the usage. `toast_pages` gives the size of the plan's TOAST tables, if that matters.
    pub fn usage(self, toast_pages: impl FnOnce() -> Option<f64>) -> Option<Usage> {
        let toast_pages = if self.long_values > 0.0 { toast_pages()? } else { 0.0 };
        let logical_reads = self.reads + self.long_values * toast_pages * READS_PER_TOAST_PAGE;
        let cpu_ms = NODE_MS * self.nodes
            + READ_MS * logical_reads
            + STEP_MS * self.steps
            + LONG_VALUE_PAGE_MS * self.long_values * (1.0 + toast_pages);
        Some(Usage { cpu_ms, logical_reads })
    }

    pub fn is_far_under(usage: Usage, limits: Usage) -> bool {
        Resource::ALL.iter().all(|&resource| usage[resource] <= MAX_LIMIT_SHARE * limits[resource])
    }
}
