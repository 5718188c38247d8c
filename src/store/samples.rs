//! Inserts, loads, counts and deletes the rows of the table `query_samples`.

use std::ffi::CStr;

use resource_model::Sample;

use super::{thinning, with_table, with_writable_table};
use crate::error::{Failure, Result};
use crate::pg::ffi::spi;
use crate::pg::ffi::table::Table;
use crate::pg::instrument::Capture;

pub(super) const TABLE: &CStr = c"query_samples";

/// The most operators that training and evaluation load, which bounds their memory at about 500
/// bytes for each. Guessed.
const MAX_LOADED_OPERATORS: i64 = 400_000;
/// How many samples one query loads. Only that many are in memory in their stored form. Guessed.
const LOAD_BATCH_ROWS: usize = 500;

/// How a sample was captured.
#[derive(Clone, Copy)]
pub enum Source {
    Workload,
    Measure,
    Calibration,
}

impl Source {
    fn name(self) -> &'static str {
        match self {
            Self::Workload => "workload",
            Self::Measure => "measure",
            Self::Calibration => "calibration",
        }
    }
}

/// Returns whether this database appears to have the table. The check is cheap enough to run before
/// a statement, and does not verify that the table belongs to the extension.
pub fn table_exists() -> bool {
    Table::name_exists(TABLE)
}

/// Stores the captures, and then thins the table if it holds more than `max_samples`. Returns their
/// samples, interpreted.
pub fn insert(captures: &[Capture], source: Source, max_samples: i64) -> Result<Vec<Sample>> {
    const INSERT: &CStr = c"
        INSERT INTO resource_estimator.query_samples
            (captured_at, userid, queryid, source, cpu_ms, logical_reads, planner_cost, operators, shape_id, sample,
             memory_bytes, temp_bytes)
        VALUES (timestamptz '2000-01-01 00:00:00+00' + $1 * interval '1 microsecond',
                $2::oid, nullif($3, 0), $4, $5, $6, $7, $8, $9, $10, $11, $12)";
    let encoded = captures.iter().map(|capture| Ok(capture.sample.to_bytes()?));
    let encoded = encoded.collect::<Result<Vec<_>>>()?;
    let samples: Vec<_> =
        captures.iter().map(|capture| capture.sample.clone().interpret()).collect();
    let rows = captures.iter().zip(&samples).zip(encoded).map(|((capture, sample), bytes)| {
        let (usage, footprint) = (sample.usage(), sample.footprint());
        [
            capture.captured_at.into(),
            i64::from(capture.userid).into(),
            capture.queryid.into(),
            source.name().into(),
            usage.cpu_ms.into(),
            usage.logical_reads.into(),
            sample.plan.total_cost().into(),
            (sample.plan.nodes.len() as i64).into(),
            (sample.plan.shape_id().0 as i64).into(),
            bytes.into(),
            (footprint.memory_bytes as i64).into(),
            (footprint.temp_bytes as i64).into(),
        ]
    });
    with_writable_table(TABLE, || {
        spi::run_for_each(INSERT, rows);
        thinning::keep_within(max_samples, captures.len());
    })?;
    Ok(samples)
}

