//! Keeps a bug of ours from failing the application's statement.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::panic::CaughtError;

/// Runs `work`, and returns `None` if it panics. A PostgreSQL error, such as a cancel, is rethrown,
/// because only a transaction abort can clean up after it.
pub fn catch_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Err(panic) if panic.is::<CaughtError>() => resume_unwind(panic),
        outcome => outcome.ok(),
    }
}
