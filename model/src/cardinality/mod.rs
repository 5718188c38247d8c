//! How many rows one complete run of each node returns.

mod heuristics;
pub(crate) mod learned;
mod planner;

pub use learned::{CorrectedRows, RowCorrections};
pub(crate) use planner::{filters_its_input, input_rows};

/// The rows of one run of a node that is read to its end, with all processes together.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cardinality {
    pub rows: f64,
    pub examined: f64,
}
