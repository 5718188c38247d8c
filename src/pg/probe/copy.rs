//! Copies a plan, and changes the copy so that it can be started in a read-only transaction.

use pgrx::pg_sys::{self, NodeTag, Plan};

use super::Refusal;
use crate::pg::ffi::compat;
use crate::pg::ffi::node::{Node, Ref, flattened, follow, list, nodes};

const BOOTSTRAP_SUPERUSER: pg_sys::Oid = pg_sys::Oid::from_u32(10);

/// Returns a copy of the statement in the current memory context. It is serial and has no JIT, and
/// its hash tables start out for at most `hashed_rows`.
pub fn for_reading(
    statement: Ref<pg_sys::PlannedStmt>,
    hashed_rows: f64,
) -> Result<*mut pg_sys::PlannedStmt, Refusal> {
    // SAFETY: nothing else refers to the copy, and no view of a node is used after it is changed.
    unsafe {
        let copy = pg_sys::copyObjectImpl(statement.as_ptr().cast()).cast::<pg_sys::PlannedStmt>();
        ((*copy).jitFlags, (*copy).parallelModeNeeded) = (0, false);
        for (table, role, required) in compat::required_privileges(copy) {
            match reading_part(table, *role, *required)? {
                // From 16 on, an entry has to require something. The statement has passed its own check.
                0 => (*role, *required) = (BOOTSTRAP_SUPERUSER, pg_sys::ACL_SELECT as _),
                reading => *required = reading,
            }
        }
        let mut pending: Vec<*mut Plan> =
            nodes(Ref::new((*copy).subplans)).map(|top| top.as_ptr().cast()).collect();
        // A hashed SubPlan sizes its table by the rows of its top node.
        pending.iter().for_each(|&top| (*top).plan_rows = (*top).plan_rows.min(hashed_rows));
        pending.push((*copy).planTree);
        while let Some(plan) = pending.pop() {
            pending.extend(inputs(plan));
            shrink_hash_table(plan, hashed_rows);
            if (*plan).type_ == NodeTag::T_ModifyTable {
                drop_written_values(plan.cast());
            }
        }
        Ok(copy)
    }
}

/// Returns the privileges on a table that the copy has to have, given those of the statement.
fn reading_part(
    table: pg_sys::Oid,
    role: pg_sys::Oid,
    required: pg_sys::AclMode,
) -> Result<pg_sys::AclMode, Refusal> {
    let [select, update, delete] = [pg_sys::ACL_SELECT, pg_sys::ACL_UPDATE, pg_sys::ACL_DELETE]
        .map(|own| own as pg_sys::AclMode);
    if required & select != 0 || required & (update | delete) == 0 {
        return Ok(required & select);
    }
    // An UPDATE or a DELETE that reads no column was planned without the policies for SELECT.
    // SAFETY: the function only reads the catalogs.
    let row_security = unsafe { pg_sys::check_enable_rls(table, role, true) };
    if row_security == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32 {
        Err(Refusal::Rights)
    } else {
        Ok(select)
    }
}

/// # Safety
/// `plan` is a valid plan node.
unsafe fn inputs(plan: *mut Plan) -> Vec<*mut Plan> {
    // SAFETY: the view is not kept.
    let Some(view) = (unsafe { Ref::new(plan) }) else { return Vec::new() };
    let members = (view.cast::<pg_sys::Append>().and_then(|own| follow!(own, appendplans)))
        .or_else(|| follow!(view.cast::<pg_sys::MergeAppend>()?, mergeplans));
    let subquery = view.cast::<pg_sys::SubqueryScan>().map(|own| own.subplan);
    let all = [view.lefttree, view.righttree].into_iter().chain(subquery);
    all.chain(nodes(members).map(|member| member.as_ptr().cast()))
        .filter(|own| !own.is_null())
        .collect()
}

