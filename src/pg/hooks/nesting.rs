//! Tracks how deeply the current statement is nested, as pg_stat_statements does.
//!
//! The hooks are mostly unguarded, so there is no `PG_FINALLY` to restore the depth after an error.
//! An error that is caught aborts a subtransaction, and a callback restores the depth then. After
//! any other error the client sends a new statement, for which the stored depth is ignored.

use std::cell::RefCell;
use std::ffi::c_void;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};

use pgrx::pg_sys::{self, SubTransactionId, SubXactEvent};

use crate::pg::ffi::server;

// These are statics because access to a thread-local in a shared library costs a function call.
static DEPTH: AtomicU32 = AtomicU32::new(0);
/// The start time of the client statement during which [`DEPTH`] was last raised.
static DEPTH_STATEMENT_START: AtomicI64 = AtomicI64::new(0);

thread_local! {
    /// The subtransactions in progress, each with the depth at its start.
    static SUBTRANSACTIONS: RefCell<Vec<(SubTransactionId, u32)>> = const { RefCell::new(Vec::new()) };
}

/// Makes the abort of a subtransaction restore the depth, and renew a cancel that it has caught. It is called once, from `_PG_init`.
pub fn watch_subtransactions() {
    unsafe extern "C-unwind" fn on_event(
        event: SubXactEvent::Type,
        id: SubTransactionId,
        _parent: SubTransactionId,
        _argument: *mut c_void,
    ) {
        // Thread-locals may be gone by the time that an exiting process aborts its transaction.
        let _ = SUBTRANSACTIONS.try_with(|all| {
            let mut all = all.borrow_mut();
            match event {
                SubXactEvent::SUBXACT_EVENT_START_SUB => all.push((id, depth())),
                SubXactEvent::SUBXACT_EVENT_COMMIT_SUB => drop(all.pop_if(|own| own.0 == id)),
                SubXactEvent::SUBXACT_EVENT_ABORT_SUB => {
                    crate::pg::watch::on_subtransaction_abort();
                    if let Some((_, depth)) = all.pop_if(|own| own.0 == id) {
                        restore_depth(depth);
                    }
                }
                _ => {}
            }
        });
    }
    // SAFETY: the callback raises no error and cannot panic, and the library is never unloaded.
    unsafe { pg_sys::RegisterSubXactCallback(Some(on_event), std::ptr::null_mut()) };
}

/// Returns the number of [`nested`] calls in progress, which is zero for a top-level statement.
#[inline(always)]
pub fn depth() -> u32 {
    match DEPTH.load(Relaxed) {
        0 => 0,
        depth if DEPTH_STATEMENT_START.load(Relaxed) == server::statement_start() => depth,
        _ => 0,
    }
}

/// Puts back a value that [`depth`] returned earlier in the same client statement.
#[inline(always)]
pub fn restore_depth(depth: u32) {
    DEPTH.store(depth, Relaxed);
}

/// Runs `work` one level deeper. It holds nothing to drop, so it can be used unguarded.
#[inline(always)]
pub fn nested<T>(work: impl FnOnce() -> T) -> T {
    let outer = depth();
    DEPTH_STATEMENT_START.store(server::statement_start(), Relaxed);
    DEPTH.store(outer + 1, Relaxed);
    let result = work();
    restore_depth(outer);
    result
}

/// Tells a statement's own plans from those of the functions that it calls.
///
/// The depth alone cannot, because EXECUTE evaluates its arguments at the depth at which its plan
/// starts. But every language that runs queries pushes an entry on `error_context_stack`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct NestingLevel {
    depth: u32,
    error_context: usize,
}

impl NestingLevel {
    pub fn current() -> Self {
        // SAFETY: only the backend's one thread uses the variable, and it is not dereferenced.
        Self { depth: depth(), error_context: unsafe { pg_sys::error_context_stack }.addr() }
    }

    /// Returns the level of the statements that start inside one [`nested`] call from here.
    pub fn one_deeper() -> Self {
        Self { depth: depth() + 1, ..Self::current() }
    }
}
