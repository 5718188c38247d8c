//! Where a value that a condition compares with lies among its column's statistics.
//!
//! Only shares of the table's rows are kept, so that a sample holds none of the user's values.

use serde::{Deserialize, Serialize};

use super::ColumnId;
use crate::util::Digest;

/// A condition of the form `column OP value`, whose value is a constant, a bound parameter, or a time such as `now()`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Comparison {
    /// The condition's position in the node's filter, or `None` for an index condition.
    pub filter_position: Option<u32>,
    pub column: ColumnId,
    pub relation: Relation,
    /// The planner did not have the value, because the plan is generic.
    pub is_parameter: bool,
    pub value: Digest,
    pub rank: Rank,
}

/// How the column relates to the value in the rows that match.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Relation {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
    Unequal,
}

/// A value's place in the most common values and the histogram of a column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rank {
    /// The number of most common values.
    pub common_count: u32,
    /// The sums of their frequencies, of the squares of those, and of the cubes.
    pub common_moments: [f32; 3],
    /// The frequency of the common values that are less than the value, and of one that equals it.
    pub common_below: f32,
    pub common_equal: f32,
    /// The number of the histogram's bounds, and of those that are less than the value.
    pub bounds: u32,
    pub bounds_below: u32,
}