/// # Safety
/// `plan` is a node of the copy.
unsafe fn shrink_hash_table(plan: *mut Plan, rows: f64) {
    // SAFETY: each cast follows the node's tag, and a Hash has an input.
    unsafe {
        match (*plan).type_ {
            NodeTag::T_Hash => {
                let (hash, input) = (plan.cast::<pg_sys::Hash>(), (*plan).lefttree);
                (*hash).rows_total = (*hash).rows_total.min(rows);
                (*input).plan_rows = (*input).plan_rows.min(rows);
            }
            NodeTag::T_Agg => {
                let groups = &mut (*plan.cast::<pg_sys::Agg>()).numGroups;
                *groups = (*groups).min(rows.ceil() as _);
                for set in nodes(Ref::new((*plan.cast::<pg_sys::Agg>()).chain)) {
                    shrink_hash_table(set.as_ptr().cast(), rows);
                }
            }
            NodeTag::T_SetOp => {
                let groups = &mut (*plan.cast::<pg_sys::SetOp>()).numGroups;
                *groups = (*groups).min(rows.ceil() as _);
            }
            NodeTag::T_RecursiveUnion => {
                let groups = &mut (*plan.cast::<pg_sys::RecursiveUnion>()).numGroups;
                *groups = (*groups).min(rows.ceil() as _);
            }
            NodeTag::T_Memoize => {
                let entries = &mut (*plan.cast::<pg_sys::Memoize>()).est_entries;
                *entries = (*entries).min(rows.ceil() as u32);
            }
            _ => {}
        }
    }
}

/// Replaces by NULL each volatile value that would only be written or returned, such as the default
/// of a serial column.
///
/// # Safety
/// `modify` is a node of the copy.
unsafe fn drop_written_values(modify: *mut pg_sys::ModifyTable) {
    // SAFETY: all these nodes belong to the copy. An entry's view is not used after it is changed.
    unsafe {
        let own = [(*modify).returningLists, (*modify).onConflictSet, (*modify).mergeActionLists];
        let mut lists = own.to_vec();
        let mut inputs_left = vec![(*modify).plan.lefttree];
        while let Some(input) = inputs_left.pop() {
            match (*input).type_ {
                // These nodes need the calls in their output, so a volatile one refuses the probe.
                NodeTag::T_Agg | NodeTag::T_WindowAgg | NodeTag::T_ProjectSet => {}
                NodeTag::T_Append => inputs_left.extend(inputs(input)),
                _ => lists.push((*input).targetlist),
            }
        }
        let mut pending: Vec<Node> =
            lists.into_iter().flat_map(|own| nodes(Ref::new(own))).collect();
        while let Some(node) = pending.pop() {
            if node.tag() == NodeTag::T_List {
                pending.extend(flattened(node));
            } else if let Some(action) = node.cast::<pg_sys::MergeAction>() {
                pending.extend(list!(action, targetList));
            } else if let Some(entry) = node.cast::<pg_sys::TargetEntry>().map(Ref::as_ptr) {
                let value = (*entry).expr.cast();
                if pg_sys::contain_volatile_functions(value) {
                    let (kind, modifier) = (pg_sys::exprType(value), pg_sys::exprTypmod(value));
                    (*entry).expr =
                        pg_sys::makeNullConst(kind, modifier, pg_sys::exprCollation(value)).cast();
                }
            }
        }
    }
}

/// Returns whether a node that the probe runs has a volatile expression among its output.
pub fn computes_volatile(plan: Ref<Plan>) -> bool {
    let values = plan.cast::<pg_sys::ValuesScan>().map(|scan| scan.values_lists);
    // SAFETY: the function only reads the tree and the catalogs.
    let is_volatile =
        |own: *mut pg_sys::List| unsafe { pg_sys::contain_volatile_functions(own.cast()) };
    plan.type_ != NodeTag::T_ModifyTable
        && values.into_iter().chain([plan.targetlist]).any(is_volatile)
}
