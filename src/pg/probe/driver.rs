//! Runs the node that drives a pipeline, until its quota is spent.
//!
//! A scan's filter and projection are applied here and not by the node, so that the clock is also
//! read while no row passes, and rows can be left out before either is computed. Like the meter's
//! wrapper, this code is unguarded: it holds nothing to drop, and never panics.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, PlanState, ScanDirection, TupleTableSlot};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use resource_model::PartialNode;
use resource_model::probe::{Driver, Progress};

use super::blocks::Blocks;
use super::deferred::Deferred;
use super::sampler::{NodeSampler, Sampler};
use crate::pg::ffi::compat::unguarded as server;
use crate::pg::ffi::expression::{passes, project};
use crate::pg::instrument::meter::is_end;

/// The clock is read about this often, and at least once in this many rows. Both are guessed.
const CHECK_INTERVAL_MS: f64 = 0.01;
const MAX_ROWS_PER_CHECK: f64 = 64.0;
/// The rest of the pipeline is timed for this many rows, and beyond them as long as it takes more
/// than this for a row. Both are guessed.
const MIN_TIMED_ROWS: f64 = 16.0;
const MIN_TIMED_ROW_MS: f64 = 0.001;
/// This many consecutive rows of a source without blocks count as one cluster. Guessed.
const CLUSTER_ROWS: f64 = 8.0;

/// The state of one driver.
pub struct DriverState {
    pub driver: Driver,
    pub progress: Progress,
    blocks: Option<Blocks>,
    pub deferred: Deferred,
    /// The node's filter and projection, if they are applied here.
    filter: *mut pg_sys::ExprState,
    projection: *mut pg_sys::ProjectionInfo,
    /// A Bitmap Heap Scan's index conditions, if they are checked here.
    recheck: *mut pg_sys::ExprState,
    random: Pcg64Mcg,
    kept_share: f64,
    /// The rows until the next check, and the rows and the time spent as of the last one.
    countdown: f64,
    interval_rows: f64,
    checked_at_ms: f64,
    /// The time spent when the last row was handed on, if the rest of the pipeline is being timed.
    handed_on_at_ms: Option<f64>,
    /// The value of `progress.passed_over` at which the next cluster begins.
    next_cluster: f64,
    has_ended: bool,
    /// What is reported of the node. Its measurement stays empty.
    pub seen: PartialNode,
}

impl DriverState {
    /// Returns `None` for a node that cannot be sampled.
    ///
    /// # Safety
    /// `node` is started and has not run, and the current memory context lasts as long as it does.
    pub unsafe fn new(node: *mut PlanState, driver: Driver, seed: u64) -> Option<Self> {
        use NodeTag::*;
        let (mut random, mut recheck) = (Pcg64Mcg::seed_from_u64(seed), null_mut());
        // SAFETY: the cast follows the tag. Apart from a scan with blocks, which is not called at
        // all, every scan looks for its filter and its projection at each call.
        let (blocks, (filter, projection)) = unsafe {
            match (*node).type_ {
                T_SeqScanState => {
                    let start_share = (!driver.keeps_order).then(|| random.random());
                    (
                        Some(Blocks::begin(node.cast(), start_share)?),
                        ((*node).qual, (*node).ps_ProjInfo),
                    )
                }
                T_BitmapHeapScanState if !driver.keeps_order => {
                    recheck = (*node.cast::<pg_sys::BitmapHeapScanState>()).bitmapqualorig;
                    (
                        Some(Blocks::begin(node.cast(), Some(random.random()))?),
                        ((*node).qual, (*node).ps_ProjInfo),
                    )
                }
                T_SortState | T_AggState | T_SetOpState | T_RecursiveUnionState => {
                    (None, (null_mut(), null_mut()))
                }
                _ => (
                    None,
                    (
                        (&raw mut (*node).qual).replace(null_mut()),
                        (&raw mut (*node).ps_ProjInfo).replace(null_mut()),
                    ),
                ),
            }
        };
        Some(Self {
            driver,
            progress: Progress::default(),
            blocks,
            deferred: Deferred::new(driver.defers && blocks.is_some()),
            filter,
            projection,
            recheck,
            random,
            kept_share: 1.0,
            countdown: 0.0,
            interval_rows: 1.0,
            checked_at_ms: 0.0,
            handed_on_at_ms: None,
            next_cluster: 0.0,
            has_ended: false,
            seen: PartialNode {
                is_scattered: blocks.is_some() && !driver.keeps_order,
                ..PartialNode::default()
            },
        })
    }

