//! How many of the values in a column's statistics pass some conditions on that column.
//!
//! Only counts and shares are kept, so that a sample holds none of the user's values.

use serde::{Deserialize, Serialize};

use super::ColumnId;

/// The result of testing conditions on NULL, the most common values and the histogram's bounds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Matches {
    pub column: ColumnId,
    /// The planner's selectivity of the conditions together.
    pub planned_share: f32,
    /// The planner had no statistics for one of them, as it is on an expression.
    pub is_guessed: bool,
    pub null_passes: bool,
    pub common: Tally,
    /// The frequencies of all the most common values, and of those that pass.
    pub common_share: f32,
    pub passing_common_share: f32,
    pub bounds: Tally,
    /// If an equality or an IN lists the only values that can pass: the distinct ones that do.
    pub passing_listed: Option<u32>,
    /// One of the conditions is a LIKE or an ILIKE.
    pub has_pattern: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub tested: u32,
    pub passed: u32,
}

/// The conditions that a scan has on one column of a join's equality, tested on the other column too.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CarriedMatches {
    /// The conditions on their own column.
    pub source: Matches,
    /// Those on the other column, together with any that it has itself.
    pub target: Matches,
    /// The other column's own conditions, if it has any.
    pub target_alone: Option<Matches>,
}

impl CarriedMatches {
    pub(super) fn columns(&self) -> impl Iterator<Item = ColumnId> {
        [self.source, self.target].into_iter().chain(self.target_alone).map(|own| own.column)
    }
}
