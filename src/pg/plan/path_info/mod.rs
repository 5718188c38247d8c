//! What the planner knew about a path and the finished plan does not, such as the rows before a
//! node's filter. This file reads it from a path, and `store` keeps it with the plan.

mod store;

use pgrx::pg_sys::{self, JoinType, NodeTag};

pub use store::{PathInfos, save};

use crate::pg::ffi::node::{Node, Ref, follow, list, members};

/// An index scan is taken to reject rows only if it examines over this many for each that it
/// returns. Less can come from rounding alone, and most index scans have no filter. Guessed.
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
    /// The share of its table that a parameterized scan's conditions on that table alone keep.
    pub table_share: f64,
}

impl PathInfo {
    /// Returns `None` if the path's plan node shows all that there is to know.
    fn of(root: Ref<pg_sys::PlannerInfo>, path: Ref<pg_sys::Path>) -> Option<Self> {
        if is_plain_lookup(path) {
            return None;
        }
        let inverse_unclamped_rows = inverse_unclamped_rows(root, path).unwrap_or(0.0);
        let table =
            follow!(path, parent).filter(|table| !path.param_info.is_null() && table.tuples > 0.0);
        let table_share = table.map_or(0.0, |table| table.rows / table.tuples);
        let info = filter_info(path)
            .or((inverse_unclamped_rows + table_share > 0.0).then(Self::default))?;
        Some(Self { inverse_unclamped_rows, table_share, ..info })
    }

    /// Describes a scan, whose filter is taken to reject nothing unless `per_row` is over `least`.
    fn examining(per_row: f64, least: f64) -> Self {
        Self { examined_per_row: if per_row > least { per_row } else { 0.0 }, ..Self::default() }
    }
}

/// Returns whether an index decides the only condition of a scan, which then has no filter.
fn is_plain_lookup(path: Ref<pg_sys::Path>) -> bool {
    let Some(scan) = path.cast::<pg_sys::IndexPath>().filter(|_| path.param_info.is_null()) else {
        return false;
    };
    let clause = list!(scan, indexclauses).next().and_then(Ref::cast::<pg_sys::IndexClause>);
    clause.is_some_and(|clause| !clause.lossy)
        && follow!(path, parent).is_some_and(|table| list!(table, baserestrictinfo).count() == 1)
}

/// Returns whether [`save`] always stores the rows that a node of this type examines, if it has a filter.
pub fn is_always_saved(tag: NodeTag) -> bool {
    use NodeTag::*;
    matches!(tag, T_IndexScan | T_IndexOnlyScan | T_HashJoin | T_MergeJoin) || scans_all_tuples(tag)
}

/// Returns whether the scan examines all the tuples of something whose size only the planner knows.
fn scans_all_tuples(tag: NodeTag) -> bool {
    use NodeTag::*;
    matches!(
        tag,
        T_FunctionScan
            | T_TableFuncScan
            | T_ValuesScan
            | T_WorkTableScan
            | T_NamedTuplestoreScan
            | T_SampleScan
    )
}

/// Returns how many rows the path examines, for the kinds of path whose plan node does not show it.
fn filter_info(path: Ref<pg_sys::Path>) -> Option<PathInfo> {
    if let Some(scan) = path.cast::<pg_sys::IndexPath>() {
        let table = follow!(path, parent)?;
        let rows = follow!(path, param_info).map_or(table.rows, |info| info.ppi_rows);
        let examined_per_row = scan.indexselectivity * table.tuples / rows.max(1.0);
        Some(PathInfo::examining(examined_per_row, MIN_EXAMINED_PER_ROW))
    } else if let Some(merge) = path.cast::<pg_sys::MergePath>() {
        let examined_per_row = examined_per_row(path.cast()?, list!(merge, path_mergeclauses));
        Some(PathInfo {
            examined_per_row,
            unread_shares: unread_shares(merge).unwrap_or_default(),
            ..PathInfo::default()
        })
    } else if scans_all_tuples(path.pathtype) {
        let examined_per_row = follow!(path, parent)?.tuples / path.rows.max(1.0);
        Some(PathInfo::examining(examined_per_row, 1.0))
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
    let from_filters = 1.0 / selectivity(filters);
    let rows = |path: Option<Ref<pg_sys::Path>>| {
        path.and_then(|path| follow!(path, parent)).map_or(1.0, |own| own.rows)
    };
    let returned = follow!(join, path.parent).map_or(1.0, |own| own.rows);
    if join.jointype == JoinType::JOIN_INNER && returned > 1.0 {
        return from_filters;
    }
    // The join's rows were raised, to one or to those of its preserved side. So they no longer show
    // its filters, and the pairs follow from its keys.
    let pairs =
        rows(follow!(join, outerjoinpath)) * rows(follow!(join, innerjoinpath)) * selectivity(keys);
    from_filters.min(pairs / returned).max(1.0)
}

/// Multiplies the selectivities that costing has cached on some clauses.
fn selectivity<'a>(clauses: impl Iterator<Item = Node<'a>>) -> f64 {
    let cached = clauses.filter_map(Ref::cast::<pg_sys::RestrictInfo>).filter_map(|clause| {
        [clause.norm_selec, clause.outer_selec].into_iter().find(|&own| own > 0.0 && own <= 1.0)
    });
    cached.product()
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
