//! Stores path info in the plan that is being made, and finds it again in the finished one.
//!
//! A plan has no field for an extension's data, so each value becomes one of the plan's
//! `invalItems`. That list is copied and freed with the plan, in the plan cache too. The server
//! only compares an item's `cacheId` with that of a system cache, and ours are negative, so they
//! match none. A path and its plan node share no pointer or number, so they are matched by a
//! [`Key`].

use std::collections::{HashMap, HashSet};

use pgrx::pg_sys::{self, NodeTag, ffi::pg_guard_ffi_boundary};
use resource_model::Digest;

use super::PathInfo;
use crate::pg::ffi::compat::unguarded;
use crate::pg::ffi::node::{Node, Ref, bytes, follow, list, nth};

impl PathInfo {
    /// The first value is always stored, and marks the path as known. The others are if not zero.
    fn to_values(self) -> [f64; VALUES] {
        let [outer, inner] = self.unread_shares;
        [
            self.examined_per_row,
            outer,
            inner,
            self.inverse_unclamped_rows,
            self.table_share,
            0.0,
            0.0,
            0.0,
        ]
    }

    fn from_values(
        [examined_per_row, outer, inner, inverse_unclamped_rows, table_share, ..]: [f64; VALUES],
    ) -> Self {
        Self {
            examined_per_row,
            unread_shares: [outer, inner],
            inverse_unclamped_rows,
            table_share,
        }
    }
}

/// The room for the values of a [`PathInfo`], which is a power of two.
const VALUES: usize = 8;

/// Identifies a node within its plan. It is a negative `cacheId`, whose lowest bits are left free
/// for the position of a value.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key(i32);

impl Key {
    /// Digests the node's type, costs and rows, and what it scans. The planner later adds InitPlans
    /// to both the start-up and the total cost, so only their difference can be compared.
    fn new(
        tag: NodeTag,
        [startup_cost, total_cost, rows]: [f64; 3],
        entry: Option<Ref<pg_sys::RangeTblEntry>>,
    ) -> Self {
        let bits = |value: f64| u64::from((value as f32).to_bits());
        let alias = entry.and_then(|entry| follow!(follow!(entry, eref)?, aliasname));
        let digest = Digest(tag as u64)
            .number(bits(total_cost - startup_cost) << 32 | bits(rows))
            .number(entry.map_or(0, |entry| entry.relid.to_u32().into()))
            .bytes(bytes(alias));
        Self((digest.0 as i32 | i32::MIN) & -(VALUES as i32))
    }
}

/// The path info of one finished plan.
pub struct PathInfos(HashMap<Key, [f64; VALUES]>);

impl PathInfos {
    pub fn of(statement: Ref<pg_sys::PlannedStmt>) -> Self {
        let mut all: HashMap<Key, [f64; VALUES]> = HashMap::new();
        let items = list!(statement, invalItems).filter_map(Ref::cast::<pg_sys::PlanInvalItem>);
        for item in items.filter(|item| item.cacheId < 0) {
            let position = item.cacheId.rem_euclid(VALUES as i32);
            let value =
                &mut all.entry(Key(item.cacheId - position)).or_default()[position as usize];
            // Of two paths that cannot be told apart, the one that examines more rows counts.
            *value = value.max(f32::from_bits(item.hashValue).into());
        }
        Self(all)
    }

    /// Returns the info of a plan node. `entry` is what it scans, if it is a scan.
    pub fn find(
        &self,
        plan: Ref<pg_sys::Plan>,
        entry: Option<Ref<pg_sys::RangeTblEntry>>,
    ) -> Option<PathInfo> {
        let key = Key::new(plan.type_, [plan.startup_cost, plan.total_cost, plan.plan_rows], entry);
        self.0.get(&key).copied().map(PathInfo::from_values)
    }
}

/// Records the finished paths of one query level. The hook has already run for its subqueries.
pub fn save(root: Ref<pg_sys::PlannerInfo>, final_relation: Ref<pg_sys::RelOptInfo>) {
    let tops = list!(final_relation, pathlist).chain(list!(final_relation, partial_pathlist));
    save_paths(root, tops);
}

