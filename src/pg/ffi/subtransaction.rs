//! Internal subtransactions, which follow the steps of a PL/pgSQL block with an exception handler.

use std::panic::AssertUnwindSafe;

use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use pgrx::{PgSqlErrorCode, PgTryBuilder, pg_sys};

use super::compat;

/// The first two characters of a SQLSTATE are its class, in the lowest twelve bits. Derived from
/// `ERRCODE_TO_CATEGORY`.
const CLASS_BITS: i32 = (1 << 12) - 1;

/// A subtransaction that is rolled back when this is dropped, after an error too. What is allocated
/// inside it goes to the caller's memory context, and so outlasts it.
pub struct Subtransaction {
    context: pg_sys::MemoryContext,
    owner: pg_sys::ResourceOwner,
    /// What `RESET transaction_read_only` gave before, if this subtransaction changed that.
    reset_value: Option<bool>,
    commits: bool,
}

impl Subtransaction {
    pub fn begin() -> Self {
        // SAFETY: the server checks that a subtransaction may begin. The caller's context is live.
        unsafe {
            let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
            pg_sys::BeginInternalSubTransaction(std::ptr::null());
            pg_sys::CurrentMemoryContext = context;
            Self { context, owner, reset_value: None, commits: false }
        }
    }

    pub fn begin_read_only() -> Self {
        let mut own = Self::begin();
        // SAFETY: the end of the subtransaction restores `XactReadOnly`.
        unsafe { pg_sys::XactReadOnly = true };
        own.reset_value = Some(compat::replace_read_only_reset_value(true));
        own
    }

    pub fn commit(mut self) {
        self.commits = true;
    }

    /// Runs `work`. If the server raises an error for which `handle` has a result, that is returned,
    /// and the caller may then only read memory until it has dropped the subtransaction. Any other
    /// error is raised again.
    pub fn catch<T, E>(
        &self,
        work: impl FnOnce() -> T,
        handle: impl Fn(&ErrorReportWithLevel) -> Option<E>,
    ) -> Result<T, E> {
        let handle = AssertUnwindSafe(handle);
        let outcome = PgTryBuilder::new(AssertUnwindSafe(|| Ok(work())))
            .catch_others(move |caught| match &caught {
                CaughtError::PostgresError(report) => {
                    Err(handle(report).unwrap_or_else(|| caught.rethrow()))
                }
                _ => caught.rethrow(),
            })
            .execute();
        // SAFETY: the context belongs to the caller of `begin`.
        unsafe { pg_sys::CurrentMemoryContext = self.context };
        outcome
    }
}

impl Drop for Subtransaction {
    fn drop(&mut self) {
        // SAFETY: this subtransaction is the current one, because whatever began another inside it
        // has ended that. The context and the owner belong to the enclosing transaction.
        unsafe {
            if self.commits {
                pg_sys::ReleaseCurrentSubTransaction();
            } else {
                pg_sys::RollbackAndReleaseCurrentSubTransaction();
            }
            (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) =
                (self.context, self.owner);
        }
        if let Some(value) = self.reset_value {
            compat::replace_read_only_reset_value(value);
        }
    }
}

/// Returns whether two SQLSTATEs have the same class.
pub fn is_same_class(code: PgSqlErrorCode, other: PgSqlErrorCode) -> bool {
    code as i32 & CLASS_BITS == other as i32 & CLASS_BITS
}
