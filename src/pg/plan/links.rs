//! Reports the attributes that tie a node to others: which loop reruns it, and which CTE it reads.

use std::collections::HashMap;

use pgrx::pg_sys::{self, SubLinkType};
use resource_model::plan::{Attribute, Node, Role};

use super::scope::Scope;
use super::tree::TreeNode;
use crate::pg::ffi::node::{Ref, follow, integers, list, members};

/// `nodes` are the descriptions of `sources`, in the same order.
pub fn link(sources: &[TreeNode], scope: &Scope, nodes: &mut [Node]) {
    // This maps each parameter that changes while the statement runs to the node that is rerun for
    // it.
    let mut rerun_for: HashMap<i32, usize> = HashMap::new();
    let innermost_source = |plan: Ref<pg_sys::Plan>, rerun_for: &HashMap<i32, usize>| {
        members(follow!(plan, extParam))
            .filter_map(|parameter| rerun_for.get(&parameter).copied())
            .max()
    };
    for (at, (source, node)) in sources.iter().zip(nodes).enumerate() {
        rerun_for.extend(
            parameters_set_for(*source, sources).into_iter().map(|parameter| (parameter, at)),
        );
        node.set_link(Attribute::ParamSource, innermost_source(source.plan, &rerun_for));
        // The result of an InitPlan changes whenever its own parameters do.
        for subplan in list!(source.plan, initPlan).filter_map(Ref::cast::<pg_sys::SubPlan>) {
            let top = scope.subplan_position(subplan.plan_id);
            if let Some(rerun) = top.and_then(|top| innermost_source(sources[top].plan, &rerun_for))
            {
                rerun_for.extend(
                    integers(follow!(subplan, setParam)).map(|parameter| (parameter, rerun)),
                );
            }
        }
        if let Some(scan) = source.plan.cast::<pg_sys::CteScan>() {
            node.set_link(Attribute::CteNode, scope.subplan_position(scan.ctePlanId));
        }
        if let Some(kind) = source.subplan.map(|subplan| subplan.subLinkType) {
            let is_quantified = matches!(kind, SubLinkType::ANY_SUBLINK | SubLinkType::ALL_SUBLINK);
            node.attributes.flag(Attribute::WantsOneRow, kind == SubLinkType::EXISTS_SUBLINK);
            node.attributes.flag(Attribute::StopsAtMatch, is_quantified);
        }
    }
}

/// Lists the parameters that are set anew before each run of the node.
fn parameters_set_for(source: TreeNode, sources: &[TreeNode]) -> Vec<i32> {
    if let Some(subplan) = source.subplan {
        return integers(follow!(subplan, parParam)).collect();
    }
    let Some(parent) =
        source.parent.filter(|_| source.role == Role::Inner).map(|at| sources[at].plan)
    else {
        return Vec::new();
    };
    let nested =
        parent.cast::<pg_sys::NestLoop>().into_iter().flat_map(|join| list!(join, nestParams));
    let nested =
        nested.filter_map(Ref::cast::<pg_sys::NestLoopParam>).map(|parameter| parameter.paramno);
    nested.chain(parent.cast::<pg_sys::RecursiveUnion>().map(|union| union.wtParam)).collect()
}
