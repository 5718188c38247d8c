//! Where the backend is in its stack of statements.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, Ordering::Relaxed};

use crate::pg::ffi::server;
use crate::pg::instrument::recording::{self, Recipient};

/// Statics, as thread-local access in a library is a call.
static DEPTH: AtomicU32 = AtomicU32::new(0);
static DEPTH_SET_FOR: AtomicI64 = AtomicI64::new(0);
static IS_SPECIAL: AtomicBool = AtomicBool::new(false);

/// An error leaves the depth too high. If a function catches it, the statement around that is
/// nested or not all the same, and puts the depth right when it returns. Otherwise the client
/// sends a new statement, for which the old depth does not count.
#[inline(always)]
pub fn depth() -> u32 {
    match DEPTH.load(Relaxed) {
        0 => 0,
        depth if DEPTH_SET_FOR.load(Relaxed) == server::statement_start() => depth,
        _ => 0,
    }
}

/// Holds nothing to drop, so that it can be used unguarded.
#[inline(always)]
pub fn nested<T>(work: impl FnOnce() -> T) -> T {
    let outer = depth();
    DEPTH_SET_FOR.store(server::statement_start(), Relaxed);
    DEPTH.store(outer + 1, Relaxed);
    let result = work();
    DEPTH.store(outer, Relaxed);
    result
}

/// Tells the plans of a statement from those of the functions that it calls. Depth alone does not:
/// EXECUTE evaluates its arguments before its plan starts. But every language that runs queries
/// adds to the context of errors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place {
    depth: u32,
    error_context: usize,
}

impl Place {
    pub fn here() -> Self {
        // SAFETY: a copy of a backend variable.
        Self { depth: depth(), error_context: unsafe { pgrx::pg_sys::error_context_stack }.addr() }
    }

    /// That of the statements which start inside one [`nested`] call.
    pub fn below() -> Self {
        Self { depth: depth() + 1, ..Self::here() }
    }
}

/// How statements are treated inside EXPLAIN and inside our own functions. None is captured
/// passively: EXPLAIN's timers distort what they measure, and our bookkeeping is not workload.
#[derive(Clone, Copy, Default)]
pub struct HookMode {
    pub wants_notes: bool,
    /// Admission limits do not apply.
    pub unlimited: bool,
    /// Statements that start there are captured for this recipient, whatever the policy.
    pub request: Option<(Place, Recipient)>,
    /// Statements that start there are those of an `EXPLAIN (RESOURCES)`.
    pub explained: Option<Place>,
}

thread_local! {
    static MODE: Cell<HookMode> = Cell::default();
}

pub fn is_special() -> bool {
    IS_SPECIAL.load(Relaxed)
}

pub fn mode() -> Option<HookMode> {
    is_special().then(|| MODE.get())
}

/// Runs `work` under a changed regime, which is restored after an error too. Needs a guard.
pub fn under<T>(change: impl FnOnce(&mut HookMode), work: impl FnOnce() -> T) -> T {
    struct Restore(Option<HookMode>, u32);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_SPECIAL.store(self.0.is_some(), Relaxed);
            MODE.set(self.0.unwrap_or_default());
            DEPTH.store(self.1, Relaxed);
        }
    }
    let restore = Restore(mode(), depth());
    let mut mode = restore.0.unwrap_or_default();
    change(&mut mode);
    MODE.set(mode);
    IS_SPECIAL.store(true, Relaxed);
    work()
}

/// Runs one of our own SQL functions. Neither what it runs nor the statement that called it is a
/// sample of the workload.
pub fn in_own_function<T>(work: impl FnOnce() -> T) -> T {
    recording::spoil_running();
    under(
        |mode| {
            *mode = HookMode { wants_notes: true, unlimited: mode.unlimited, ..HookMode::default() }
        },
        work,
    )
}

/// Captures the statements that `work` starts, but not those that they start in turn.
pub(in crate::pg) fn capturing<T>(recipient: Recipient, work: impl FnOnce() -> T) -> T {
    under(|mode| mode.request = Some((Place::here(), recipient)), work)
}

/// Runs our own SQL, which no admission limit may refuse.
pub fn unlimited<T>(work: impl FnOnce() -> T) -> T {
    under(|mode| mode.unlimited = true, work)
}
