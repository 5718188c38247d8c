//! Lists the nodes of a started plan in the order that [`resource_model::plan::Plan`] requires.

use std::collections::HashSet;

use pgrx::pg_sys::{self, SubLinkType};
use resource_model::plan::Role;

use crate::pg::ffi::memory;
use crate::pg::ffi::node::{Node, Ref, array, descendants, follow, list, nth};

pub type State<'a> = Ref<'a, pg_sys::PlanState>;

#[derive(Clone, Copy)]
pub struct TreeNode<'a> {
    pub state: State<'a>,
    pub plan: Ref<'a, pg_sys::Plan>,
    pub parent: Option<usize>,
    pub role: Role,
    /// The expression that runs this node, if it is the top of a SubPlan, an InitPlan or a CTE.
    pub subplan: Option<Ref<'a, pg_sys::SubPlan>>,
}

/// Lists every node once, without recursion. Returns `None` if there are more than `limit`.
pub fn flatten(top: State<'_>, limit: usize) -> Option<Vec<TreeNode<'_>>> {
    let mut nodes = Vec::new();
    let mut seen_subplans = HashSet::new();
    let mut pending = vec![(top, None, Role::Root, None::<Ref<pg_sys::SubPlan>>)];
    while let Some((state, parent, role, subplan)) = pending.pop() {
        if subplan.is_some_and(|subplan| !seen_subplans.insert(subplan.plan_id)) {
            continue;
        }
        if nodes.len() == limit {
            return None;
        }
        let at = Some(nodes.len());
        nodes.push(TreeNode { state, plan: follow!(state, plan)?, parent, role, subplan });

        // A CTE may read those declared before it, so they are listed last to first.
        let subplans = (list!(state, subPlan).filter_map(started_subplan))
            .chain(deferred_subplans(state))
            .chain(list!(state, initPlan).rev().filter_map(started_subplan))
            .map(|(subplan, top)| (top, at, role_of(subplan), Some(subplan)));
        let first = pending.len();
        pending.extend(inputs(state).map(|(input, role)| (input, at, role, None)));
        pending.extend(subplans);
        pending[first..].reverse();
    }
    Some(nodes)
}

fn started_subplan(runner: Node<'_>) -> Option<(Ref<'_, pg_sys::SubPlan>, State<'_>)> {
    let runner = runner.cast::<pg_sys::SubPlanState>()?;
    follow!(runner, subplan).zip(follow!(runner, planstate))
}

/// Lists the SubPlans in the target list of a WorkTable Scan, each with its top node. Such a scan sets its
/// projection up only when it first runs, and until then the executor does not list them under it.
fn deferred_subplans(state: State<'_>) -> Vec<(Ref<'_, pg_sys::SubPlan>, State<'_>)> {
    let plan = follow!(state, plan).filter(|own| own.type_ == pg_sys::NodeTag::T_WorkTableScan);
    let Some((plan, executor)) = plan.zip(follow!(state, state)) else { return Vec::new() };
    let subplans =
        list!(plan, targetlist).flat_map(descendants).filter_map(Ref::cast::<pg_sys::SubPlan>);
    subplans
        .filter_map(|subplan| {
            let top = nth(
                follow!(executor, es_subplanstates),
                usize::try_from(subplan.plan_id - 1).ok()?,
            )?;
            // SAFETY: that list holds plan states.
            Some((subplan, unsafe { top.assume() }))
        })
        .collect()
}

/// Lists the [`deferred_subplans`] of a plan under their scans, so that EXPLAIN prints them. It prints each
/// only once, even if the scan lists it again later.
pub fn show_deferred_subplans(nodes: &[TreeNode]) {
    for state in nodes.iter().map(|own| own.state) {
        for (subplan, top) in deferred_subplans(state) {
            // SAFETY: the executor reads only these two fields of an entry that no expression refers to.
            // The entry and the list last as long as the query does.
            unsafe {
                memory::with_context((*state.state).es_query_cxt, || {
                    let entry =
                        memory::new_node::<pg_sys::SubPlanState>(pg_sys::NodeTag::T_SubPlanState);
                    ((*entry).subplan, (*entry).planstate) = (subplan.as_ptr(), top.as_ptr());
                    (*state.as_ptr()).subPlan =
                        pg_sys::lappend((*state.as_ptr()).subPlan, entry.cast());
                });
            }
        }
    }
}

fn role_of(subplan: Ref<pg_sys::SubPlan>) -> Role {
    match subplan.subLinkType {
        SubLinkType::CTE_SUBLINK => Role::Cte,
        _ if subplan.useHashTable => Role::HashedSubPlan,
        _ if subplan.setParam.is_null() || !subplan.parParam.is_null() => Role::SubPlan,
        _ => Role::InitPlan,
    }
}

/// Lists the nodes that feed this one rows. It allocates nothing.
pub fn inputs(state: State<'_>) -> impl Iterator<Item = (State<'_>, Role)> {
    let subquery =
        state.cast::<pg_sys::SubqueryScanState>().and_then(|scan| follow!(scan, subplan));
    let sides = [
        (follow!(state, lefttree).or(subquery), Role::Outer),
        (follow!(state, righttree), Role::Inner),
    ];
    let sides = sides.into_iter().filter_map(|(side, role)| Some((side?, role)));

    let members = if let Some(append) = state.cast::<pg_sys::AppendState>() {
        array!(append, appendplans, as_nplans)
    } else if let Some(append) = state.cast::<pg_sys::MergeAppendState>() {
        array!(append, mergeplans, ms_nplans)
    } else if let Some(and) = state.cast::<pg_sys::BitmapAndState>() {
        array!(and, bitmapplans, nplans)
    } else if let Some(or) = state.cast::<pg_sys::BitmapOrState>() {
        array!(or, bitmapplans, nplans)
    } else {
        &[]
    };
    // SAFETY: each pointer is read from an array of `state`, which lists its child states.
    let members =
        members.iter().filter_map(move |&member| unsafe { state.reach(member.cast_const()) });
    let custom =
        state.cast::<pg_sys::CustomScanState>().into_iter().flat_map(|scan| list!(scan, custom_ps));
    // SAFETY: every member of `custom_ps` starts with a `PlanState`.
    let custom = custom.map(|child| unsafe { child.assume() });
    sides.chain(members.chain(custom).map(|member| (member, Role::Member)))
}
