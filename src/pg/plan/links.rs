//! The facts that tie a node to others: who reruns it, and which CTE it reads.

use std::collections::HashMap;

use pgrx::pg_sys::{self, SubLinkType};
use resource_model::plan::{Attribute, Node, Role, Slot};

use super::expression::Placements;
use super::tree::TreeNode;
use crate::pg::ffi::node::{Ref, follow, integers, list, members};

pub fn link(sources: &[TreeNode], placements: &Placements, nodes: &mut [Node]) {
    let tops: HashMap<i32, usize> = sources
        .iter()
        .enumerate()
        .filter_map(|(at, source)| Some((source.subplan?.plan_id, at)))
        .collect();
    // For each parameter that changes while the statement runs: the node that is rerun for it.
    let mut drivers: HashMap<i32, usize> = HashMap::new();
    for (at, (source, node)) in sources.iter().zip(nodes).enumerate() {
        drivers.extend(changed_for(*source, sources).into_iter().map(|parameter| (parameter, at)));
        let driver_of = |plan: Ref<pg_sys::Plan>, drivers: &HashMap<i32, usize>| {
            members(follow!(plan, extParam))
                .filter_map(|parameter| drivers.get(&parameter).copied())
                .max()
        };
        if let Some(driver) = driver_of(source.plan, &drivers) {
            node.attributes.set(Attribute::ParamSource, driver as f64 + 1.0);
        }
        // The result of an InitPlan changes whenever its own parameters do.
        for subplan in list!(source.plan, initPlan).filter_map(Ref::cast::<pg_sys::SubPlan>) {
            if let Some(driver) =
                tops.get(&subplan.plan_id).and_then(|&top| driver_of(sources[top].plan, &drivers))
            {
                drivers.extend(
                    integers(follow!(subplan, setParam)).map(|parameter| (parameter, driver)),
                );
            }
        }
        if let Some(cte) =
            source.plan.cast::<pg_sys::CteScan>().and_then(|scan| tops.get(&scan.ctePlanId))
        {
            node.attributes.set(Attribute::CteNode, *cte as f64 + 1.0);
        }
        if let Some(subplan) = source.subplan {
            let (slot, reach) =
                placements.get(&subplan.plan_id).copied().unwrap_or((Slot::Input, 1.0));
            node.attributes.set(Attribute::ParentSlot, slot as usize as f64);
            node.attributes.set(Attribute::CallsPerRow, reach);
            node.attributes
                .flag(Attribute::WantsOneRow, subplan.subLinkType == SubLinkType::EXISTS_SUBLINK);
            node.attributes.flag(
                Attribute::StopsAtMatch,
                matches!(subplan.subLinkType, SubLinkType::ANY_SUBLINK | SubLinkType::ALL_SUBLINK),
            );
        }
    }
}

/// Points each node that has a key table, by its range table index, to the scan of that table.
pub fn link_key_tables(sources: &[TreeNode], key_tables: &[Option<u32>], nodes: &mut [Node]) {
    if key_tables.iter().all(Option::is_none) {
        return;
    }
    // In reverse, so that a Bitmap Heap Scan stands for the index scans below it.
    let scans = sources
        .iter()
        .enumerate()
        .rev()
        .filter_map(|(at, source)| Some((source.plan.cast::<pg_sys::Scan>()?.scanrelid, at)));
    let scans: HashMap<u32, usize> = scans.collect();
    for (node, table) in
        nodes.iter_mut().zip(key_tables).filter(|(node, _)| !node.operator.builds_bitmap())
    {
        if let Some(scan) = table.and_then(|table| scans.get(&table)) {
            node.attributes.set(Attribute::KeyTable, *scan as f64 + 1.0);
        }
    }
}

/// The parameters that are set anew before each run of the node.
fn changed_for(source: TreeNode, sources: &[TreeNode]) -> Vec<i32> {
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
