//! Cancels a statement that has used up `cancel_cpu_ms` or `cancel_logical_reads`.
//!
//! The limits are fixed at the outermost call of a hook at which one is set, and hold until that call
//! returns. A tick that finds one exceeded requests an ordinary cancel, which reaches every loop of the
//! server. That call of the hook then turns its error into ours.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::c_void;

use pgrx::pg_sys::{self, QueryDesc};
use resource_model::Usage;

use super::cell::SignalCell;
use super::process::Used;
use crate::pg::ffi::clock;
use crate::pg::ffi::memory::ResetCallback;
use crate::pg::ffi::timeout::request_cancel;
use crate::settings;

/// The least time between two checks of the CPU time. Guessed.
const CPU_PERIOD_MS: f64 = 4.0;
/// The same for reads. Guessed.
const READS_PERIOD_MS: f64 = 10.0;
/// One process is taken to make at most this many logical reads in a millisecond. Guessed.
const MAX_READS_PER_MS: f64 = 10_000.0;
/// A plan is counted once it has used this share of a limit, so that the error can name an operator.
/// Guessed.
const NEAR_SHARE: f64 = 0.2;

/// A tick may use the variables below only while this is set.
static IS_LIMITED: SignalCell<bool> = SignalCell::new(false);
static IS_EXCEEDED: SignalCell<bool> = SignalCell::new(false);
static LIMITS: SignalCell<Usage> = SignalCell::new(Usage { cpu_ms: 0.0, logical_reads: 0.0 });
/// The usage of this process and its workers at the start, and that of a cursor's earlier fetches.
static BASE: SignalCell<Used> = SignalCell::new(Used::NONE);
static CARRIED: SignalCell<Used> = SignalCell::new(Used::NONE);
/// The most that any check has found. A worker's reads are missing for a moment when it ends.
static PEAK: SignalCell<Used> = SignalCell::new(Used::NONE);
/// The executor state of the query that was limited last, which is never dereferenced here.
static ESTATE: SignalCell<*mut pg_sys::EState> = SignalCell::new(std::ptr::null_mut());
static ANY_CURSOR: SignalCell<bool> = SignalCell::new(false);

thread_local! {
    /// What each open cursor has used, by its executor state, which is never dereferenced here.
    static CURSORS: RefCell<BTreeMap<*mut pg_sys::EState, Used>> = const { RefCell::new(BTreeMap::new()) };
}

#[inline(always)]
pub fn is_limited() -> bool {
    IS_LIMITED.get()
}

#[inline(always)]
pub fn is_exceeded() -> bool {
    IS_EXCEEDED.get()
}

/// Returns the limits and the usage of the statement that was checked last.
pub fn last_checked() -> (Usage, Usage) {
    (LIMITS.get(), PEAK.get().to_usage())
}

/// Applies `limits` from now on, and returns the time within which they have to be checked. With
/// `continues`, the usage goes on from that of the last call, whose `ExecutorFinish` this is.
#[inline(always)]
pub fn begin(limits: Usage, estate: *mut pg_sys::EState, continues: bool) -> i32 {
    #[cold]
    fn carried(estate: *mut pg_sys::EState) -> Used {
        CURSORS.with_borrow(|all| all.get(&estate).copied().unwrap_or_default())
    }
    if ESTATE.replace(estate) != estate || !continues || LIMITS.get() != limits {
        // Reading the CPU clock takes a system call, so the error of a reads limit does without it.
        let cpu_ns = if limits.cpu_ms.is_finite() { clock::cpu_ns() } else { 0 };
        BASE.set(Used { cpu_ns, reads: clock::reads_so_far() as u64 }.with_workers());
        CARRIED.set(if ANY_CURSOR.get() { carried(estate) } else { Used::NONE });
        PEAK.set(CARRIED.get());
    }
    LIMITS.set(limits);
    IS_LIMITED.set(true);
    period_ms(limits, CARRIED.get())
}

/// Stops checking. With `checks_reads`, it compares the reads a last time, so that whether a statement
/// fails for them does not depend on when the ticks came.
#[inline(always)]
pub fn end(checks_reads: bool) {
    IS_LIMITED.set(false);
    if checks_reads {
        compare(Used { cpu_ns: 0, reads: clock::reads_so_far() as u64 }.with_workers());
    }
}

