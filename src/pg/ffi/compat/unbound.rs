//! Prepares a plan whose parameters have no values to be started.

use pgrx::pg_sys;

use crate::pg::ffi::node::{Ref, follow, list, nodes};

/// Starting a plan prunes partitions by its parameters, and fails if one has no value. This turns
/// that pruning into the kind that waits for the plan to run, which this one never does.
///
/// # Safety
/// The plan is the caller's alone, and is only ever started for EXPLAIN.
pub unsafe fn defer_pruning(statement: *mut pg_sys::PlannedStmt) {
    // SAFETY: the caller's promise.
    let Some(statement) = (unsafe { Ref::new(statement) }) else { return };
    let mut pending: Vec<_> =
        list!(statement, subplans).chain(follow!(statement, planTree).map(Ref::node)).collect();
    let mut prunings = Vec::new();
    while let Some(node) = pending.pop() {
        // SAFETY: all that is pushed is a plan.
        let plan = unsafe { node.assume::<pg_sys::Plan>() };
        let subquery = plan.cast::<pg_sys::SubqueryScan>().and_then(|scan| follow!(scan, subplan));
        pending.extend(
            [follow!(plan, lefttree), follow!(plan, righttree), subquery]
                .into_iter()
                .flatten()
                .map(Ref::node),
        );
        if let Some(append) = plan.cast::<pg_sys::Append>() {
            pending.extend(list!(append, appendplans));
            prunings.extend(follow!(append, part_prune_info));
        } else if let Some(append) = plan.cast::<pg_sys::MergeAppend>() {
            pending.extend(list!(append, mergeplans));
            prunings.extend(follow!(append, part_prune_info));
        } else if let Some(scan) = plan.cast::<pg_sys::CustomScan>() {
            pending.extend(list!(scan, custom_plans));
        }
    }
    let hierarchies = prunings.into_iter().flat_map(|pruning| list!(pruning, prune_infos));
    let tables = hierarchies
        .flat_map(|hierarchy| nodes(hierarchy.cast()))
        .filter_map(Ref::cast::<pg_sys::PartitionedRelPruneInfo>);
    for table in tables.map(Ref::as_ptr).collect::<Vec<_>>() {
        // SAFETY: the caller's promise, and nothing else reads the node now.
        unsafe {
            let steps = std::mem::take(&mut (*table).initial_pruning_steps);
            if (*table).exec_pruning_steps.is_null() {
                (*table).exec_pruning_steps = steps;
            }
        }
    }
}
