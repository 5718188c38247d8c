//! Stores measured statements on disk, as a file of JSON lines for each set.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use resource_model::{Resource, Sample, Usage};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Record {
    pub label: String,
    pub sql: String,
    /// The sample in its stored form, or `None` if the statement timed out.
    pub sample: Option<Vec<u8>>,
    /// The usage of each run with capture off. Only test statements have any.
    pub runs: Vec<Usage>,
    /// The usage of one more such run, after all the statements of its database.
    pub later: Option<Usage>,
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
    /// The usage of a run that came some time later, or else the truth.
    pub later: Usage,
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
                median(&runs, resource).unwrap_or(sample.usage()[resource])
            });
            set.cases.push(Case {
                label,
                sql,
                sample,
                stored,
                truth,
                later: later.unwrap_or(truth),
            });
        }
    }
    Ok(set)
}

fn median(runs: &[Usage], resource: Resource) -> Option<f64> {
    resource_model::stats::median(runs.iter().map(|run| run[resource]))
}
