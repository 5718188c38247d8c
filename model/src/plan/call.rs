//! The calls whose price has to be learned for each function, because the plan does not show it.

use super::Slot;
use crate::util::Digest;

/// The calls of one function in one of a node's slots. They are not among the node's steps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Call {
    /// Identifies the function and its definition, in a way that survives a dump and restore.
    pub function: Digest,
    pub kind: CallKind,
    /// `None` for a statement-level trigger, which is called once.
    pub slot: Option<Slot>,
    /// What the calls are guessed to use for each row of the slot, until their price is learned.
    pub cpu_ms: f64,
    pub logical_reads: f64,
}

/// What the guess about a call rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallKind {
    /// A built-in function that is costly, and whose time was measured on usual arguments.
    Measured,
    /// A built-in function that looks in the system caches, such as `pg_table_is_visible`. It reads
    /// the catalogs only the first time that a connection calls it for an object.
    CacheLookup,
    /// A function in C of which only the types and the declared COST are known.
    Compiled,
    /// A built-in function that runs queries, such as `pg_get_viewdef`.
    Querying,
    /// A function that can do anything, as one in SQL or a procedural language can.
    Opaque,
    /// The decompression of a column whose full size no statistics tell.
    Decompression,
}

impl CallKind {
    pub fn is_measured(self) -> bool {
        matches!(self, Self::Measured | Self::CacheLookup)
    }

    pub fn may_query(self) -> bool {
        matches!(self, Self::Querying | Self::Opaque)
    }
}
