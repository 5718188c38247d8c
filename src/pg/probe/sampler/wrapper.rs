//! The function that replaces every probed node's `ExecProcNodeReal`.
//!
//! It counts each node's rows by cluster, hands drivers to [`driver`], and stands in for the nodes that
//! would write or lock. It is unguarded: it holds nothing to drop, and never panics.

use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;

use pgrx::pg_sys::{self, NodeTag, PlanState, TupleTableSlot};

use super::{NodeSampler, RUNNING, Sampler};
use crate::pg::ffi::compat::unguarded as server;
use crate::pg::instrument::meter::is_end;
use crate::pg::probe::driver;

/// Returns a node's next row, as `ExecProcNode` does.
///
/// # Safety
/// `state` is a started node, and no calling frame holds anything to drop.
pub unsafe fn exec(state: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: every started node has a function.
    unsafe {
        if !(*state).chgParam.is_null() {
            server::ExecReScan(state);
        }
        (*state).ExecProcNode.unwrap_unchecked()(state)
    }
}

pub(super) unsafe extern "C-unwind" fn exec_sampled(state: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the wrapper is only on the nodes of the running sampler, which have instrumentation.
    unsafe {
        let sampler = RUNNING.load(Relaxed);
        let (node, instrument) = (Sampler::node(sampler, state), (*state).instrument);
        let slot = match (*node).driver.as_mut().map(std::ptr::from_mut) {
            Some(own) if (*instrument).nloops == 0.0 => driver::next_row(sampler, node, own),
            // A driver that is rescanned after all runs in full from then on.
            own => {
                if let Some(own) = own {
                    (*own).release(state);
                }
                counted_row(sampler, node)
            }
        };
        if is_end(slot) {
            on_end(sampler, node);
        } else if (*sampler).hides_rows && (*node).is_partial && needs_whole_input((*state).type_) {
            (*node).is_silenced = true;
            return null_mut();
        }
        slot
    }
}

/// Returns the next row of a node that is no driver, and counts it.
///
/// # Safety
/// `node` belongs to the running `sampler`.
unsafe fn counted_row(sampler: *mut Sampler, node: *mut NodeSampler) -> *mut TupleTableSlot {
    // SAFETY: both stand-ins have an input. LockRows returns its input's rows as they are.
    unsafe {
        let state = (*node).state;
        let slot = match (*state).type_ {
            NodeTag::T_ModifyTableState => {
                while !(*node).has_ended && !is_end(exec((*state).lefttree)) {}
                null_mut()
            }
            _ if (*node).stopped_loop == Some((*(*state).instrument).nloops) => null_mut(),
            NodeTag::T_LockRowsState => exec((*state).lefttree),
            _ => match (*node).lookup.as_mut() {
                Some(lookup) => lookup.next_row(),
                None => ((*node).real)(state),
            },
        };
        let (node, instrument) = (&mut *node, &*(*state).instrument);
        let filtered = instrument.nfiltered1 + instrument.nfiltered2;
        node.enter((*sampler).cluster);
        node.examined.current += filtered - std::mem::replace(&mut node.filtered_seen, filtered);
        if !is_end(slot) {
            node.count_examined((*sampler).cluster);
            node.count_passed();
        }
        slot
    }
}

/// Lets the joins at and above a node that has ended allow for its rows being a sample.
///
/// # Safety
/// `node` belongs to the running `sampler`, and has just reported its end.
unsafe fn on_end(sampler: *mut Sampler, node: *mut NodeSampler) {
    // SAFETY: each cast follows the tag, and a join has two inputs. A join that is waiting for an
    // outer row is not using its slot for unmatched inner rows.
    unsafe {
        let (state, consumer) = ((*node).state, (*node).consumer);
        if (&raw mut (*node).has_ended).replace(true) || !(*node).is_partial {
            return;
        }
        // The inner rows that a sample of the outer side has not matched may well have a match.
        if !consumer.is_null() && (*(*consumer).state).lefttree == state {
            let join = (*consumer).state;
            match (*join).type_ {
                NodeTag::T_HashJoinState => {
                    (*join.cast::<pg_sys::HashJoinState>()).hj_NullOuterTupleSlot = null_mut()
                }
                NodeTag::T_MergeJoinState => {
                    (*consumer).stopped_loop = Some((*(*join).instrument).nloops)
                }
                _ => {}
            }
        }
        // A hash join ends at once if the sample of its inner side is empty.
        if (*state).type_ == NodeTag::T_HashJoinState
            && (*Sampler::node(sampler, (*state).righttree)).is_partial
        {
            let outer = Sampler::node(sampler, (*state).lefttree);
            while !(*outer).has_ended && !is_end(exec((*outer).state)) {}
        }
    }
}

/// Returns whether a node of this type may return rows, from a part of its input, that it would not
/// return from the whole.
fn needs_whole_input(tag: NodeTag) -> bool {
    use NodeTag::*;
    matches!(
        tag,
        T_AggState | T_GroupState | T_WindowAggState | T_UniqueState | T_SetOpState | T_LimitState
    )
}
