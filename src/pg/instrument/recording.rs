//! Follows one captured statement from `ExecutorStart` to `ExecutorEnd`.
//!
//! The executor hooks call [`begin`], then [`meter_phase`] and [`after_run`] as the plan runs, and
//! last [`end`], which delivers the sample. Several statements can be recorded at once, because
//! statements nest and cursors stay open.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys;
use resource_model::{Digest, Origin, RawSample};

use super::meter::{COUNT_ROWS, Meter, Phase, is_metered_worker};
use super::query::statement_key;
use super::{StartedQuery, diverged, receiver};
use crate::error::DropReason;
use crate::pg::ffi::node::follow;
use crate::pg::ffi::{catch_panic, clock, compat, memory, server};
use crate::pg::plan::{self, DescribedPlan, Destination, Labels, Naming, tree};

/// The most nodes in a plan that is captured. A larger plan can still be estimated. Guessed.
const MAX_CAPTURED_NODES: usize = 10_000;
/// The most nodes in a parallel plan that is captured. The server takes time quadratic in the
/// number of nodes to pass a worker's instrumentation to the leader. Guessed.
const MAX_PARALLEL_NODES: usize = 2000;

/// A statement's sample, with the details that `query_samples` stores beside it.
pub struct Capture {
    pub sample: RawSample,
    /// The server's query identifier, or zero if it computed none.
    pub queryid: i64,
    /// The [`statement_key`], which is not stored.
    pub key: Digest,
    pub userid: u32,
    /// When the statement ended, as a `TimestampTz`: microseconds since the start of 2000.
    pub captured_at: i64,
    pub labels: Labels,
}

/// Where a recording's result goes: to the capture queue, or to a function such as `measure`.
#[derive(Clone, Copy)]
pub(in crate::pg) struct Recipient {
    /// Receives the sample, or the reason why there is none.
    pub deliver: fn(Result<Capture, DropReason>),
    /// Which names the capture's labels are to hold.
    pub naming: Naming,
}

struct Recording {
    /// The meter, which is live for as long as the recording is in [`RECORDINGS`].
    meter: NonNull<Meter>,
    /// The plan and who gets its sample. It is `None` in a parallel worker, whose leader has both.
    pending: Option<(DescribedPlan, Recipient)>,
    destination: Destination,
    /// The rows fetched so far, or `None` once the plan has run to its end.
    fetched_rows: Option<u64>,
    /// Whether the measurements would misrepresent the plan, so that no sample is delivered.
    invalid: bool,
    /// Whether the plan is inside `ExecutorRun` or `ExecutorFinish`, or left one by an error.
    running: bool,
}

thread_local! {
    /// The recordings, by their executor state, which is never dereferenced here. Each is removed
    /// when its executor state is freed, after an error too.
    static RECORDINGS: RefCell<BTreeMap<*mut pg_sys::EState, Recording>> = const { RefCell::new(BTreeMap::new()) };
}

/// Whether [`RECORDINGS`] has an entry. Every statement reads this three times, and a static is
/// cheaper to read than a thread-local.
static ANY_ACTIVE: AtomicBool = AtomicBool::new(false);

/// Returns whether this backend is recording any statement. It can be called unguarded.
pub fn any_is_active() -> bool {
    ANY_ACTIVE.load(Relaxed)
}

/// Applies `act` to the query's recording, if it has one.
fn with_recording<T>(query: &StartedQuery, act: impl FnOnce(&mut Recording) -> T) -> Option<T> {
    RECORDINGS.with_borrow_mut(|all| all.get_mut(&query.view().estate).map(act))
}

/// Keeps the statements that are running at this moment from delivering a sample.
pub fn invalidate_running() {
    RECORDINGS.with_borrow_mut(|all| {
        all.values_mut().for_each(|recording| recording.invalid |= recording.running)
    });
}

