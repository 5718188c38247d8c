//! The table `query_samples`.

use std::ffi::CStr;

use resource_model::Sample;

use super::{thinning, with_table, writing};
use crate::error::{Failure, Result};
use crate::pg::ffi::table::Table;
use crate::pg::ffi::{Value, spi};
use crate::pg::instrument::Capture;

pub(super) const TABLE: &CStr = c"query_samples";

/// Bounds the memory of training and evaluation, at some 500 bytes for each.
const MAX_LOADED_OPERATORS: i64 = 400_000;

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

/// Whether capturing in this database has a point. Cheap enough to ask before a statement.
pub fn seem_storable() -> bool {
    Table::seems_present(TABLE)
}

pub fn insert(captures: &[Capture], source: Source, max_samples: i64) -> Result<()> {
    const INSERT: &CStr = c"
        INSERT INTO resource_estimator.query_samples
            (captured_at, userid, queryid, source, cpu_ms, logical_reads, planner_cost, operators, shape_id, sample,
             memory_bytes, temp_bytes)
        VALUES (timestamptz '2000-01-01 00:00:00+00' + $1 * interval '1 microsecond',
                $2::oid, nullif($3, 0), $4, $5, $6, $7, $8, $9, $10, $11, $12)";
    let row = |Capture { sample, queryid, userid, captured_at, .. }: &Capture| {
        let (usage, footprint) = (sample.usage(), sample.footprint());
        Ok::<[Value; 12], Failure>([
            (*captured_at).into(),
            (*userid).into(),
            (*queryid).into(),
            source.name().into(),
            usage.cpu_ms.into(),
            usage.logical_reads.into(),
            sample.plan.total_cost().into(),
            sample.plan.nodes.len().into(),
            (sample.plan.shape_id().0 as i64).into(),
            sample.to_bytes()?.into(),
            (footprint.memory_bytes as i64).into(),
            (footprint.temp_bytes as i64).into(),
        ])
    };
    let rows = captures.iter().map(row).collect::<Result<Vec<_>>>()?;
    writing(TABLE, || {
        spi::run_for_each(INSERT, &rows);
        thinning::keep_within(max_samples, captures.len());
    })
}

/// The readable samples with their `sample_id`, oldest first. Unreadable ones are skipped with a
/// warning. Past [`MAX_LOADED_OPERATORS`], they are chosen as thinning would choose them.
pub fn load() -> Result<Vec<(i64, Sample)>> {
    const CHOSEN: &CStr = c"
        WITH aged AS (
            SELECT sample_id, operators, (source <> 'calibration')::int
                   * row_number() OVER (PARTITION BY shape_id ORDER BY sample_id DESC) AS age
            FROM resource_estimator.query_samples
        ), summed AS (
            SELECT sample_id, sum(operators) OVER (ORDER BY age, sample_id DESC) AS total FROM aged
        )
        SELECT sample_id FROM summed WHERE total <= $1 ORDER BY sample_id";
    // A page at a time, so that only one page is ever held in its stored form as well.
    const PAGE: &CStr = c"
        SELECT sample_id, sample FROM resource_estimator.query_samples
        WHERE sample_id = ANY ($1::bigint[]) ORDER BY sample_id";
    let (mut samples, mut skipped, mut cause) = (Vec::new(), 0, None);
    with_table(TABLE, |_| {
        for page in spi::run(CHOSEN, &[MAX_LOADED_OPERATORS.into()]).chunks(500) {
            let ids: Vec<String> =
                page.iter().filter_map(|row| Some(row[0].as_int()?.to_string())).collect();
            for row in spi::run(PAGE, &[ids.into()]) {
                match Sample::from_bytes(row[1].as_bytes().unwrap_or_default()) {
                    Ok(sample) => samples.push((row[0].as_int().unwrap_or_default(), sample)),
                    Err(error) => (skipped, cause) = (skipped + 1, Some(error)),
                }
            }
        }
    })?;
    if let Some(cause) = cause {
        Failure::unreadable_samples(skipped, &cause).warn();
    }
    Ok(samples)
}

/// How many samples of the workload are newer than `sample_id`, and how many are not. The second
/// count stops at `times` the first.
pub fn count_around(sample_id: i64, times: i64) -> Result<(i64, i64)> {
    const COUNTS: &CStr = c"
        SELECT newer, (SELECT count(*) FROM (SELECT FROM resource_estimator.query_samples
                                             WHERE sample_id <= $1 AND source <> 'calibration' LIMIT newer * $2) o)
        FROM (SELECT count(*) AS newer FROM resource_estimator.query_samples
              WHERE sample_id > $1 AND source <> 'calibration') n";
    let row = with_table(TABLE, |_| spi::run(COUNTS, &[sample_id.into(), times.into()]))?.remove(0);
    Ok((row[0].as_int().unwrap_or(0), row[1].as_int().unwrap_or(0)))
}

/// The readable ones among the newest samples of the workload.
pub fn newest(count: i64) -> Result<Vec<Sample>> {
    const NEWEST: &CStr = c"
        SELECT sample FROM resource_estimator.query_samples WHERE source <> 'calibration' ORDER BY sample_id DESC LIMIT $1";
    let rows = with_table(TABLE, |_| spi::run(NEWEST, &[count.into()]))?;
    Ok(rows.iter().filter_map(|row| Sample::from_bytes(row[0].as_bytes()?).ok()).collect())
}

pub fn count() -> Result<i64> {
    let rows = with_table(TABLE, |_| {
        spi::run(c"SELECT count(*) FROM resource_estimator.query_samples", &[])
    })?;
    Ok(rows[0][0].as_int().unwrap_or_default())
}

pub fn delete_from(source: Source) -> Result<()> {
    let delete = c"DELETE FROM resource_estimator.query_samples WHERE source = $1";
    writing(TABLE, || drop(spi::run(delete, &[source.name().into()])))
}

/// DELETE, as TRUNCATE would lock the writer out until the caller commits.
pub fn delete_all() -> Result<()> {
    writing(TABLE, || drop(spi::run(c"DELETE FROM resource_estimator.query_samples", &[])))
}
