//! Tracks how deeply the current statement is nested, as pg_stat_statements does.
//!
//! The hooks are mostly unguarded, so there is no `PG_FINALLY` to restore the depth after an error.
//! Instead the depth is valid only for the client statement during which it was set.

use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};

use crate::pg::ffi::server;

// These are statics because access to a thread-local in a shared library costs a function call.
static DEPTH: AtomicU32 = AtomicU32::new(0);
/// The start time of the client statement during which [`DEPTH`] was last raised.
static DEPTH_STATEMENT_START: AtomicI64 = AtomicI64::new(0);

/// Returns the number of [`nested`] calls in progress, which is zero for a top-level statement.
///
/// An error leaves the stored depth too high. If a function catches the error, its later statements
/// are nested in any case, and the enclosing [`nested`] call restores the depth when it returns.
/// Otherwise the client sends a new statement, for which the stored depth is ignored.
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
        Self { depth: depth(), error_context: unsafe { pgrx::pg_sys::error_context_stack }.addr() }
    }

    /// Returns the level of the statements that start inside one [`nested`] call from here.
    pub fn one_deeper() -> Self {
        Self { depth: depth() + 1, ..Self::current() }
    }
}
