//! Lets PostgreSQL 15 start a plan whose parameters have no values.

use pgrx::pg_sys;

use crate::pg::ffi::node::{Ref, follow, list, nodes};

/// Turns the plan's initial partition pruning into run-time pruning. `ExecutorStart` does initial
/// pruning with the parameters' values, and fails if one has none. Run-time pruning never happens,
/// because this plan is never run.
///
/// # Safety
/// `statement` is a valid plan that nothing else refers to, and it is only started for EXPLAIN.
pub unsafe fn defer_pruning(statement: *mut pg_sys::PlannedStmt) {
    // SAFETY: the plan is valid, and is only written to after the walk below has ended.
    let Some(statement) = (unsafe { Ref::new(statement) }) else { return };
    let mut pending: Vec<_> =
        list!(statement, subplans).chain(follow!(statement, planTree).map(Ref::node)).collect();
    let mut prunings = Vec::new();
    while let Some(node) = pending.pop() {
        // SAFETY: only plan nodes are pushed onto `pending`.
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
        // SAFETY: the node belongs to a plan that is not shared, and no `Ref` to it is left.
        unsafe {
            let steps = std::mem::take(&mut (*table).initial_pruning_steps);
            if (*table).exec_pruning_steps.is_null() {
                (*table).exec_pruning_steps = steps;
            }
        }
    }
}
