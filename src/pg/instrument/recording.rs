//! Follows one captured statement from executor start to executor end.

use std::cell::RefCell;

use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys;
use resource_model::plan::{Attribute, Operator};
use resource_model::{Origin, Sample};

use super::meter::{COUNT_ROWS, Meter, Phase};
use super::receiver;
use crate::error::Loss;
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::ffi::{clock, compat, contained, memory, server};
use crate::pg::plan::{self, DescribedPlan, Destination, Labels, Naming, tree};

/// Larger plans are estimated, but not captured.
const MAX_CAPTURED_NODES: usize = 10_000;
/// The server takes time quadratic in this to pass a worker's instrumentation on.
const MAX_PARALLEL_NODES: usize = 2000;

/// A statement's sample, and whose it is.
pub struct Capture {
    pub sample: Sample,
    /// The server's query identifier, or zero.
    pub queryid: i64,
    pub userid: u32,
    /// Microseconds since the start of 2000.
    pub captured_at: i64,
    pub labels: Labels,
}

impl Capture {
    pub fn into_parts(self) -> (DescribedPlan, Sample) {
        (
            DescribedPlan {
                plan: self.sample.plan.clone(),
                labels: self.labels,
                uses_own_table: false,
            },
            self.sample,
        )
    }
}

/// Who gets the outcome.
#[derive(Clone, Copy)]
pub(in crate::pg) struct Recipient {
    pub deliver: fn(Result<Capture, Loss>),
    pub naming: Naming,
}

struct Recording {
    query: *mut pg_sys::QueryDesc,
    meter: NonNull<Meter>,
    /// `None` in a parallel worker, whose leader has the plan.
    result: Option<(DescribedPlan, Recipient)>,
    destination: Destination,
    /// Rows fetched, for as long as the client has not seen the end.
    fetched: Option<u64>,
    /// Its figures would teach the model nothing true.
    spoiled: bool,
    running: bool,
}

thread_local! {
    /// Innermost last. Each is removed when its executor state is freed, by error or otherwise.
    static RECORDINGS: RefCell<Vec<Recording>> = const { RefCell::new(Vec::new()) };
}

/// Whether [`RECORDINGS`] has any. A static, as every statement asks three times.
static ANY: AtomicBool = AtomicBool::new(false);

pub fn is_idle() -> bool {
    !ANY.load(Relaxed)
}

fn with_recording<T>(
    query: *mut pg_sys::QueryDesc,
    act: impl FnOnce(&mut Recording) -> T,
) -> Option<T> {
    RECORDINGS
        .with_borrow_mut(|all| all.iter_mut().rfind(|recording| recording.query == query).map(act))
}

/// Discards the samples of the statements that are running now.
pub fn spoil_running() {
    RECORDINGS.with_borrow_mut(|all| {
        all.iter_mut().for_each(|recording| recording.spoiled |= recording.running)
    });
}

/// Begins to record. Without a recipient, this is a parallel worker recording for its leader.
///
/// # Safety
/// `query` has just been started with [`super::meter::COUNT_ROWS`].
pub unsafe fn begin(
    query: *mut pg_sys::QueryDesc,
    startup_cpu_ns: u64,
    recipient: Option<Recipient>,
) {
    // SAFETY: the caller's promise.
    let outcome = contained(|| unsafe { attach(query, startup_cpu_ns, recipient) })
        .unwrap_or(Err(Loss::Internal));
    if with_recording(query, |_| ()).is_none() && recipient.is_some() {
        // SAFETY: the caller's promise.
        contained(|| unsafe { uninstrument(query) });
    }
    if let (Err(loss), Some(recipient)) = (outcome, recipient) {
        deliver(recipient, Err(loss));
    }
}

/// Spares a plan that is not recorded after all from counting rows, which is slow in a large
/// parallel one. It is all or nothing: a node that is instrumented in a plan that is not would be
/// left pointing into the shared memory of workers that have gone.
///
/// # Safety
/// As for [`begin`].
unsafe fn uninstrument(query: *mut pg_sys::QueryDesc) {
    // SAFETY: the caller's promise; no node has run, and nobody else asked for instrumentation.
    unsafe {
        let top =
            Ref::new((*query).planstate).filter(|_| (*query).instrument_options == COUNT_ROWS);
        let Some(nodes) = top.and_then(|top| tree::flatten(top, usize::MAX)) else { return };
        for state in nodes.into_iter().map(|node| node.state.as_ptr()).collect::<Vec<_>>() {
            (*state).instrument = std::ptr::null_mut();
        }
        ((*query).instrument_options, (*(*query).estate).es_instrument) = (0, 0);
    }
}