/// Notes that a statement begins without limits, so that no later call goes on from an earlier one.
#[inline(always)]
pub fn skip() {
    ESTATE.set(std::ptr::null_mut());
}

/// Brings the usage of a statement that is being cancelled up to date.
pub fn settle() {
    compare(Used::own().with_workers());
    clear();
}

pub fn clear() {
    IS_EXCEEDED.set(false);
}

/// Keeps the usage of a query that may be fetched from again, and compares it with the limits.
///
/// # Safety
/// `query` is started, and the caller is guarded.
pub unsafe fn carry_over(query: *mut QueryDesc) {
    unsafe extern "C-unwind" fn forget(estate: *mut c_void) {
        // Thread-locals may be gone by the time that an exiting process frees its executor state.
        let _ = CURSORS.try_with(|all| {
            all.borrow_mut().remove(&estate.cast());
            ANY_CURSOR.set(!all.borrow().is_empty());
        });
    }
    compare(Used::own().with_workers());
    // SAFETY: the executor's context lasts as long as the query. `forget` only compares the pointer,
    // and does not unwind.
    unsafe {
        let estate = (*query).estate;
        if !CURSORS.with_borrow(|all| all.contains_key(&estate)) {
            ResetCallback::reserve((*estate).es_query_cxt).register(forget, estate.cast());
        }
        CURSORS.with_borrow_mut(|all| all.insert(estate, PEAK.get()));
    }
    ANY_CURSOR.set(true);
}

/// Compares the usage that `all` implies with the limits, and returns it.
#[inline(always)]
fn compare(all: Used) -> Used {
    let (limits, mut used) =
        (LIMITS.get(), all.since(BASE.get()).plus(CARRIED.get()).max(PEAK.get()));
    if limits.cpu_ms.is_infinite() {
        used.cpu_ns = 0;
    }
    PEAK.set(used);
    if used.reads as i64 as f64 > limits.logical_reads
        || used.cpu_ns as i64 as f64 > limits.cpu_ms * 1e6
    {
        IS_EXCEEDED.set(true);
    }
    used
}

/// Keeps the CPU time that ticks took during a wait from counting. A tick calls this.
pub fn excuse(cpu_ns: u64) {
    if IS_LIMITED.get() {
        BASE.set(BASE.get().plus(Used { cpu_ns, reads: 0 }));
    }
}

/// What a tick has to know of the limits.
pub struct Check {
    pub is_near: bool,
    pub period_ms: i32,
}

/// Requests a cancel if the statement is over a limit. `all` is what this process and its workers have
/// ever used. A tick calls this.
pub fn check(all: Used) -> Check {
    if !IS_LIMITED.get() {
        return Check { is_near: false, period_ms: i32::MAX };
    }
    let (limits, used) = (LIMITS.get(), compare(all));
    keep_cancelling();
    let usage = used.to_usage();
    Check {
        is_near: usage.cpu_ms > NEAR_SHARE * limits.cpu_ms
            || usage.logical_reads > NEAR_SHARE * limits.logical_reads,
        period_ms: period_ms(limits, used),
    }
}

/// Requests the cancel again, if one is due. This is called whenever a subtransaction aborts, so that
/// the handler which caught the last one does not get past its first statement.
pub fn keep_cancelling() {
    if IS_LIMITED.get() && IS_EXCEEDED.get() {
        request_cancel();
    }
}

/// Returns how often a worker has to add its usage to its leader's, for the limits to be met in time.
pub fn period_for_worker() -> i32 {
    // A tenth of a limit is tolerated, and a worker takes a quarter of that.
    let part = |limits: Usage| Usage::from_fn(|r| limits[r] / 40.0);
    settings::cancel_limits().map_or(i32::MAX, |limits| period_ms(part(limits), Used::NONE))
}

/// Returns the least time in which the statement, with all the workers it may get, could reach a limit.
#[inline(always)]
fn period_ms(limits: Usage, used: Used) -> i32 {
    // SAFETY: only the backend's one thread writes the setting.
    let processes = f64::from(unsafe { pg_sys::max_parallel_workers_per_gather } + 1);
    let by_cpu = (limits.cpu_ms - used.cpu_ns as i64 as f64 / 1e6) / processes;
    let by_reads =
        (limits.logical_reads - used.reads as i64 as f64) / (MAX_READS_PER_MS * processes);
    by_cpu.max(CPU_PERIOD_MS).min(by_reads.max(READS_PERIOD_MS)) as i32
}
