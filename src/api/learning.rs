//! The SQL functions that gather samples and train on them.

use pgrx::datum::Interval;
use resource_model::cost::Footprint;
use resource_model::train::Options;
use resource_model::{Sample, Usage};

use crate::error::{Failure, Result};
use crate::pg::ffi::Text;
use crate::pg::function::record;
use crate::pg::plan::Naming;
use crate::pg::statement;
use crate::store::models;
use crate::store::samples::{self, Source};
use crate::training::Training;
use crate::{calibration, capture, settings};

record! {
    MeasurementRow { cpu_ms: f64, logical_reads: f64, memory_bytes: i64, temp_bytes: i64 }
}

pub fn measure(query: Text) -> Result<MeasurementRow> {
    let captures = statement::execute(&query.0, Naming::None)?;
    let runs =
        samples::insert(&captures, Source::Measure, settings::writer_settings().max_samples)?;
    captures.iter().for_each(capture::observe);
    capture::learn_from(&captures, &runs);
    let usage: Usage = runs.iter().map(Sample::usage).sum();
    let footprint = runs.iter().map(Sample::footprint).fold(Footprint::default(), Footprint::then);
    Ok(MeasurementRow {
        cpu_ms: usage.cpu_ms,
        logical_reads: usage.logical_reads,
        memory_bytes: footprint.memory_bytes as i64,
        temp_bytes: footprint.temp_bytes as i64,
    })
}

pub fn flush() -> Result<()> {
    capture::flush()
}

pub fn reset_samples() -> Result<()> {
    // Samples that are still queued would otherwise be written after the reset.
    capture::flush().unwrap_or_else(Failure::warn);
    samples::delete_all().inspect(|()| capture::forget_statements())
}

pub fn train(
    iterations: i32,
    max_leaves: i32,
    learning_rate: f64,
    seed: i64,
    activate: bool,
) -> Result<i64> {
    // A negative count becomes 0, which `validate` rejects.
    let options = Options {
        iterations: iterations.try_into().unwrap_or(0),
        max_leaves: max_leaves.try_into().unwrap_or(0),
        learning_rate,
        seed: seed as u64,
    };
    options.validate()?;
    capture::flush().unwrap_or_else(Failure::warn);
    Training { source: "train", base: models::base()?, options, activate, deadline: None }.run()
}

pub fn calibrate(budget: Interval) -> Result<i64> {
    calibration::calibrate(budget.as_micros() as f64 / 1e6)
}
