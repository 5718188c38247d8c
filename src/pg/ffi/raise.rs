//! Reports a [`Failure`] through `ereport`.

use pgrx::PgLogLevel;
use pgrx::pg_sys::panic::ErrorReport;
use pgrx::pg_sys::{self, AsPgCStr};

use super::text::is_utf8;
use crate::error::Failure;

impl Failure {
    pub fn raise(self) -> ! {
        self.report(PgLogLevel::ERROR);
        unreachable!("an error does not return")
    }

    /// Raises the failure in place of an error that had this `context`.
    ///
    /// # Safety
    /// `context` is null or a C string.
    pub(in crate::pg) unsafe fn raise_with_context(self, context: *const std::ffi::c_char) -> ! {
        if context.is_null() {
            self.raise();
        }
        let [message, detail, hint] =
            [self.message, self.detail, self.hint].map(|text| encodable(text).as_pg_cstr());
        let mut report = pg_sys::ErrorData {
            elevel: PgLogLevel::ERROR as i32,
            sqlerrcode: self.code as i32,
            message,
            detail,
            hint,
            context: context.cast_mut(),
            ..pg_sys::ErrorData::default()
        };
        // SAFETY: the server copies the strings. The context is complete, so no callback is to add to it.
        unsafe {
            pg_sys::error_context_stack = std::ptr::null_mut();
            pg_sys::ThrowErrorData(&raw mut report);
        }
        unreachable!("an error does not return")
    }

    pub fn notify(self) {
        self.report(PgLogLevel::NOTICE);
    }

    pub fn warn(self) {
        self.report(PgLogLevel::WARNING);
    }

    fn report(self, level: PgLogLevel) {
        let [message, detail, hint] = [self.message, self.detail, self.hint].map(encodable);
        ErrorReport::new(self.code, message, "resource_estimator")
            .set_detail(detail)
            .set_hint(hint)
            .report(level);
    }
}

/// Puts `?` for each non-ASCII character, unless the database is in UTF-8. pgrx passes messages on as
/// UTF-8, and in another encoding those bytes could fail to convert for the client, which would turn a
/// warning into an error.
fn encodable(text: String) -> String {
    if is_utf8() { text } else { text.replace(|c: char| !c.is_ascii(), "?") }
}
