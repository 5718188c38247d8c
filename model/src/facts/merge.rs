//! The WHEN clauses of a MERGE. An INSERT with ON CONFLICT is described as the MERGE that does the same.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MergeAction {
    pub kind: MatchKind,
    /// `None` stands for DO NOTHING.
    pub command: Option<Command>,
    /// The clause has an AND condition.
    pub is_conditional: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MatchKind {
    Matched,
    NotInTarget,
    NotInSource,
}

impl MatchKind {
    pub const ALL: [Self; 3] = [Self::Matched, Self::NotInTarget, Self::NotInSource];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    Insert,
    Update,
    Delete,
}
