//! Follows a statement whose estimate is over a limit, from `ExecutorStart` to `ExecutorEnd`.
//!
//! Such a statement either holds a slot of the queue, or has had its verdict deferred. A function
//! may ask for only the first rows of a query, and says how many only at `ExecutorRun`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys::{self, ScanDirection};

use super::Verdict;
use crate::CALLBACKS;
use crate::pg::ffi::memory::ResetCallback;
use crate::pg::instrument::StartedQuery;
use crate::pg::ipc::slots;
use crate::pg::watch;

/// A function that fetches a query row by row is checked for this many times the rows that it has
/// asked for, so that the number of estimates grows only with their log. Guessed.
const LOOKAHEAD_FACTOR: u64 = 2;

#[derive(Clone, Copy)]
enum State {
    /// The statement has been asked for `fetched` rows, and `allowed` are within the limits.
    Deferred {
        fetched: u64,
        allowed: u64,
    },
    Holding {
        slot: u32,
    },
}

thread_local! {
    /// The states, by executor state, which is never dereferenced here.
    static STATES: RefCell<BTreeMap<*mut pg_sys::EState, State>> =
        const { RefCell::new(BTreeMap::new()) };
}

/// Whether [`STATES`] has an entry. Every statement reads this, and a static is cheaper to read
/// than a thread-local.
static ANY_FOLLOWED: AtomicBool = AtomicBool::new(false);

/// Returns whether any statement of this backend is followed. It can be called unguarded.
pub fn any_is_followed() -> bool {
    ANY_FOLLOWED.load(Relaxed)
}

/// Acts on the verdict at `ExecutorStart`. Under `queue` it returns when the statement has a slot.
pub fn begin(query: &StartedQuery, verdict: Verdict) {
    if matches!(verdict, Verdict::Within | Verdict::Proceed) {
        return;
    }
    let estate = query.estate();
    // SAFETY: the executor's context lasts as long as `query`. `forget` only compares the pointer,
    // and does not unwind.
    unsafe { ResetCallback::reserve(estate.es_query_cxt).register(forget, estate.as_ptr().cast()) };
    apply(query, verdict, State::Deferred { fetched: 0, allowed: 0 });
}

/// Checks a deferred statement for the rows that `ExecutorRun` asks for. A `count` of zero is all.
pub fn before_run(query: &StartedQuery, count: u64) {
    let Some(State::Deferred { fetched, allowed }) = state(query) else { return };
    let wanted = fetched.saturating_add(count);
    if count > 0 && wanted <= allowed {
        return set(query.view().estate, Some(State::Deferred { fetched: wanted, allowed }));
    }
    let allowed = if fetched == 0 { wanted } else { wanted.saturating_mul(LOOKAHEAD_FACTOR) };
    let verdict = (CALLBACKS.admit_rows)(query, (count > 0).then_some(allowed));
    apply(query, verdict, State::Deferred { fetched: wanted, allowed });
}

/// Frees the slot of a query that has returned its last row and cannot run again. Under the
/// extended protocol, `ExecutorEnd` comes only with the next statement or the end of the
/// transaction.
pub fn after_run(query: &StartedQuery, direction: ScanDirection::Type, count: u64) {
    let estate = query.estate();
    let is_at_end = direction == ScanDirection::ForwardScanDirection
        && (count == 0 || estate.es_processed < count);
    let may_rewind = estate.es_top_eflags as u32 & pg_sys::EXEC_FLAG_REWIND != 0;
    if is_at_end && !may_rewind && query.only_reads() {
        end(query);
    }
}

/// Frees the statement's slot, if it holds one. All calls of the executor for one query run under
/// one resource owner, which therefore holds the lock.
pub fn end(query: &StartedQuery) {
    if let Some(State::Holding { slot }) = state(query) {
        set(query.view().estate, None);
        slots::release(slot);
    }
}

fn apply(query: &StartedQuery, verdict: Verdict, deferred: State) {
    let state = match verdict {
        Verdict::Within | Verdict::Deferred => Some(deferred),
        Verdict::Proceed => None,
        Verdict::Queue { slots, estimate } => {
            let slot = watch::while_queued(estimate, || slots::acquire(slots, any_is_holding()))
                .unwrap_or_else(|failure| failure.raise());
            Some(State::Holding { slot })
        }
    };
    set(query.view().estate, state);
}

/// A cursor that has failed stays in this state until it is closed, though its slot is free.
fn any_is_holding() -> bool {
    STATES.with_borrow(|all| all.values().any(|state| matches!(state, State::Holding { .. })))
}

fn state(query: &StartedQuery) -> Option<State> {
    STATES.with_borrow(|all| all.get(&query.view().estate).copied())
}

fn set(estate: *mut pg_sys::EState, state: Option<State>) {
    // Thread-locals may be gone by the time that an exiting process frees its executor state.
    let _ = STATES.try_with(|all| {
        let mut all = all.borrow_mut();
        match state {
            Some(state) => all.insert(estate, state),
            None => all.remove(&estate),
        };
        ANY_FOLLOWED.store(!all.is_empty(), Relaxed);
    });
}

/// Forgets a statement. It is the reset callback of the executor's context, so it also runs after
/// an error, when the abort releases the lock.
unsafe extern "C-unwind" fn forget(estate: *mut c_void) {
    set(estate.cast(), None);
}
