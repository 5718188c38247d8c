//! Keeps what the planner knew about a path and the finished plan does not, such as the rows before
//! a node's filter.
//!
//! A plan has no room for an extension's data, and may be copied into the plan cache. So the
//! information is kept in a bounded table, under the costs and rows that a path hands on to its
//! plan node. A plan whose entries have been evicted is read as if its filters rejected nothing.

use std::cell::RefCell;
use std::collections::HashMap;

use pgrx::pg_sys::{self, JoinType, NodeTag};

use crate::pg::ffi::node::{Node, Ref, follow, list, members};

/// The table has a young and an old generation of this many entries each. Guessed.
const GENERATION_ENTRIES: usize = 2048;

/// An index scan gets an entry only if it examines over this many rows for each that it returns.
/// Less can come from rounding alone, and most index scans have no filter. Guessed.
const MIN_EXAMINED_PER_ROW: f64 = 1.01;
/// A scan gets an entry for its unclamped rows only if their inverse is over this. Guessed.
const MIN_INVERSE_ROWS: f64 = 1.5;
/// Unclamped rows are taken as at least this, so that their inverse is finite. Guessed.
const MIN_UNCLAMPED_ROWS: f64 = 1e-12;

#[derive(Clone, Copy, Default)]
pub struct PathInfo {
    /// The rows before the node's filter for each row after it.
    pub examined_per_row: f64,
    /// For a merge join, the share of the outer and the inner side that is never read.
    pub unread_shares: [f64; 2],
    /// One over the rows that a scan was expected to return, if that was rounded up to one.
    pub inverse_unclamped_rows: f64,
}

/// A node's type, run cost and rows. The planner later adds InitPlans to both the start-up and the
/// total cost, so only their difference is the same in the path and in the plan.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key(NodeTag, u32, u32);

impl Key {
    fn new(tag: NodeTag, startup_cost: f64, total_cost: f64, rows: f64) -> Self {
        Self(tag, ((total_cost - startup_cost) as f32).to_bits(), (rows as f32).to_bits())
    }
}

thread_local! {
    static PATH_INFOS: RefCell<[HashMap<Key, PathInfo>; 2]> = RefCell::default();
}

/// Returns the entry for a plan node, or zeros if there is none.
pub fn find(plan: Ref<pg_sys::Plan>) -> PathInfo {
    let key = Key::new(plan.type_, plan.startup_cost, plan.total_cost, plan.plan_rows);
    PATH_INFOS.with_borrow_mut(|generations| {
        let info = generations.iter().find_map(|infos| infos.get(&key)).copied();
        // Moving the entry to the young generation keeps it for a cached plan that is still in use.
        info.inspect(|&info| insert(generations, key, info)).unwrap_or_default()
    })
}

fn insert(generations: &mut [HashMap<Key, PathInfo>; 2], key: Key, info: PathInfo) {
    if generations[0].len() >= GENERATION_ENTRIES {
        generations.swap(0, 1);
        generations[0].clear();
    }
    generations[0].insert(key, info);
}

