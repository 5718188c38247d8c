//! Keeps a parallel worker from failing when it has plan nodes that its leader lacks.
//!
//! Each process does initial partition pruning for itself, and a stable function such as
//! `statement_timestamp()` can give the leader and a worker different results. That is harmless,
//! unless the plan is instrumented: the leader then has no room for the figures of the worker's
//! other nodes, and the server raises "plan node not found". Such a worker therefore runs without
//! instrumentation and reports nothing, and the leader drops the sample.

use std::collections::HashSet;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use pgrx::pg_sys::{self, QueryDesc};

use super::StartedQuery;
use crate::pg::ffi::node::follow;
use crate::pg::plan::tree::{self, TreeNode};

/// Derived from `PARALLEL_MAGIC` in parallel.c, which no header exports.
const PARALLEL_MAGIC: u64 = 0x5047_7c7c;
/// Derived from `PARALLEL_KEY_INSTRUMENTATION` in execParallel.c, which no header exports.
const INSTRUMENTATION_KEY: u64 = 0xE000_0000_0000_0006;

/// `SharedExecutorInstrumentation` of execParallel.c, which is the same in versions 15 to 18.
#[repr(C)]
struct SharedInstrumentation {
    options: i32,
    offset: i32,
    workers: i32,
    nodes: i32,
    node_ids: [i32; 0],
}

/// This worker's plan, if it has diverged. A worker runs one plan and then exits.
static DIVERGED: AtomicPtr<QueryDesc> = AtomicPtr::new(null_mut());

/// Checks the plan that a metered worker has just started, and returns whether it has diverged.
pub fn detect(query: &StartedQuery) -> bool {
    let known = leader_node_ids(query.view().instrument_options);
    let has_diverged = nodes(query).iter().any(|node| !known.contains(&node.plan.plan_node_id));
    if has_diverged {
        DIVERGED.store(query.as_ptr(), Relaxed);
    }
    has_diverged
}

/// Returns whether [`detect`] found this query to have diverged. It can be called unguarded.
pub fn has_diverged(query: *mut QueryDesc) -> bool {
    DIVERGED.load(Relaxed) == query
}

/// Makes the server send empty figures for every node, under the number of the top node, which the
/// leader has.
///
/// # Safety
/// `query` is a worker's own copy of a plan, and `ExecutorFinish` has returned for it.
pub unsafe fn report_nothing(query: &StartedQuery) {
    let nodes: Vec<_> =
        nodes(query).iter().map(|node| (node.state.as_ptr(), node.plan.as_ptr())).collect();
    // SAFETY: no node runs again, and ending one does not depend on its number. The figures are
    // only read, and last as long as the worker's memory context.
    unsafe {
        let empty = pg_sys::InstrAlloc(1, 0, false);
        for &(state, plan) in &nodes {
            ((*state).instrument, (*plan).plan_node_id) = (empty, (*nodes[0].1).plan_node_id);
        }
    }
}

fn nodes(query: &StartedQuery) -> Vec<TreeNode<'_>> {
    let top = follow!(query.view(), planstate);
    top.and_then(|top| tree::flatten(top, usize::MAX)).unwrap_or_default()
}

/// Returns the nodes that the leader has made room for, or none if that cannot be read.
fn leader_node_ids(options: i32) -> HashSet<i32> {
    // SAFETY: a parallel worker's argument is the handle of its segment, to which it is attached.
    // Each look-up returns null on a mismatch, and the leader wrote the list before the launch.
    let read = || unsafe {
        let handle = pg_sys::MyBgworkerEntry.as_ref()?.bgw_main_arg.value() as pg_sys::dsm_handle;
        let segment = pg_sys::dsm_find_mapping(handle).as_mut()?;
        let contents = pg_sys::shm_toc_attach(PARALLEL_MAGIC, pg_sys::dsm_segment_address(segment))
            .as_mut()?;
        let shared = pg_sys::shm_toc_lookup(contents, INSTRUMENTATION_KEY, true)
            .cast::<SharedInstrumentation>();
        let count = shared.as_ref().filter(|shared| shared.options == options)?.nodes;
        let ids = std::slice::from_raw_parts(
            (&raw const (*shared).node_ids).cast::<i32>(),
            count as usize,
        );
        Some(ids.iter().copied().collect())
    };
    read().unwrap_or_default()
}
