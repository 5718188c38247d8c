//! Publishes the plan of a long statement, so that a reader can estimate it.

use pgrx::pg_sys::{self, panic::pgrx_extern_c_guard};
use resource_model::sample::RunningPlan;

use super::tick;
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::ffi::text::decode;
use crate::pg::ffi::{catalog, catch_panic};
use crate::pg::instrument::StartedQuery;
use crate::pg::ipc::activity::{MAX_NODES, PlanField, PlanSlot};
use crate::pg::plan::Naming;
use crate::pg::plan::tree::{self, State, TreeNode};

/// Describes the attached plan in its slot. If the facts do not fit, only the names go there.
///
/// # Safety
/// The executor may call any function here, and no calling frame holds anything to drop.
#[cold]
#[inline(never)]
pub unsafe fn publish() {
    let write = |query: &StartedQuery, slot: PlanSlot, rows: u64| {
        let is_whole = slot.word(PlanField::IsCut).load(std::sync::atomic::Ordering::Relaxed) == 0;
        let mut facts =
            is_whole.then(|| query.describe(Naming::None)).flatten().map(|own| own.facts);
        if let Some(facts) = facts.as_mut().filter(|_| rows > 0) {
            facts.reported.stop_after(rows);
        }
        let mut plan = RunningPlan { facts, ..outline(query) };
        if !plan.to_bytes().is_ok_and(|bytes| slot.describe(&bytes)) {
            plan.facts = None;
            slot.describe(&plan.to_bytes().unwrap_or_default());
        }
    };
    if let Some((query, slot, rows)) = tick::attached() {
        // SAFETY: an attached query is running, and this frame holds nothing to drop.
        unsafe {
            pgrx_extern_c_guard(|| catch_panic(|| write(&StartedQuery::new(query), slot, rows)))
        };
    }
}

/// Lists the numbers and the tables of the nodes. It leaves out those that are not counted.
pub fn outline(query: &StartedQuery) -> RunningPlan {
    let nodes = follow!(query.view(), planstate).and_then(|top| tree::flatten(top, usize::MAX));
    let is_counted = |node: &TreeNode| (node.plan.plan_node_id as usize) < MAX_NODES;
    let of = |node: TreeNode| {
        (node.plan.plan_node_id as u32, table_name(node.state).unwrap_or_default().into_bytes())
    };
    let (ids, relations) = nodes.into_iter().flatten().filter(is_counted).map(of).unzip();
    RunningPlan { ids, relations, facts: None }
}

fn table_name(state: State) -> Option<String> {
    let table: Ref<pg_sys::RelationData> = match state.cast::<pg_sys::ModifyTableState>() {
        Some(modify) => follow!(follow!(modify, rootResultRelInfo)?, ri_RelationDesc),
        None => follow!(state.cast::<pg_sys::ScanState>()?, ss_currentRelation),
    }?;
    Some(decode(catalog::name_bytes(&follow!(table, rd_rel)?.relname)))
}
