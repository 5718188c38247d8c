//! A run of a plan that is not complete, because it read only a sample or has not ended.

use super::{Counter, Measurement};

/// What the executor counted in a partial run, which one process made.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PartialRun {
    /// An entry for each node of the plan.
    pub nodes: Vec<PartialNode>,
    /// The run was stopped at an arbitrary point, and so some nodes are in the middle of a loop.
    pub is_interrupted: bool,
}

/// What one node did in a [`PartialRun`].
///
/// The run's input is divided into *clusters*: the blocks of a sequential or a bitmap scan, and a few rows at a
/// time of any other source. Rows of one cluster resemble each other, so evidence is weighed by the
/// clusters that it comes from.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PartialNode {
    /// Its rows are those that the parent got.
    pub measurement: Measurement,
    /// The share of its blocks that a sequential or a bitmap scan read, if they were counted.
    pub block_share: Option<f64>,
    /// The blocks were taken from all over the table, and not from its start.
    pub is_scattered: bool,
    /// The node's rows lie together in a source that is read in order, so they come at no even rate.
    pub is_ordered: bool,
    /// Rows that were counted without being fetched or filtered, such as entries of an index.
    pub skipped_rows: f64,
    /// Rows that passed the filter, and were kept from the parent.
    pub withheld_rows: f64,
    /// The node reported the end of its rows before it had reached it.
    pub is_cut: bool,
    /// Although it is cut, the node's rows were all either examined or skipped.
    pub is_counted: bool,
    /// It is a join that found its inner rows in an index, and so had all of them.
    pub is_looked_up: bool,
    /// The node uses the value of an InitPlan that saw only a part of its input.
    pub uses_partial_value: bool,
    /// The sums over all clusters of the square of the rows examined, and of those that passed.
    pub examined_squares: f64,
    pub passed_squares: f64,
    /// The clusters that the node read from its own source.
    pub clusters: f64,
}

impl PartialNode {
    /// Returns the rows that the parent got.
    pub fn rows(&self) -> f64 {
        self.measurement.counters.get(Counter::Rows)
    }

    /// Returns the rows that passed the node's filter.
    pub fn passed(&self) -> f64 {
        self.rows() + self.withheld_rows
    }

    /// Returns the rows that reached the node's filter.
    pub fn examined(&self) -> f64 {
        self.passed() + self.measurement.counters.get(Counter::FilteredRows)
    }

    /// Returns how often the node was started. The executor counts a loop only once it has a result.
    pub fn loops(&self) -> f64 {
        let has_begun = self.examined() > 0.0 || self.measurement.usage.logical_reads > 0.0;
        self.measurement.counters.get(Counter::Loops).max(f64::from(u8::from(has_begun)))
    }

    /// Returns whether the node was started, and told its parent of the end of each loop.
    pub fn has_ended(&self) -> bool {
        self.loops() > 0.0 && self.measurement.counters.get(Counter::FinishedLoops) >= self.loops()
    }

    /// Returns whether the node left out rows that it would have returned by now.
    pub fn is_thinned(&self) -> bool {
        self.skipped_rows > 0.0
            || self.withheld_rows > 0.0
            || (self.is_scattered && self.block_share.is_some_and(|share| share < 1.0))
    }
}