/// Returns the samples with their `sample_id`, oldest first, and warns of any that are unreadable.
/// Beyond [`MAX_LOADED_OPERATORS`], it leaves out those that thinning would delete first.
pub fn load() -> Result<Vec<(i64, Sample)>> {
    const CHOSEN: &CStr = c"
        WITH aged AS (
            SELECT sample_id, operators, weight, (source <> 'calibration')::int
                   * row_number() OVER (PARTITION BY shape_id, weight ORDER BY sample_id DESC) AS age
            FROM resource_estimator.query_samples, LATERAL (SELECT floor(log(greatest(cpu_ms, 1))) AS weight) w
        ), summed AS (
            SELECT sample_id, sum(operators) OVER (ORDER BY age, weight DESC, sample_id DESC) AS total FROM aged
        )
        SELECT sample_id FROM summed WHERE total <= $1 ORDER BY sample_id";
    const BATCH: &CStr = c"
        SELECT sample_id, sample FROM resource_estimator.query_samples
        WHERE sample_id = ANY ($1) ORDER BY sample_id";
    let (mut samples, mut skipped, mut cause) = (Vec::new(), 0, None);
    let mut read = |row: &spi::Row| match decode(row) {
        Ok(sample) => Some((row.get("sample_id")?, sample)),
        Err(error) => {
            (skipped, cause) = (skipped + 1, Some(error));
            None
        }
    };
    with_table(TABLE, || {
        let chosen: Vec<i64> =
            spi::query(CHOSEN, &[MAX_LOADED_OPERATORS.into()], |row| row.get("sample_id"));
        for sample_ids in chosen.chunks(LOAD_BATCH_ROWS) {
            samples.extend(spi::query(BATCH, &[sample_ids.into()], &mut read));
        }
    })?;
    if let Some(cause) = cause {
        Failure::unreadable_samples(skipped, &cause).warn();
    }
    Ok(samples)
}

fn decode(row: &spi::Row) -> resource_model::Result<Sample> {
    Sample::from_bytes(&row.get::<Vec<u8>>("sample").unwrap_or_default())
}

/// Counts the samples that are newer than `sample_id`, and those that are not. The second count
/// stops at `max_ratio` times the first. Calibration's samples are left out of both.
pub fn count_newer_and_older(sample_id: i64, max_ratio: i64) -> Result<(i64, i64)> {
    const COUNTS: &CStr = c"
        SELECT newer, (SELECT count(*)
                       FROM (SELECT FROM resource_estimator.query_samples
                             WHERE sample_id <= $1 AND source <> 'calibration'
                             LIMIT newer * $2) o) AS older
        FROM (SELECT count(*) AS newer FROM resource_estimator.query_samples
              WHERE sample_id > $1 AND source <> 'calibration') n";
    let read = |row: &spi::Row| row.get("newer").zip(row.get("older"));
    with_table(TABLE, || {
        spi::query(COUNTS, &[sample_id.into(), max_ratio.into()], read).pop().unwrap_or_default()
    })
}

/// Returns the readable samples among the newest `count`, leaving out calibration's.
pub fn newest(count: i64) -> Result<Vec<Sample>> {
    const NEWEST: &CStr = c"
        SELECT sample FROM resource_estimator.query_samples
        WHERE source <> 'calibration' ORDER BY sample_id DESC LIMIT $1";
    with_table(TABLE, || spi::query(NEWEST, &[count.into()], |row| decode(row).ok()))
}

/// Returns the readable samples among the `count` heaviest after `sample_id`, one for each shape.
pub fn heaviest_after(sample_id: i64, count: i64) -> Result<Vec<Sample>> {
    const HEAVIEST: &CStr = c"
        SELECT sample FROM resource_estimator.query_samples WHERE sample_id = ANY (ARRAY(
            SELECT sample_id FROM (
                SELECT DISTINCT ON (shape_id) sample_id, cpu_ms FROM resource_estimator.query_samples
                WHERE sample_id > $1 AND source <> 'calibration' ORDER BY shape_id, cpu_ms DESC) heaviest
            ORDER BY cpu_ms DESC LIMIT $2))";
    with_table(TABLE, || {
        spi::query(HEAVIEST, &[sample_id.into(), count.into()], |row| decode(row).ok())
    })
}

pub fn count() -> Result<i64> {
    const COUNT: &CStr = c"SELECT count(*) FROM resource_estimator.query_samples";
    with_table(TABLE, || spi::query_value(COUNT, &[], "count").unwrap_or_default())
}

pub fn delete_from(source: Source) -> Result<()> {
    let delete = c"DELETE FROM resource_estimator.query_samples WHERE source = $1";
    with_writable_table(TABLE, || spi::run(delete, &[source.name().into()]))
}

/// Deletes every sample. TRUNCATE would block the background writer until the caller commits.
pub fn delete_all() -> Result<()> {
    with_writable_table(TABLE, || spi::run(c"DELETE FROM resource_estimator.query_samples", &[]))
}
