//! What the hooks know about a statement without reading its plan tree.

use pgrx::pg_sys::QueryDesc;
use resource_model::Digest;

use super::nesting;
use crate::pg::ffi::node::{Ref, follow, oids};
use crate::pg::instrument::query::{COSTLY_JIT_FLAGS, is_run_by_function, statement_key};

/// The number of plans that each of a backend's caches of decisions holds. Guessed.
pub const PLAN_SLOTS: usize = 256;
/// The multiplier of Fibonacci hashing. Derived from the golden ratio, by which it divides 2^64.
const HASH_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Returns where such a cache keeps a plan of this cost.
#[inline(always)]
pub fn plan_slot(planner_cost: f64) -> usize {
    (planner_cost.to_bits().wrapping_mul(HASH_MULTIPLIER) >> (u64::BITS - PLAN_SLOTS.ilog2()))
        as usize
}

/// The `ExecutorStart` hook makes one, and lends it out for the length of a call.
pub struct StatementInfo {
    /// Whether another statement, a function or a trigger runs it.
    pub nested: bool,
    /// The total cost of the plan's top node.
    pub planner_cost: f64,
    /// The address of the `PlannedStmt`, which identifies a cached plan for as long as it exists.
    pub plan_address: usize,
    /// The planner has chosen JIT with optimization or inlining for it.
    pub(super) optimizes: bool,
    query: *const QueryDesc,
}

impl StatementInfo {
    /// # Safety
    /// The query outlives the result.
    #[inline(always)]
    pub(super) unsafe fn of(query: Ref<QueryDesc>) -> Self {
        let top = follow!(query, plannedstmt).and_then(|statement| follow!(statement, planTree));
        Self {
            // The depth misses a deferred trigger, which runs at commit, outside every hook.
            nested: nesting::depth() > 0 || is_run_by_function(query),
            planner_cost: top.map_or(0.0, |top| top.total_cost),
            plan_address: query.plannedstmt.addr(),
            optimizes: follow!(query, plannedstmt)
                .is_some_and(|statement| statement.jitFlags & COSTLY_JIT_FLAGS != 0),
            query: query.as_ptr(),
        }
    }

    /// Returns a number that plans share if they have the same first table and exactly the same cost, or
    /// `None` for a plan without a table.
    pub fn likeness(&self) -> Option<u64> {
        // SAFETY: the query outlives `self`, and the view is not kept.
        let statement = follow!(unsafe { Ref::new(self.query) }?, plannedstmt)?;
        let table = oids(follow!(statement, relationOids)).next()?;
        Some(self.planner_cost.to_bits() ^ u64::from(table.to_u32()))
    }

    /// Returns the [`statement_key`]. It can be called unguarded.
    pub fn key(&self) -> Digest {
        // SAFETY: the query outlives `self`, and the view is not kept.
        unsafe { Ref::new(self.query) }.and_then(statement_key).unwrap_or_default()
    }
}