/// Begins to record a query that was started with [`COUNT_ROWS`]. A parallel worker, which records
/// for its leader, passes no recipient.
///
/// # Safety
/// No node of the plan has run yet, and this is the first call for the query.
pub unsafe fn begin(query: &StartedQuery, startup_cpu_ns: u64, recipient: Option<Recipient>) {
    if recipient.is_none() && diverged::detect(query) {
        // SAFETY: no node has run, and the query has no meter.
        return unsafe { uninstrument(query) };
    }
    // SAFETY: this is the first call for the query, so it has no meter, and no node has run.
    let outcome = catch_panic(|| unsafe { attach(query, startup_cpu_ns, recipient) })
        .unwrap_or(Err(DropReason::Internal));
    if with_recording(query, |_| ()).is_none() && recipient.is_some() {
        // SAFETY: no node has run, and a query without a recording has no meter.
        catch_panic(|| unsafe { uninstrument(query) });
    }
    if let (Err(reason), Some(recipient)) = (outcome, recipient) {
        deliver(recipient, Err(reason));
    }
}

/// Removes the instrumentation from a plan that is not recorded after all, unless someone else
/// asked for it too. Counting rows is slow in a large parallel plan.
///
/// It removes all or nothing. An instrumented node in a plan that is not instrumented would be left
/// pointing into the shared memory of workers that have exited.
///
/// # Safety
/// No node of the plan has run yet, and the query has no meter.
unsafe fn uninstrument(query: &StartedQuery) {
    let view = query.view();
    let is_ours =
        view.instrument_options == COUNT_ROWS || is_metered_worker(view.instrument_options);
    let top = follow!(view, planstate).filter(|_| is_ours);
    let Some(nodes) = top.and_then(|top| tree::flatten(top, usize::MAX)) else { return };
    let states: Vec<_> = nodes.into_iter().map(|node| node.state.as_ptr()).collect();
    let query = query.as_ptr();
    // SAFETY: nobody else asked for instrumentation, and `ExecProcNodeFirst` has not yet chosen the
    // instrumented path for any node. The views above are not used again.
    unsafe {
        for state in states {
            (*state).instrument = std::ptr::null_mut();
        }
        ((*query).instrument_options, (*(*query).estate).es_instrument) = (0, 0);
    }
}

/// Reads the plan, makes its meter, and adds the recording to [`RECORDINGS`]. A plan that uses one
/// of the extension's tables is left out, without an error.
///
/// # Safety
/// No node of the plan has run yet, and the query has no meter.
unsafe fn attach(
    query: &StartedQuery,
    startup_cpu_ns: u64,
    recipient: Option<Recipient>,
) -> Result<(), DropReason> {
    let (view, estate) = (query.view(), query.estate());
    let (context, jit_flags) = (estate.es_query_cxt, estate.es_jit_flags);
    let limit = if query.is_parallel() { MAX_PARALLEL_NODES } else { MAX_CAPTURED_NODES };
    let nodes = tree::flatten(follow!(view, planstate).ok_or(DropReason::Internal)?, limit)
        .ok_or(DropReason::PlanTooLarge)?;
    let mut pending = None;
    if let Some(recipient) = recipient {
        // What the catalog look-ups allocate is freed when the statement ends.
        // SAFETY: the executor's context lasts as long as `query`.
        let read = unsafe {
            memory::with_context(context, || {
                clock::uncounted(|| plan::read(view, &nodes, jit_flags, recipient.naming))
            })
        };
        match read.ok_or(DropReason::Internal)? {
            described if described.uses_own_table => return Ok(()),
            described => pending = Some((described, recipient)),
        }
    }
    // SAFETY: `nodes` are the nodes of `query`, which has not run and has no meter. The callback
    // frees the meter together with the executor's context, and does not unwind.
    let meter = unsafe {
        let cleanup = memory::ResetCallback::reserve(context);
        let meter =
            Meter::new(query, &nodes, startup_cpu_ns).ok_or(DropReason::WorkersNotMeasured)?;
        cleanup.register(detach, estate.as_ptr().cast());
        meter
    };
    let recording = Recording {
        meter,
        pending,
        destination: Destination::Caller,
        fetched_rows: Some(0),
        invalid: false,
        running: false,
    };
    RECORDINGS.with_borrow_mut(|all| all.insert(estate.as_ptr(), recording));
    ANY_ACTIVE.store(true, Relaxed);
    Ok(())
}