/// # Safety
/// As for [`begin`].
unsafe fn attach(
    query: *mut pg_sys::QueryDesc,
    startup_cpu_ns: u64,
    recipient: Option<Recipient>,
) -> Result<(), Loss> {
    // SAFETY: the caller's promise.
    let view = unsafe { Ref::new(query) }.ok_or(Loss::Internal)?;
    let estate = follow!(view, estate).ok_or(Loss::Internal)?;
    let (context, jit_flags) = (estate.es_query_cxt, estate.es_jit_flags);
    let parallel = follow!(view, plannedstmt).is_some_and(|statement| statement.parallelModeNeeded);
    let limit = if parallel { MAX_PARALLEL_NODES } else { MAX_CAPTURED_NODES };
    let nodes = tree::flatten(follow!(view, planstate).ok_or(Loss::Internal)?, limit)
        .ok_or(Loss::PlanTooLarge)?;
    let mut result = None;
    if let Some(recipient) = recipient {
        // Whatever the catalogs allocate goes when the statement ends.
        // SAFETY: the executor's context outlives the call.
        let read = unsafe {
            memory::inside(context, || {
                clock::uncounted(|| plan::read(view, &nodes, jit_flags, recipient.naming))
            })
        };
        match read.ok_or(Loss::Internal)? {
            described if described.uses_own_table => return Ok(()),
            described => result = Some((described, recipient)),
        }
    }
    // SAFETY: the caller's promise; the meter is freed with the executor's context.
    let meter = unsafe {
        let cleanup = memory::Cleanup::reserve(context);
        let meter = Meter::new(query, &nodes, startup_cpu_ns).ok_or(Loss::Unmeterable)?;
        cleanup.register(release, meter.as_ptr().cast());
        meter
    };
    let recording = Recording {
        query,
        meter,
        result,
        destination: Destination::Caller,
        fetched: Some(0),
        spoiled: false,
        running: false,
    };
    RECORDINGS.with_borrow_mut(|all| all.push(recording));
    ANY.store(true, Relaxed);
    Ok(())
}

unsafe extern "C-unwind" fn release(meter: *mut std::ffi::c_void) {
    let Some(meter) = NonNull::new(meter.cast::<Meter>()) else { return };
    // Thread-locals may be gone by the time that an exiting process frees its executor state.
    let _ = RECORDINGS.try_with(|all| {
        all.borrow_mut().retain(|recording| recording.meter != meter);
        ANY.store(!all.borrow().is_empty(), Relaxed);
    });
    // SAFETY: the executor state is being freed, so no node runs again.
    unsafe { Meter::free(meter) };
}

/// Meters `phase` if the query is being recorded. After an error the meter stays running, which
/// keeps it from giving a sample.
///
/// # Safety
/// `query` is started, and `execute` runs that phase of it.
pub unsafe fn metered(query: *mut pg_sys::QueryDesc, phase: Phase, execute: impl FnOnce()) {
    let meter = with_recording(query, |recording| {
        recording.spoiled |= std::mem::replace(&mut recording.running, true);
        (recording.meter, recording.result.is_none())
    });
    let Some((meter, is_worker)) = meter else { return execute() };
    // SAFETY: the meter lives as long as the executor state, which outlasts both phases.
    unsafe {
        Meter::resume(meter, phase);
        execute();
        Meter::pause(meter);
        if is_worker && phase == Phase::Finish {
            contained(|| Meter::report_to_leader(meter));
        }
    }
    with_recording(query, |recording| recording.running = false);
}

/// Notes a call of `ExecutorRun` that asked for `count` rows, or for all with zero.
///
/// # Safety
/// That call has just returned.
pub unsafe fn note_run(
    query: *mut pg_sys::QueryDesc,
    direction: pg_sys::ScanDirection::Type,
    count: u64,
) {
    with_recording(query, |recording| {
        // SAFETY: the caller's promise.
        let (processed, dest) = unsafe { ((*(*query).estate).es_processed, (*query).dest) };
        // SAFETY: a running query has a receiver.
        recording.destination =
            unsafe { Ref::new(dest) }.map_or(Destination::Caller, receiver::destination_of);
        match direction {
            pg_sys::ScanDirection::ForwardScanDirection => {
                recording.fetched = recording
                    .fetched
                    .filter(|_| count > 0 && processed == count)
                    .map(|rows| rows + processed);
            }
            pg_sys::ScanDirection::BackwardScanDirection => recording.spoiled = true,
            _ => {}
        }
    });
}

/// Hands over the sample of a query that is about to end.
///
/// # Safety
/// The executor state of `query` is still there.
pub unsafe fn end(query: *mut pg_sys::QueryDesc) {
    let finished = with_recording(query, |recording| {
        let whole = !recording.spoiled && !recording.running && recording.fetched != Some(0);
        let (plan, recipient) = recording.result.take().filter(|_| whole)?;
        Some((plan, recipient, recording.meter, recording.destination, recording.fetched))
    });
    let Some((DescribedPlan { mut plan, labels, .. }, recipient, meter, destination, fetched)) =
        finished.flatten()
    else {
        return;
    };
    let outcome = contained(|| {
        destination.mark(&mut plan);
        if let (Some(output), Some(rows)) = (plan.position(Operator::Output), fetched) {
            plan.nodes[output].attributes.set(Attribute::LimitRows, rows as f64);
        }
        // SAFETY: the caller's promise, and the meter is paused.
        let measurements = unsafe { Meter::measurements(meter, &plan) }.ok_or(Loss::Unmeterable)?;
        Ok(Sample { plan, measurements, origin: Origin::Workload })
    })
    .unwrap_or(Err(Loss::Internal));
    // A cursor that was rewound ran its plan more than once.
    if outcome.as_ref().is_ok_and(|sample| {
        sample.measurements[0].counters.get(resource_model::Counter::Loops) > 1.0
    }) {
        return;
    }
    // SAFETY: the caller's promise.
    let queryid = compat::query_id(unsafe { &*(*query).plannedstmt });
    deliver(
        recipient,
        outcome.map(|sample| Capture {
            sample,
            queryid,
            userid: server::user_id(),
            captured_at: server::now(),
            labels,
        }),
    );
}

fn deliver(recipient: Recipient, outcome: Result<Capture, Loss>) {
    contained(|| (recipient.deliver)(outcome));
}