    /// Gives the node its filter and projection back, so that it can run by itself.
    ///
    /// # Safety
    /// `node` is the node that this was made for.
    pub unsafe fn release(&self, node: *mut PlanState) {
        // SAFETY: these are the node's own.
        unsafe {
            if !(self.filter.is_null() && self.projection.is_null()) {
                ((*node).qual, (*node).ps_ProjInfo) = (self.filter, self.projection);
            }
        }
    }

    /// # Safety
    /// The node's executor state is live.
    pub unsafe fn block_share(&self) -> Option<f64> {
        // SAFETY: the blocks belong to that executor state.
        self.blocks.as_ref().and_then(|blocks| unsafe { blocks.share() })
    }
}

/// Returns the driver's next row, or null if it has none or its time is up.
///
/// # Safety
/// `node` belongs to the running `sampler`, and `own` is its driver. Both may be reached again by
/// the calls that this makes, so no reference to them outlasts a statement here.
pub unsafe fn next_row(
    sampler: *mut Sampler,
    node: *mut NodeSampler,
    own: *mut DriverState,
) -> *mut TupleTableSlot {
    // SAFETY: the steps are those of `ExecScan`, on the node's own expression context.
    unsafe {
        if (*own).has_ended {
            return null_mut();
        }
        // Building a bitmap does not count against the quota for reading it.
        if (*own).blocks.as_mut().is_some_and(|blocks| blocks.open()) {
            Sampler::activate(sampler, null_mut());
        }
        time_last_row(sampler, own);
        let (state, context) = ((*node).state, (*(*node).state).ps_ExprContext);
        loop {
            if !(*own).seen.is_cut
                && let Some((slot, cluster)) = (*own).deferred.fetch(state.cast())
            {
                ((*sampler).cluster, (*context).ecxt_scantuple) = (cluster, slot);
                (*own).seen.withheld_rows -= 1.0;
                if offer(sampler, node, own) {
                    return hand_on(sampler, own, true, context, slot);
                }
                continue;
            }
            let slot = fetch(sampler, node, own);
            if is_end(slot) {
                (*own).seen.is_counted |= !(*own).seen.is_cut;
                if std::mem::take(&mut (*own).deferred.is_open) {
                    continue;
                }
                return end(sampler, node, own);
            }
            (*own).progress.passed_over += 1.0;
            (*node).count_examined((*sampler).cluster);
            let is_recheck = (*own).blocks.as_ref().is_some_and(Blocks::needs_recheck);
            let recheck = if is_recheck { (*own).recheck } else { null_mut() };
            // A Sort has no context, and nothing to apply.
            if !context.is_null() {
                (*context).ecxt_scantuple = slot;
            }
            let is_kept = if !(passes(recheck, context) && passes((*own).filter, context)) {
                (*(*state).instrument).nfiltered1 += 1.0;
                (*node).filtered_seen += 1.0;
                false
            } else if (*own).deferred.is_open {
                (*node).count_passed();
                (*own).deferred.push((*slot).tts_tid, (*sampler).cluster);
                (*own).seen.withheld_rows += 1.0;
                false
            } else {
                (*node).count_passed();
                (*own).driver.skips_entries || offer(sampler, node, own)
            };
            (*own).countdown -= 1.0;
            let Progress { kept, rest_ms, .. } = (*own).progress;
            let is_timed = is_kept && (kept < MIN_TIMED_ROWS || rest_ms > MIN_TIMED_ROW_MS * kept);
            if (*own).countdown <= 0.0 || (*sampler).active != own {
                check(sampler, own);
            }
            if is_kept {
                return hand_on(sampler, own, is_timed, context, slot);
            }
        }
    }
}

