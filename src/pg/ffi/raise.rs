//! Reports a [`Failure`] through `ereport`.

use pgrx::PgLogLevel;
use pgrx::pg_sys::panic::ErrorReport;

use super::text::is_utf8;
use crate::error::Failure;

impl Failure {
    pub fn raise(self) -> ! {
        self.report(PgLogLevel::ERROR);
        unreachable!("an error does not return")
    }

    pub fn warn(self) {
        self.report(PgLogLevel::WARNING);
    }

    /// Reports the failure, with `?` for each non-ASCII character unless the database is in UTF-8.
    /// pgrx passes messages on as UTF-8, and in another encoding those bytes could fail to convert
    /// for the client, which would turn a warning into an error.
    fn report(self, level: PgLogLevel) {
        let [message, detail, hint] = [self.message, self.detail, self.hint]
            .map(|text| if is_utf8() { text } else { text.replace(|c: char| !c.is_ascii(), "?") });
        ErrorReport::new(self.code, message, "resource_estimator")
            .set_detail(detail)
            .set_hint(hint)
            .report(level);
    }
}
