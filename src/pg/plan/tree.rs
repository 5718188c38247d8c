//! Lists the nodes of a started plan in the order that [`resource_model::plan::Plan`] requires.

use std::collections::HashSet;

use pgrx::pg_sys::{self, SubLinkType};
use resource_model::plan::Role;

use crate::pg::ffi::node::{Ref, array, follow, list};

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
        let subplans = list!(state, subPlan).chain(list!(state, initPlan).rev());
        let subplans =
            subplans.filter_map(Ref::cast::<pg_sys::SubPlanState>).filter_map(|runner| {
                let subplan = follow!(runner, subplan)?;
                Some((follow!(runner, planstate)?, at, role_of(subplan), Some(subplan)))
            });
        let first = pending.len();
        pending.extend(inputs(state).map(|(input, role)| (input, at, role, None)));
        pending.extend(subplans);
        pending[first..].reverse();
    }
    Some(nodes)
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