/// Removes a recording and frees its meter. It is the reset callback of the executor's context.
unsafe extern "C-unwind" fn detach(estate: *mut std::ffi::c_void) {
    // Thread-locals may be gone by the time that an exiting process frees its executor state.
    let removed = RECORDINGS.try_with(|all| {
        let removed = all.borrow_mut().remove(&estate.cast());
        ANY_ACTIVE.store(!all.borrow().is_empty(), Relaxed);
        removed
    });
    if let Ok(Some(recording)) = removed {
        // SAFETY: `attach` made this meter, and its executor state is being freed, so no node runs
        // again.
        unsafe { Meter::free(recording.meter) };
    }
}

/// Calls `execute`, which runs one phase of the query, and meters it if the query is recorded.
/// After an error the recording stays marked as running, which keeps it from giving a sample.
pub fn meter_phase(
    query: &mut StartedQuery,
    phase: Phase,
    is_partial: bool,
    execute: impl FnOnce(),
) {
    let meter = with_recording(query, |recording| {
        recording.invalid |= std::mem::replace(&mut recording.running, true);
        (recording.meter, recording.pending.is_none())
    });
    let Some((meter, is_worker)) = meter else { return execute() };
    // SAFETY: the meter lives as long as the executor state, which outlives `query`. The server
    // does not enter a running query again, so the plan's nodes run only inside `execute`.
    unsafe {
        Meter::resume(meter, phase, is_partial);
        execute();
        Meter::pause(meter, phase);
        if is_worker && phase == Phase::Finish {
            catch_panic(|| Meter::report_to_leader(meter));
        }
    }
    with_recording(query, |recording| recording.running = false);
}

/// Records how many rows a call of `ExecutorRun` fetched, and where it sent them. `count` is the
/// number of rows that the call asked for, or zero for all.
pub fn after_run(query: &StartedQuery, direction: pg_sys::ScanDirection::Type, count: u64) {
    with_recording(query, |recording| {
        let processed = query.estate().es_processed;
        recording.destination =
            follow!(query.view(), dest).map_or(Destination::Caller, receiver::destination_of);
        match direction {
            pg_sys::ScanDirection::ForwardScanDirection => {
                recording.fetched_rows = recording
                    .fetched_rows
                    .filter(|_| count > 0 && processed == count)
                    .map(|rows| rows + processed);
            }
            pg_sys::ScanDirection::BackwardScanDirection => recording.invalid = true,
            _ => {}
        }
    });
}

/// Delivers the sample of a query that is about to end, if it was recorded and ran properly.
pub fn end(query: &StartedQuery) {
    let finished = with_recording(query, |recording| {
        let Recording { meter, destination, fetched_rows, invalid, running, .. } = *recording;
        let is_usable = !invalid && !running && fetched_rows != Some(0);
        let (plan, recipient) = recording.pending.take().filter(|_| is_usable)?;
        Some((plan, recipient, meter, destination, fetched_rows))
    });
    let Some((described, recipient, meter, destination, fetched_rows)) = finished.flatten() else {
        return;
    };
    let DescribedPlan { mut facts, labels, .. } = described;
    let outcome = catch_panic(|| {
        let plan = &mut facts.reported;
        destination.mark(plan);
        // A cursor that was closed early acts as a LIMIT on its plan.
        if let Some(rows) = fetched_rows {
            plan.stop_after(rows);
        }
        // SAFETY: the meter outlives `query`, and is paused because the recording is not running.
        // `attach` read `plan` from the nodes that it made the meter for.
        let measurements =
            unsafe { Meter::measurements(meter, plan) }.ok_or(DropReason::WorkersNotMeasured)?;
        Ok(RawSample { facts, measurements, origin: Origin::Workload })
    })
    .unwrap_or(Err(DropReason::Internal));
    // A cursor that was rewound ran its plan more than once.
    if outcome.as_ref().is_ok_and(|sample| {
        sample.measurements[0].counters.get(resource_model::Counter::Loops) > 1.0
    }) {
        return;
    }
    let queryid =
        follow!(query.view(), plannedstmt).map_or(0, |statement| compat::query_id(&statement));
    deliver(
        recipient,
        outcome.map(|sample| Capture {
            sample,
            queryid,
            key: statement_key(query.view()).unwrap_or_default(),
            userid: server::user_id(),
            captured_at: server::now(),
            labels,
        }),
    );
}

/// Hands the outcome to the recipient, where a panic must not fail the statement.
fn deliver(recipient: Recipient, outcome: Result<Capture, DropReason>) {
    catch_panic(|| (recipient.deliver)(outcome));
}
