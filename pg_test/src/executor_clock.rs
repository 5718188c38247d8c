//! Reads the CPU times that the server module in `executor_clock.c` logs. It gives the tests an
//! independent figure for CPU on every server, with or without pg_stat_kcache.

use anyhow::{Result, ensure};

const LOG_MARKER: &str = "executor CPU ms: ";

/// Adds up the CPU times in a part of the server's log: one for each statement and each worker.
pub fn total_ms(log: &str) -> Result<f64> {
    let times: Vec<f64> = (log.lines())
        .filter_map(|line| Some(line.split_once(LOG_MARKER)?.1.parse()))
        .collect::<Result<_, _>>()?;
    ensure!(!times.is_empty(), "executor_clock logged nothing:\n{log}");
    Ok(times.iter().sum())
}