/// Returns the row in `slot` as the node's result. If it `is_timed`, so is the rest of the pipeline.
///
/// # Safety
/// As for [`next_row`]. `context` is the node's, and has the row as its scan tuple.
unsafe fn hand_on(
    sampler: *mut Sampler,
    own: *mut DriverState,
    is_timed: bool,
    context: *mut pg_sys::ExprContext,
    slot: *mut TupleTableSlot,
) -> *mut TupleTableSlot {
    // SAFETY: the projection is the node's own.
    unsafe {
        if is_timed {
            check(sampler, own);
            (*own).handed_on_at_ms = Some((*own).progress.spent_ms);
        }
        if (*own).projection.is_null() { slot } else { project((*own).projection, context) }
    }
}

/// Charges the time that the last row took in the rest of the pipeline.
///
/// # Safety
/// As for [`next_row`].
unsafe fn time_last_row(sampler: *mut Sampler, own: *mut DriverState) {
    // SAFETY: both are live.
    unsafe {
        match (*own).handed_on_at_ms.take() {
            Some(before_ms) => {
                check(sampler, own);
                (*own).progress.rest_ms += (*own).progress.spent_ms - before_ms;
            }
            None => (*own).progress.rest_ms *= 1.0 + 1.0 / (*own).progress.kept.max(1.0),
        }
    }
}

/// Reads the clock, and decides whether the driver goes on and how many rows it keeps.
///
/// # Safety
/// As for [`next_row`].
unsafe fn check(sampler: *mut Sampler, own: *mut DriverState) {
    // SAFETY: both are live, and nothing here calls the server.
    unsafe {
        let now_ms = Sampler::activate(sampler, own);
        let own = &mut *own;
        own.progress.share = own.block_share();
        own.deferred.is_open &= (*sampler).pace.may_defer(&own.driver, own.progress, now_ms);
        match (*sampler).pace.decide(&own.driver, own.progress, now_ms) {
            Some(kept_share) => own.kept_share = kept_share,
            None => own.seen.is_cut = true,
        }
        let row_ms = (own.progress.spent_ms - own.checked_at_ms)
            / (own.interval_rows - own.countdown).max(1.0);
        own.interval_rows = (CHECK_INTERVAL_MS / row_ms)
            .min(2.0 * own.interval_rows)
            .clamp(1.0, MAX_ROWS_PER_CHECK);
        (own.countdown, own.checked_at_ms) = (own.interval_rows, own.progress.spent_ms);
    }
}

/// Returns the next row of the driver's source, before any filter.
///
/// # Safety
/// As for [`next_row`].
unsafe fn fetch(
    sampler: *mut Sampler,
    node: *mut NodeSampler,
    own: *mut DriverState,
) -> *mut TupleTableSlot {
    // SAFETY: only a scan of a table has blocks, and it has an expression context and a scan slot.
    unsafe {
        let state = (*node).state;
        let Some(blocks) = (*own).blocks.as_mut().map(std::ptr::from_mut) else {
            if (*own).seen.is_cut
                || ((*own).driver.skips_entries && !skip_entries(sampler, node, own))
            {
                return null_mut();
            }
            let slot = ((*node).real)(state);
            if (*own).progress.passed_over >= (*own).next_cluster {
                (*own).next_cluster = (*own).progress.passed_over + CLUSTER_ROWS;
                begin_cluster(sampler, own);
            }
            return slot;
        };
        server::check_for_interrupts();
        server::MemoryContextReset((*(*state).ps_ExprContext).ecxt_per_tuple_memory);
        let slot = (*state.cast::<pg_sys::ScanState>()).ss_ScanTupleSlot;
        loop {
            if (*own).seen.is_cut {
                return null_mut();
            } else if (*blocks).fetch(slot) {
                return slot;
            } else if !(*blocks).advance() {
                return null_mut();
            }
            begin_cluster(sampler, own);
            server::check_for_interrupts();
            check(sampler, own);
        }
    }
}

