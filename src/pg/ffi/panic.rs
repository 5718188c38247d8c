//! Keeps a bug of ours from failing the application's statement.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::panic::CaughtError;

/// `None` if `work` panics. An error of the server's own, such as a cancel, has to go on: only an
/// abort cleans up after it.
pub fn contained<T>(work: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Err(panic) if panic.is::<CaughtError>() => resume_unwind(panic),
        outcome => outcome.ok(),
    }
}
