//! Tries to parse and analyze a text, and returns the server's objection in place of raising it.

use pgrx::PgSqlErrorCode;

use crate::pg::ffi::server;
use crate::pg::ffi::subtransaction::{Subtransaction, is_same_class};
use crate::pg::statement::parse::take_error_position;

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
    let subtransaction = Subtransaction::begin();
    let result = subtransaction.catch(work, |report| {
        let code = report.sql_error_code();
        let is_in_text = is_same_class(code, ERRCODE_SYNTAX_ERROR)
            || is_same_class(code, ERRCODE_DATA_EXCEPTION);
        let number = (report.message().split('$').nth(1))
            .and_then(|rest| rest.split(|c: char| !c.is_ascii_digit()).next());
        (is_in_text && code != ERRCODE_INSUFFICIENT_PRIVILEGE).then(|| Objection {
            code,
            position: take_error_position(),
            parameter: number.and_then(|own| own.parse().ok()),
        })
    })?;
    subtransaction.commit();
    Ok(result)
}
