//! Keeps `query_samples` within `max_samples`.
//!
//! Samples are ranked by age within their plan shape and their *weight*, which is the power of ten of
//! their CPU milliseconds. The oldest samples of the largest such groups are deleted first, and the
//! only sample of a rare and heavy statement last. Calibration's samples are neither counted nor deleted.

use std::cell::Cell;
use std::ffi::CStr;

use crate::pg::ffi::spi;

/// A process counts the table again after inserting this many samples, because other processes
/// insert too. Guessed.
const RECOUNT_AFTER_ROWS: i64 = 1000;
/// Thinning goes below the limit by the limit divided by this, so that the next insert does not
/// start it again. Guessed.
const HEADROOM_DIVISOR: i64 = 20;

/// What this process knows of the table's size without counting it.
#[derive(Clone, Copy)]
struct KnownSize {
    counted: i64,
    inserted_since: i64,
}

thread_local! {
    static KNOWN_SIZE: Cell<Option<KnownSize>> = const { Cell::new(None) };
}

/// Deletes samples if there are more than `max_samples`. The caller has the owner's rights, and has
/// just inserted `inserted` samples.
pub fn keep_within(max_samples: i64, inserted: usize) {
    const COUNT: &CStr =
        c"SELECT count(*) FROM resource_estimator.query_samples WHERE source <> 'calibration'";
    // SKIP LOCKED skips rows that another transaction is deleting, so that neither waits.
    const THIN: &CStr = c"
        WITH aged AS (
            SELECT sample_id, weight, row_number() OVER (PARTITION BY shape_id, weight ORDER BY sample_id DESC) AS age
            FROM resource_estimator.query_samples, LATERAL (SELECT floor(log(greatest(cpu_ms, 1))) AS weight) w WHERE source <> 'calibration'
        )
        DELETE FROM resource_estimator.query_samples WHERE sample_id = ANY (ARRAY(
            SELECT sample_id FROM resource_estimator.query_samples
            WHERE sample_id = ANY (ARRAY(SELECT sample_id FROM aged ORDER BY age DESC, weight, sample_id LIMIT $1))
            FOR UPDATE SKIP LOCKED))";

    if let Some(mut size) = KNOWN_SIZE.take() {
        size.inserted_since += inserted as i64;
        if size.counted + size.inserted_since <= max_samples
            && size.inserted_since < RECOUNT_AFTER_ROWS
        {
            return KNOWN_SIZE.set(Some(size));
        }
    }
    let mut counted: i64 = spi::query_value(COUNT, &[], "count").unwrap_or_default();
    if counted > max_samples {
        let kept = max_samples - max_samples / HEADROOM_DIVISOR;
        spi::run(THIN, &[(counted - kept).into()]);
        counted = kept;
    }
    KNOWN_SIZE.set(Some(KnownSize { counted, inserted_since: 0 }));
}
