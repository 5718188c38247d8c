//! Stores measured statements on disk, as a file of JSON lines for each set.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use pg_test::{executor_stopwatch, stat_extensions};
use postgres::Client;
use resource_model::stats::median;
use resource_model::{Sample, Usage};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Record {
    pub label: String,
    pub sql: String,
    /// The sample in its stored form, or `None` if the statement timed out.
    pub sample: Option<Vec<u8>>,
    /// The usage of each run with capture off. Only test statements have any.
    pub runs: Vec<Run>,
    /// The usage of one more such run, after all the statements of its database.
    pub later: Option<Run>,
}

/// What one run used, by pg_stat_kcache, pg_stat_statements and the executor stopwatch.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Run {
    pub usage: Usage,
    pub elapsed_ms: f64,
}

impl Run {
    pub fn measure(client: &mut Client, sql: &str) -> Result<Self> {
        executor_stopwatch::take_ms(client)?;
        let usage = stat_extensions::measure(client, sql)?;
        Ok(Self { usage, elapsed_ms: executor_stopwatch::take_ms(client)? })
    }
}

/// A statement that ran to its end.
pub struct Case {
    pub label: String,
    pub sql: String,
    pub sample: Sample,
    /// The sample in its stored form.
    pub stored: Vec<u8>,
    /// The median of the runs with capture off, or else what was captured.
    pub truth: Usage,
    pub elapsed_ms: f64,
    /// A run that came some time later, or else the truth.
    pub later: Run,
}

impl Case {
    /// Returns the start of the statement, on one line.
    pub fn brief(&self) -> String {
        self.sql.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(300).collect()
    }
}

#[derive(Default)]
pub struct Set {
    pub cases: Vec<Case>,
    pub timed_out: usize,
}

pub fn write(folder: &Path, name: &str, records: &[Record]) -> Result<()> {
    let lines =
        records.iter().map(serde_json::to_string).collect::<serde_json::Result<Vec<_>>>()?;
    Ok(fs::write(folder.join(format!("{name}.jsonl")), lines.join("\n"))?)
}

/// Reads the named sets into one.
pub fn read(folder: &Path, names: &[impl AsRef<str>]) -> Result<Set> {
    let mut set = Set::default();
    for name in names {
        let path = folder.join(format!("{}.jsonl", name.as_ref()));
        let text = fs::read_to_string(&path).with_context(|| {
            format!("no samples at {}: run make bench-accuracy", path.display())
        })?;
        for line in text.lines() {
            let Record { label, sql, sample, runs, later } = serde_json::from_str(line)?;
            let Some(stored) = sample else {
                set.timed_out += 1;
                continue;
            };
            let sample = Sample::from_bytes(&stored)?;
            let truth = Usage::from_fn(|resource| {
                median(runs.iter().map(|run| run.usage[resource]))
                    .unwrap_or(sample.usage()[resource])
            });
            let elapsed_ms = median(runs.iter().map(|run| run.elapsed_ms))
                .or(sample.elapsed_ms())
                .unwrap_or(0.0);
            set.cases.push(Case {
                label,
                sql,
                sample,
                stored,
                truth,
                elapsed_ms,
                later: later.unwrap_or(Run { usage: truth, elapsed_ms }),
            });
        }
    }
    Ok(set)
}