/// Records the finished paths of one query level. The hook has already run for its subqueries.
pub fn save(root: Ref<pg_sys::PlannerInfo>, final_relation: Ref<pg_sys::RelOptInfo>) {
    let tops = list!(final_relation, pathlist).chain(list!(final_relation, partial_pathlist));
    let mut pending: Vec<Node> = tops.collect();
    while let Some(node) = pending.pop() {
        // SAFETY: path lists and the sub-path fields below hold paths.
        let path = unsafe { node.assume::<pg_sys::Path>() };
        // A projection that needs no node of its own puts its costs on the node below.
        let below = path
            .cast::<pg_sys::ProjectionPath>()
            .and_then(|projection| follow!(projection, subpath));
        let subject = below.unwrap_or(path);
        let info = match (filter_info(subject), inverse_unclamped_rows(root, subject)) {
            (info, Some(inverse_unclamped_rows)) => {
                Some(PathInfo { inverse_unclamped_rows, ..info.unwrap_or_default() })
            }
            (info, None) => info,
        };
        if let Some(info) = info {
            let key = Key::new(subject.pathtype, path.startup_cost, path.total_cost, path.rows);
            PATH_INFOS.with_borrow_mut(|generations| insert(generations, key, info));
        }
        push_inputs(path, &mut pending);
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

/// Returns how many rows the path examines, for the kinds of path whose plan node does not show it.
fn filter_info(path: Ref<pg_sys::Path>) -> Option<PathInfo> {
    use NodeTag::*;
    if let Some(scan) = path.cast::<pg_sys::IndexPath>() {
        let table = follow!(path, parent)?;
        let rows = follow!(path, param_info).map_or(table.rows, |info| info.ppi_rows);
        let examined_per_row = scan.indexselectivity * table.tuples / rows.max(1.0);
        (examined_per_row > MIN_EXAMINED_PER_ROW)
            .then_some(PathInfo { examined_per_row, ..PathInfo::default() })
    } else if let Some(merge) = path.cast::<pg_sys::MergePath>() {
        let examined_per_row = examined_per_row(path.cast()?, list!(merge, path_mergeclauses));
        Some(PathInfo {
            examined_per_row,
            unread_shares: unread_shares(merge).unwrap_or_default(),
            inverse_unclamped_rows: 0.0,
        })
    } else if matches!(
        path.pathtype,
        T_FunctionScan
            | T_TableFuncScan
            | T_ValuesScan
            | T_WorkTableScan
            | T_NamedTuplestoreScan
            | T_SampleScan
    ) {
        let examined_per_row = follow!(path, parent)?.tuples / path.rows.max(1.0);
        (examined_per_row > 1.0).then_some(PathInfo { examined_per_row, ..PathInfo::default() })
    } else {
        let hash = path.cast::<pg_sys::HashPath>()?;
        Some(PathInfo {
            examined_per_row: examined_per_row(path.cast()?, list!(hash, path_hashclauses)),
            ..PathInfo::default()
        })
    }
}

/// Returns one over the rows of a scan before `clamp_row_est`. Asking for the selectivity again is
/// cheap, because costing has cached it on the conditions.
fn inverse_unclamped_rows(root: Ref<pg_sys::PlannerInfo>, path: Ref<pg_sys::Path>) -> Option<f64> {
    use NodeTag::*;
    let table = follow!(path, parent)
        .filter(|table| table.rows <= 1.0 && table.tuples > 0.0 && path.param_info.is_null())?;
    let is_scan =
        matches!(path.pathtype, T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan);
    // A look-up by one indexed condition is the commonest scan of all, and is spared this work.
    let lookup = path.pathtype != T_SeqScan && list!(table, baserestrictinfo).count() < 2;
    if !is_scan || lookup || table.rtekind != pg_sys::RTEKind::RTE_RELATION {
        return None;
    }
    // SAFETY: the call that `set_baserel_size_estimates` made for this relation of this query
    // level.
    let selectivity = unsafe {
        pg_sys::clauselist_selectivity(
            root.as_ptr(),
            table.baserestrictinfo,
            0,
            JoinType::JOIN_INNER,
            std::ptr::null_mut(),
        )
    };
    Some(1.0 / (selectivity * table.tuples).max(MIN_UNCLAMPED_ROWS))
        .filter(|&inverse| inverse > MIN_INVERSE_ROWS)
}

/// Returns the pairs that a join examines for each row that it returns, from the selectivities that
/// costing cached on the clauses which are not its `keys`.
fn examined_per_row<'a>(
    join: Ref<'a, pg_sys::JoinPath>,
    keys: impl Iterator<Item = Node<'a>> + Clone,
) -> f64 {
    if !matches!(join.jointype, JoinType::JOIN_INNER | JoinType::JOIN_LEFT | JoinType::JOIN_RIGHT) {
        return 1.0;
    }
    let filters = list!(join, joinrestrictinfo)
        .filter(|clause| keys.clone().all(|key| key.as_ptr() != clause.as_ptr()));
    let selectivities =
        filters.filter_map(Ref::cast::<pg_sys::RestrictInfo>).map(|clause| clause.norm_selec);
    1.0 / selectivities
        .filter(|&selectivity| selectivity > 0.0 && selectivity <= 1.0)
        .product::<f64>()
}

/// Returns the shares of the outer and the inner side that a merge join never reads. It mirrors
/// `initial_cost_mergejoin`, from the scan selectivities that it cached.
fn unread_shares(merge: Ref<pg_sys::MergePath>) -> Option<[f64; 2]> {
    let clause = list!(merge, path_mergeclauses).next()?.cast::<pg_sys::RestrictInfo>()?;
    // SAFETY: `scansel_cache` holds `MergeScanSelCache` structs. They are not nodes, so no tag is
    // read.
    let ends =
        unsafe { list!(clause, scansel_cache).next()?.assume::<pg_sys::MergeScanSelCache>() };
    let outer = follow!(follow!(merge, jpath.outerjoinpath)?, parent)?;
    let left = members(follow!(clause, left_relids)).next()?;
    let (outer_end, inner_end) = if members(follow!(outer, relids)).any(|id| id == left) {
        (ends.leftendsel, ends.rightendsel)
    } else {
        (ends.rightendsel, ends.leftendsel)
    };
    Some(match merge.jpath.jointype {
        JoinType::JOIN_LEFT | JoinType::JOIN_ANTI => [0.0, 1.0 - inner_end],
        JoinType::JOIN_INNER | JoinType::JOIN_SEMI => [1.0 - outer_end, 1.0 - inner_end],
        JoinType::JOIN_FULL => [0.0, 0.0],
        _ => [1.0 - outer_end, 0.0],
    })
}