fn save_paths<'a>(
    root: Ref<'a, pg_sys::PlannerInfo>,
    mut tops: impl Iterator<Item = Node<'a>> + Clone,
) {
    // Alternative plans share most of their paths. A single path without inputs allocates nothing.
    let (mut seen, mut pending) = (tops.clone().nth(1).map(|_| HashSet::new()), Vec::new());
    while let Some(node) = pending.pop().or_else(|| tops.next()) {
        if seen.as_mut().is_some_and(|seen| !seen.insert(node.as_ptr())) {
            continue;
        }
        // SAFETY: path lists and the sub-path fields below hold paths.
        let path = unsafe { node.assume::<pg_sys::Path>() };
        save_path(root, path);
        push_inputs(path, &mut pending);
        // Each `min` or `max` that uses an index is planned as a query level without this hook.
        let aggregates = path.cast::<pg_sys::MinMaxAggPath>().into_iter();
        let aggregates = aggregates.flat_map(|path| list!(path, mmaggregates));
        for aggregate in aggregates.filter_map(Ref::cast::<pg_sys::MinMaxAggInfo>) {
            if let Some((root, path)) = follow!(aggregate, subroot).zip(follow!(aggregate, path)) {
                save_paths(root, std::iter::once(path.node()));
            }
        }
    }
}

fn save_path(root: Ref<pg_sys::PlannerInfo>, path: Ref<pg_sys::Path>) {
    // A projection that needs no node of its own puts its costs on the node below.
    let below = path.cast::<pg_sys::ProjectionPath>().and_then(|path| follow!(path, subpath));
    let subject = below.unwrap_or(path);
    let Some(info) = PathInfo::of(root, subject) else { return };
    let index = follow!(subject, parent).and_then(|table| (table.relid as usize).checked_sub(1));
    let entry = index.and_then(|index| nth(follow!(follow!(root, parse)?, rtable), index)?.cast());
    let key = Key::new(subject.pathtype, [path.startup_cost, path.total_cost, path.rows], entry);
    for (position, value) in (0..).zip(info.to_values()) {
        if position == 0 || value != 0.0 {
            // SAFETY: the item is allocated in the planner's context, like the list that takes it.
            // No view of `glob` is held, and the closure holds nothing to drop.
            unsafe {
                pg_guard_ffi_boundary(|| {
                    let item = unguarded::palloc(size_of::<pg_sys::PlanInvalItem>())
                        .cast::<pg_sys::PlanInvalItem>();
                    item.write(pg_sys::PlanInvalItem {
                        type_: NodeTag::T_PlanInvalItem,
                        cacheId: key.0 + position,
                        hashValue: (value as f32).to_bits(),
                    });
                    (*root.glob).invalItems =
                        unguarded::lappend((*root.glob).invalItems, item.cast());
                })
            }
        }
    }
}

fn push_inputs<'a>(path: Ref<'a, pg_sys::Path>, pending: &mut Vec<Node<'a>>) {
    macro_rules! single {
        ($($kind:ident),+) => {
            $(if let Some(path) = path.cast::<pg_sys::$kind>() {
                return pending.extend(follow!(path, subpath).map(Ref::node));
            })+
        };
    }
    if let Some(join) = path.cast::<pg_sys::JoinPath>() {
        let sides = [follow!(join, outerjoinpath), follow!(join, innerjoinpath)];
        pending.extend(sides.into_iter().flatten().map(Ref::node));
    } else if let Some(append) = path.cast::<pg_sys::AppendPath>() {
        pending.extend(list!(append, subpaths));
    } else if let Some(append) = path.cast::<pg_sys::MergeAppendPath>() {
        pending.extend(list!(append, subpaths));
    } else if let Some(custom) = path.cast::<pg_sys::CustomPath>() {
        pending.extend(list!(custom, custom_paths));
    }
    single!(
        ProjectionPath,
        SortPath,
        AggPath,
        LimitPath,
        MaterialPath,
        MemoizePath,
        GatherPath,
        GatherMergePath,
        UniquePath,
        UpperUniquePath,
        GroupPath,
        GroupingSetsPath,
        WindowAggPath,
        ProjectSetPath,
        LockRowsPath,
        ModifyTablePath
    );
}
