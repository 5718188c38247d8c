//! Tries to parse and analyze a text, and returns the server's objection in place of raising it.

use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgSqlErrorCode, PgTryBuilder, pg_sys};

use crate::pg::ffi::server;
use crate::pg::statement::parse::take_error_position;

/// The first two characters of a SQLSTATE are its class, in the lowest twelve bits. Derived from
/// `ERRCODE_TO_CATEGORY`.
const CLASS_BITS: i32 = (1 << 12) - 1;

/// An error that another text, or other types of its parameters, might avoid.
#[derive(Clone, PartialEq, Eq)]
pub struct Objection {
    pub code: PgSqlErrorCode,
    /// The position in the text, in characters from one. It is zero if the error has none.
    pub position: usize,
    /// The `$n` that the message names.
    pub parameter: Option<usize>,
}

/// Runs `work` in a subtransaction. An error in the text or in a value is rolled back and returned.
/// Any other, such as a cancel or a denied privilege, is raised.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, Objection> {
    use PgSqlErrorCode::*;
    server::check_for_interrupts();
    take_error_position();
    // SAFETY: these are the steps of a PL/pgSQL block with an exception handler. The context and the
    // owner belong to the enclosing transaction, and what `work` returns is in that context.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        let restore =
            || (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, owner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let outcome = PgTryBuilder::new(std::panic::AssertUnwindSafe(|| {
            let result = work();
            pg_sys::ReleaseCurrentSubTransaction();
            Ok(result)
        }))
        .catch_others(|caught| {
            pg_sys::CurrentMemoryContext = context;
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
            restore();
            let CaughtError::PostgresError(report) = &caught else { caught.rethrow() };
            let code = report.sql_error_code();
            let is_in =
                |class: PgSqlErrorCode| code as i32 & CLASS_BITS == class as i32 & CLASS_BITS;
            if code == ERRCODE_INSUFFICIENT_PRIVILEGE
                || !(is_in(ERRCODE_SYNTAX_ERROR) || is_in(ERRCODE_DATA_EXCEPTION))
            {
                caught.rethrow();
            }
            let number = report
                .message()
                .split('$')
                .nth(1)
                .and_then(|rest| rest.split(|c: char| !c.is_ascii_digit()).next());
            Err(Objection {
                code,
                position: take_error_position(),
                parameter: number.and_then(|own| own.parse().ok()),
            })
        })
        .execute();
        restore();
        outcome
    }
}
