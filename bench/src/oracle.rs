//! Fits our MART to rows that the scripts in `python/` then give to LightGBM.

use anyhow::Result;
use resource_model::NoMonitor;
use resource_model::learn::mart::{Mart, Params, Table};
use serde::Deserialize;
use std::time::Instant;

#[derive(Deserialize)]
struct Task {
    iterations: usize,
    max_leaves: usize,
    learning_rate: f64,
    subsample: f64,
    min_leaf_rows: u32,
    seed: u64,
    features: Vec<Vec<f32>>,
    targets: Vec<f64>,
    tests: Vec<Vec<f32>>,
}

/// Reads a task as JSON from standard input. Prints the trees, their predictions for its test rows,
/// and the seconds that fitting and predicting took.
pub fn run() -> Result<()> {
    let task: Task = serde_json::from_str(&std::io::read_to_string(std::io::stdin())?)?;
    let mut table = Table::new(task.features.first().map_or(0, Vec::len));
    task.features
        .iter()
        .zip(&task.targets)
        .for_each(|(features, &target)| table.push(features, target, 1.0, false));
    let Task { iterations, max_leaves, learning_rate, subsample, min_leaf_rows, seed, .. } = task;
    let params = Params {
        iterations,
        max_leaves,
        learning_rate,
        subsample,
        min_leaf_rows,
        seed,
        ..Params::default()
    };
    let started = Instant::now();
    let mart = Mart::fit(&table, &params, &mut NoMonitor)?;
    let fitted = Instant::now();
    let predictions: Vec<f64> = task.tests.iter().map(|row| mart.predict(row)).collect();
    let seconds = [fitted - started, fitted.elapsed()].map(|time| time.as_secs_f64());
    println!(
        "{}",
        serde_json::json!({"model": mart, "predictions": predictions, "seconds": seconds})
    );
    Ok(())
}
