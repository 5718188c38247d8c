//! Row correction: from the planner's row counts to those that an estimate uses.
//!
//! The counts here are for one complete run of each node; [`crate::flow`] turns them into totals.
//! Corrections change only the estimate, never the plan. They are made in four steps:
//!
//! 1. `planner.rs` reads the planner's counts, and rescales a node's count when its inputs change.
//! 2. `heuristics.rs` replaces some of the planner's default assumptions, with the help of `whole_key.rs`,
//!    `semi_join.rs` and `distinct.rs`. It needs no training.
//! 3. `learned/` applies what the workload's samples have shown. Its [`RowCorrections::correct`]
//!    is the entry point and runs all the steps. `train/row_corrections.rs` fits it.
//! 4. `partial/` blends in what a probe has seen, if there was one.

pub(crate) mod distinct;
mod heuristics;
pub(crate) mod learned;
pub(crate) mod partial;
mod planner;
mod semi_join;
mod whole_key;

pub use learned::{CorrectedRows, RowCorrections, RowVariance};
pub use partial::{Observed, RowBasis};

/// The rows of one run of a node that is read to its end, summed over the processes that share it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cardinality {
    /// The rows that the node returns.
    pub rows: f64,
    /// The rows before the node's filter: tuples fetched, pairs joined, or groups formed.
    pub examined: f64,
}

impl Cardinality {
    /// Returns the share of the examined rows that the filter keeps, which is one if there are none.
    fn selectivity(self) -> f64 {
        if self.examined > 0.0 { self.rows / self.examined } else { 1.0 }
    }
}
