//! Keeps `query_samples` within `max_samples`.
//!
//! A sample's age within its plan shape decides: the oldest of the commonest shapes go first, and
//! the one sample of a rare shape goes last. Calibration's samples are neither counted nor removed.

use std::cell::Cell;
use std::ffi::CStr;

use crate::pg::ffi::spi;

/// Other processes add samples too, so after this many of its own a process counts again.
const RECOUNT_AFTER: i64 = 1000;

thread_local! {
    /// The last count, and how many samples this process has added since.
    static KNOWN: Cell<Option<(i64, i64)>> = const { Cell::new(None) };
}

/// Call with the owner's rights, after adding `added` samples.
pub fn keep_within(max_samples: i64, added: usize) {
    const COUNT: &CStr =
        c"SELECT count(*) FROM resource_estimator.query_samples WHERE source <> 'calibration'";
    // Rows that another transaction is removing are left to it, so that neither waits.
    const THIN: &CStr = c"
        WITH aged AS (
            SELECT sample_id, row_number() OVER (PARTITION BY shape_id ORDER BY sample_id DESC) AS age
            FROM resource_estimator.query_samples WHERE source <> 'calibration'
        )
        DELETE FROM resource_estimator.query_samples WHERE sample_id = ANY (ARRAY(
            SELECT sample_id FROM resource_estimator.query_samples
            WHERE sample_id = ANY (ARRAY(SELECT sample_id FROM aged ORDER BY age DESC, sample_id LIMIT $1))
            FOR UPDATE SKIP LOCKED))";

    let known = KNOWN.take().map(|(count, since)| (count, since + added as i64));
    if known.is_some_and(|(count, since)| count + since <= max_samples && since < RECOUNT_AFTER) {
        return KNOWN.set(known);
    }
    let mut count = spi::run(COUNT, &[])[0][0].as_int().unwrap_or_default();
    if count > max_samples {
        // A little further than needed, so that the next sample does not start this again.
        let kept = max_samples - max_samples / 20;
        spi::run(THIN, &[(count - kept).into()]);
        count = kept;
    }
    KNOWN.set(Some((count, 0)));
}
