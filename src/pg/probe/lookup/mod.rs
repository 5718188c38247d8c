//! Stands in for a hash join whose build side is too large to be read whole. Two samples have few
//! matches between them, so each outer row is looked up in an index of the inner table instead (Leis
//! et al., CIDR 2017). The join then returns just the rows that it would for those outer rows.
//!
//! - [`index`] finds the index, and makes a plan node that searches it.
//! - This file runs the join. Its rows are made without a guard, as a driver's are.

mod index;

use std::ptr::null_mut;

use pgrx::pg_sys::{self, ExprState, JoinType, NodeTag, PlanState, TupleTableSlot};

use super::sampler::exec;
use crate::pg::ffi::compat::unguarded as server;
use crate::pg::ffi::expression::{evaluate, passes, project};
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::instrument::meter::is_end;

pub struct Lookup {
    join: *mut pg_sys::HashJoinState,
    /// An index scan that returns the rows of the build side, for the keys that it is given.
    search: *mut PlanState,
    /// Each of its scan keys, with the expression of the outer row that gives its value, and whether
    /// that may be toasted.
    keys: Vec<(pg_sys::ScanKey, *mut ExprState, bool)>,
    /// The loops that the join had ended when it was last called.
    loops: f64,
    has_counted_inner: bool,
    /// The search may have more rows for the current outer row.
    is_searching: bool,
    has_matched: bool,
}

impl Lookup {
    /// Returns `None` unless `node` is a hash join whose build side is a scan of a table that has an
    /// index on the join's keys.
    ///
    /// # Safety
    /// `node` is started and has not run, and the current memory context is the executor's.
    pub unsafe fn new(node: *mut PlanState) -> Option<Self> {
        // SAFETY: each cast follows the tag. The search reads a table that the plan has locked, and it
        // has a scan key for each of its conditions, in their order.
        unsafe {
            let state = Ref::new(node)?;
            let plan = follow!(state, plan)?.cast::<pg_sys::HashJoin>()?;
            let kinds = [
                JoinType::JOIN_INNER,
                JoinType::JOIN_LEFT,
                JoinType::JOIN_SEMI,
                JoinType::JOIN_ANTI,
            ];
            let scan = follow!(follow!(state, righttree)?, lefttree)
                .filter(|_| kinds.contains(&plan.join.jointype))?;
            let (search, values) = index::search_for(plan, scan.cast()?)?;
            let search = pg_sys::ExecInitNode(search, state.state, 0);
            let first_key = match (*search).type_ {
                NodeTag::T_IndexScanState => {
                    (*search.cast::<pg_sys::IndexScanState>()).iss_ScanKeys
                }
                _ => (*search.cast::<pg_sys::IndexOnlyScanState>()).ioss_ScanKeys,
            };
            let key = |(at, value): (usize, *mut pg_sys::Expr)| {
                let is_varlena = pg_sys::get_typlen(pg_sys::exprType(value.cast())) == -1;
                (first_key.add(at), pg_sys::ExecInitExpr(value, node), is_varlena)
            };
            let keys = values.into_iter().enumerate().map(key).collect();
            Some(Self {
                join: node.cast(),
                search,
                keys,
                loops: 0.0,
                has_counted_inner: false,
                is_searching: false,
                has_matched: false,
            })
        }
    }

    /// Returns the join's next row, by the steps of `ExecNestLoop`.
    ///
    /// # Safety
    /// The join's executor state is live, and no calling frame holds
    /// anything to drop.
    pub unsafe fn next_row(&mut self) -> *mut TupleTableSlot {
        // SAFETY: the join's expressions were made for an inner row in `hj_HashTupleSlot`, and a Left
        // or Anti join has a row of NULLs.
        unsafe {
            let (join, state) = (&raw const (*self.join).js, self.join.cast::<PlanState>());
            let (context, kind) = ((*state).ps_ExprContext, (*join).jointype);
            if !std::mem::replace(&mut self.has_counted_inner, true) {
                count_rows((*state).righttree);
            }
            let loops = (*(*state).instrument).nloops;
            self.is_searching &= std::mem::replace(&mut self.loops, loops) == loops;
            loop {
                if !self.is_searching {
                    server::MemoryContextReset((*context).ecxt_per_tuple_memory);
                    (*context).ecxt_outertuple = exec((*state).lefttree);
                    if is_end((*context).ecxt_outertuple) {
                        return null_mut();
                    }
                    (self.is_searching, self.has_matched) = (self.begin_search(context), false);
                }
                let found = if self.is_searching { exec(self.search) } else { null_mut() };
                if is_end(found) {
                    self.is_searching = false;
                    if self.has_matched
                        || !matches!(kind, JoinType::JOIN_LEFT | JoinType::JOIN_ANTI)
                    {
                        continue;
                    }
                    (*context).ecxt_innertuple = (*self.join).hj_NullInnerTupleSlot;
                } else {
                    let inner = (*self.join).hj_HashTupleSlot;
                    (*(*inner).tts_ops).copyslot.unwrap_unchecked()(inner, found);
                    (*context).ecxt_innertuple = inner;
                    if !passes((*self.join).hashclauses, context) {
                        continue;
                    } else if !passes((*join).joinqual, context) {
                        (*(*state).instrument).nfiltered1 += 1.0;
                        continue;
                    }
                    self.has_matched = true;
                    self.is_searching = !(*join).single_match && kind != JoinType::JOIN_ANTI;
                    if kind == JoinType::JOIN_ANTI {
                        continue;
                    }
                }
                if passes((*state).qual, context) {
                    return project((*state).ps_ProjInfo, context);
                }
                (*(*state).instrument).nfiltered2 += 1.0;
            }
        }
    }

    /// Restarts the search with the keys of the outer row. Returns false if one is NULL.
    ///
    /// # Safety
    /// As for [`Self::next_row`]. `context` is the join's, and is not reset until the search has ended.
    unsafe fn begin_search(&self, context: *mut pg_sys::ExprContext) -> bool {
        // SAFETY: the keys are the search's own, and a rescan passes them to the index.
        unsafe {
            for &(key, value, is_varlena) in &self.keys {
                let Some(value) = evaluate(value, context) else { return false };
                // The index would detoast it for each comparison, while it holds a page lock.
                let outer = pg_sys::MemoryContextSwitchTo((*context).ecxt_per_tuple_memory);
                (*key).sk_argument = if is_varlena {
                    server::pg_detoast_datum(value.cast_mut_ptr()).into()
                } else {
                    value
                };
                pg_sys::MemoryContextSwitchTo(outer);
                (*key).sk_flags &= !(pg_sys::SK_ISNULL as i32);
            }
            server::ExecReScan(self.search);
        }
        true
    }
}

/// Runs the input of a Hash, whose sample is still needed for its own rows, and hashes nothing.
///
/// # Safety
/// `hash` is a started Hash with instrumentation, and no calling frame holds anything to drop.
unsafe fn count_rows(hash: *mut PlanState) {
    // SAFETY: a Hash has an input.
    unsafe {
        (*(*hash).instrument).running = true;
        while !is_end(exec((*hash).lefttree)) {
            (*(*hash).instrument).tuplecount += 1.0;
        }
    }
}