/// # Safety
/// As for [`next_row`].
unsafe fn begin_cluster(sampler: *mut Sampler, own: *mut DriverState) {
    // SAFETY: both are live.
    unsafe {
        (*sampler).clusters += 1;
        (*sampler).cluster = (*sampler).clusters;
        (*own).seen.clusters += 1.0;
    }
}

/// Decides whether the next row is handed on.
///
/// # Safety
/// As for [`next_row`].
unsafe fn offer(sampler: *mut Sampler, node: *mut NodeSampler, own: *mut DriverState) -> bool {
    // SAFETY: all three are live.
    unsafe {
        let is_kept = (*own).kept_share >= 1.0 || (*own).random.random::<f64>() < (*own).kept_share;
        (*own).progress.offered += 1.0;
        if is_kept {
            (*own).progress.kept += 1.0;
        } else {
            let seen = &mut (*own).seen;
            *if (*own).driver.skips_entries {
                &mut seen.skipped_rows
            } else {
                &mut seen.withheld_rows
            } += 1.0;
            Sampler::mark_partial(sampler, node);
        }
        is_kept
    }
}

/// Steps over the index entries before the next one that is kept. Returns whether any are left.
///
/// # Safety
/// As for [`next_row`], and the node is an Index Scan or an Index Only Scan of a B-tree.
unsafe fn skip_entries(
    sampler: *mut Sampler,
    node: *mut NodeSampler,
    own: *mut DriverState,
) -> bool {
    // SAFETY: each cast follows the tag. The scan has begun once it is not null, and it is never
    // called again after it has reported its end.
    unsafe {
        let state = (*node).state;
        let (scan, order) = if (*state).type_ == NodeTag::T_IndexScanState {
            let plan = (*state).plan.cast::<pg_sys::IndexScan>();
            ((*state.cast::<pg_sys::IndexScanState>()).iss_ScanDesc, (*plan).indexorderdir)
        } else {
            let plan = (*state).plan.cast::<pg_sys::IndexOnlyScan>();
            ((*state.cast::<pg_sys::IndexOnlyScanState>()).ioss_ScanDesc, (*plan).indexorderdir)
        };
        let direction = if order == ScanDirection::BackwardScanDirection {
            order
        } else {
            ScanDirection::ForwardScanDirection
        };
        while !scan.is_null() && !offer(sampler, node, own) {
            if server::index_getnext_tid(scan, direction).is_null() {
                (*own).seen.skipped_rows -= 1.0;
                return false;
            }
            (*own).progress.passed_over += 1.0;
        }
        true
    }
}

/// Ends the driver, and returns null.
///
/// # Safety
/// As for [`next_row`].
unsafe fn end(
    sampler: *mut Sampler,
    node: *mut NodeSampler,
    own: *mut DriverState,
) -> *mut TupleTableSlot {
    // SAFETY: all three are live, and the cast follows the tag.
    unsafe {
        (*own).has_ended = true;
        (*sampler).pace.on_end(&(*own).driver);
        if !(*own).seen.is_cut {
            return null_mut();
        }
        Sampler::mark_partial(sampler, node);
        let state = (*node).state;
        if (*state).type_ == NodeTag::T_AggState
            && !(*state.cast::<pg_sys::AggState>()).hash_ever_spilled
        {
            let groups = (*state.cast::<pg_sys::AggState>()).hash_ngroups_current as f64;
            let examined = (*own).progress.passed_over + (*(*state).instrument).nfiltered1;
            ((*own).seen.skipped_rows, (*own).seen.is_counted) =
                ((groups - examined).max(0.0), true);
        }
        null_mut()
    }
}
