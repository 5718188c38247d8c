//! `make bench-speed`: measures what the extension costs, beside comparable tools.
//!
//! - `lookups` counts the instructions that it adds to a point lookup, with `callgrind`.
//! - `connecting` times a new connection's first statement under a limit.
//! - `sampling` measures what is lost by taking few samples of known statements.
//! - `capture` measures the CPU time that capture adds to an analytic query.
//! - `watching` measures what the counting of a long statement adds.
//! - `estimation` times an estimate.
//! - `training` times `train()`.
//! - `scaling` measures how time and memory grow with the job.

mod callgrind;
mod capture;
mod connecting;
mod estimation;
mod lookups;
mod sampling;
mod scaling;
mod training;
mod watching;

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use postgres::Client;
use resource_model::stats::median;

/// Runs the parts named in `only`, or all of them.
pub fn run(tpcds: &Path, only: &[&str]) -> Result<()> {
    let parts: [(&str, &dyn Fn() -> Result<()>); 8] = [
        ("lookups", &lookups::run),
        ("connecting", &connecting::run),
        ("sampling", &sampling::run),
        ("capture", &capture::run),
        ("watching", &watching::run),
        ("estimation", &|| estimation::run(tpcds)),
        ("training", &training::run),
        ("scaling", &scaling::run),
    ];
    parts.iter().filter(|(name, _)| only.is_empty() || only.contains(name)).try_for_each(
        |(name, part)| {
            println!("\n== {name}");
            part()
        },
    )
}

/// Measures each of `N` variants once in every round. The order rotates, so that no variant is
/// always first.
fn interleaved<const N: usize>(
    rounds: usize,
    mut measure: impl FnMut(usize) -> Result<f64>,
) -> Result<Vec<[f64; N]>> {
    let round = |round: usize| {
        let mut figures = [0.0; N];
        for variant in (round..round + N).map(|turn| turn % N) {
            figures[variant] = measure(variant)?;
        }
        Ok(figures)
    };
    (0..rounds).map(round).collect()
}

fn milliseconds(client: &mut Client, sql: &str) -> Result<f64> {
    let started = Instant::now();
    client.batch_execute(sql)?;
    Ok(started.elapsed().as_secs_f64() * 1e3)
}

fn median_of<T>(rows: &[T], figure: impl Fn(&T) -> f64) -> Result<f64> {
    median(rows.iter().map(figure)).context("nothing was measured")
}
