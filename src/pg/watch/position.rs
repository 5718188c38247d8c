//! Reads from a running node's own state how far it has got. That holds from the very start of the
//! statement, unlike the counts of its calls.
//!
//! A tick calls this, so it reads only what lies in the executor's own memory context and stays there.
//! The shared state of a parallel plan may be unmapped at any moment.

use pgrx::pg_sys::{self, NodeTag, PlanState};

use super::process::wait_class;
use crate::pg::ffi::catalog;
use crate::pg::ffi::compat::{self, HashJoinTable};
use crate::pg::ffi::node::{Ref, array, follow};

/// Derived from `HJ_BUILD_HASHTABLE` in nodeHashjoin.c, which no header exports.
const BUILDING_HASH_TABLE: i32 = 1;

/// What a node's state shows. See `resource_model::sample::NodeSnapshot`.
#[derive(Default)]
pub struct Position {
    pub share: Option<f64>,
    pub batches: u64,
    /// For a Hash: its rows. For a hashed aggregate: the groups in its table.
    pub rows: u64,
    /// For an index scan: the entries of its index that this backend has read in its transaction.
    pub entries: u64,
    pub has_all_input: bool,
    pub has_ended: bool,
}

impl Position {
    /// `has_begun` says whether a scan was under way at an earlier tick.
    pub fn of(state: Ref<PlanState>, parent: Option<Ref<PlanState>>, has_begun: bool) -> Self {
        let mut own = Self {
            has_ended: parent.is_some_and(|parent| has_passed(parent, state)),
            ..Self::default()
        };
        let entries =
            |index: Option<Ref<pg_sys::RelationData>>| index.map_or(0, compat::entries_read) as u64;
        if state.type_ == NodeTag::T_SeqScanState {
            own.share = block_share(state, has_begun);
            own.has_ended |= own.share == Some(1.0);
        } else if let Some(scan) = state.cast::<pg_sys::IndexScanState>() {
            own.entries = entries(follow!(scan, iss_RelationDesc));
        } else if let Some(scan) = state.cast::<pg_sys::IndexOnlyScanState>() {
            own.entries = entries(follow!(scan, ioss_RelationDesc));
        } else if let Some(sort) = state.cast::<pg_sys::SortState>() {
            own.has_all_input = sort.sort_Done;
        } else if let Some(aggregate) = state.cast::<pg_sys::AggState>() {
            own.has_all_input = aggregate.table_filled || aggregate.agg_done;
            own.rows = aggregate.hash_ngroups_current;
        } else if let Some(material) = state.cast::<pg_sys::MaterialState>() {
            own.has_all_input = material.eof_underlying;
        } else if let Some([batches, current, _]) = hash_table(state) {
            (own.batches, own.share) = (batches as u64, Some((current / batches).clamp(0.0, 1.0)));
        } else if let Some(join) = parent.filter(|_| state.type_ == NodeTag::T_HashState) {
            own.has_all_input = !is_building(join);
            own.rows = hash_table(join).map_or(0, |[.., rows]| rows as u64);
        }
        own
    }
}

/// Returns whether a hash join has yet to finish building its table.
pub fn is_building(join: Ref<PlanState>) -> bool {
    join.cast::<pg_sys::HashJoinState>()
        .is_some_and(|join| join.hj_JoinState == BUILDING_HASH_TABLE)
}

/// Returns whether the node is a Sort that has yet to finish sorting.
pub fn is_unsorted(state: Ref<PlanState>) -> bool {
    state.cast::<pg_sys::SortState>().is_some_and(|sort| !sort.sort_Done)
}

/// Returns the `plan_node_id` of the CTE that the node scans, if that has been read to its end.
pub fn ended_cte(state: Ref<PlanState>) -> Option<usize> {
    let scan = state.cast::<pg_sys::CteScanState>().filter(|scan| scan.eof_cte)?;
    Some(follow!(follow!(scan, cteplanstate)?, plan)?.plan_node_id as usize)
}

/// Returns a hash join's number of batches, its current batch and its inner rows, once it is built.
fn hash_table(state: Ref<PlanState>) -> Option<[f64; 3]> {
    let join = state.cast::<pg_sys::HashJoinState>().filter(|_| !is_building(state))?;
    // SAFETY: the table starts with these fields. A rescan frees it just before it clears the pointer,
    // which leaves its memory in the executor's context.
    let table = unsafe { join.reach(join.hj_HashTable.cast::<HashJoinTable>().cast_const()) }?;
    Some([table.batches.max(1).into(), table.current_batch.into(), table.rows])
}

/// Returns whether `parent` is a serial Append that has gone on to a later member than `state`.
fn has_passed(parent: Ref<PlanState>, state: Ref<PlanState>) -> bool {
    let id = |state: Ref<PlanState>| follow!(state, plan).map(|plan| plan.plan_node_id);
    let current = || {
        let append = parent
            .cast::<pg_sys::AppendState>()
            .filter(|own| own.as_pstate.is_null() && own.as_nasyncplans == 0)?;
        let member = array!(append, appendplans, as_nplans)
            .get(usize::try_from(append.as_whichplan).ok()?)?;
        // SAFETY: the pointer is from the Append's array of its members' states.
        id(unsafe { parent.reach(member.cast_const()) }?)
    };
    current().is_some_and(|current| id(state).is_some_and(|own| own < current))
}

/// Returns the share of its table's blocks that a sequential scan of a heap has passed.
fn block_share(state: Ref<PlanState>, has_begun: bool) -> Option<f64> {
    let scan = state.cast::<pg_sys::ScanState>()?;
    follow!(scan, ss_currentRelation).filter(|&table| catalog::is_heap(table))?;
    // SAFETY: the descriptor of a heap's scan is of this type, and is set only once it is complete.
    let heap = unsafe {
        scan.reach(scan.ss_currentScanDesc.cast::<pg_sys::HeapScanDescData>().cast_const())
    }?;
    let (blocks, worker) = (f64::from(heap.rs_nblocks), follow!(heap, rs_parallelworkerdata));
    if !heap.rs_inited || heap.rs_cblock >= heap.rs_nblocks {
        // A scan looks the same before its first page as after its last. A parallel one may stay so for
        // long, and any other while that page is read.
        let may_be_beginning = worker.is_some() || wait_class() == pg_sys::PG_WAIT_IO;
        return (!heap.rs_inited && (has_begun || !may_be_beginning)).then_some(1.0);
    }
    let passed = match worker {
        Some(worker) => worker.phsw_nallocated as f64,
        None => (f64::from(heap.rs_cblock) - f64::from(heap.rs_startblock)).rem_euclid(blocks),
    };
    // A scan that has only just come to this block still shows its place in the last.
    let within = (f64::from(heap.rs_cindex) + 0.5) / f64::from(heap.rs_ntuples).max(1.0);
    Some((passed.min(blocks - 1.0) + within.clamp(0.001, 0.999)) / blocks)
}
