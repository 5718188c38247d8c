//! `calibrate()`: measures a synthetic workload, to learn what each kind of work costs on this
//! machine.
//!
//! The tables are created in a schema of their own, inside the caller's transaction. No other
//! backend ever sees them, and a cancel rolls them back with everything else.
//!
//! - `runner` goes through the steps below within a time limit, and captures each statement.
//! - `tables` creates the synthetic tables.
//! - `sweeps` lists the series of statements from which scaling functions are chosen.
//! - `workload` writes the random statements that fill the rest of the time.
//! - `sql_generator` gives `workload` its random tables, conditions and expressions.

mod runner;
mod sql_generator;
mod sweeps;
mod tables;
mod workload;

use std::ffi::{CStr, CString};
use std::time::{Duration, Instant};

use resource_model::Model;
use resource_model::train::Options;

use crate::capture;
use crate::error::{Failure, Result};
use crate::pg::ffi::{server, spi};
use crate::pg::instrument::Capture;
use crate::store::samples::{self, Source};
use crate::store::{self, models};
use crate::training::Training;

/// The budgets that `calibrate()` accepts, from a second to a day. Guessed.
const BUDGET_SECONDS: std::ops::RangeInclusive<f64> = 1.0..=86_400.0;
/// The share of the budget that is set aside for training on the new samples. Guessed.
const TRAINING_SHARE: f64 = 0.15;
/// The training time that is set aside for each sample that is already stored. Guessed.
const TRAINING_TIME_PER_SAMPLE: Duration = Duration::from_micros(300);
/// The share of the budget that goes to measuring, however many samples are stored. Guessed.
const MIN_MEASURING_SHARE: f64 = 0.4;
/// Training stops growing trees once this share of the budget is used. Guessed.
const TRAINING_DEADLINE_SHARE: f64 = 0.95;

/// The name and the value of a server setting.
type Setting = (&'static CStr, &'static CStr);

/// The settings of the whole calibration. JIT and parallel query are off, except in the statements
/// that are meant to measure them. The statistics target keeps ANALYZE short. Guessed.
const BASE_SETTINGS: &[Setting] = &[
    (c"jit", c"off"),
    (c"max_parallel_workers_per_gather", c"0"),
    (c"default_tablespace", c""),
    (c"default_statistics_target", c"30"),
];

/// A statement of the synthetic workload, and the settings that steer its plan.
struct SyntheticQuery {
    sql: String,
    settings: Vec<Setting>,
}

impl SyntheticQuery {
    fn new(sql: String, settings: &[Setting]) -> Self {
        Self { sql, settings: settings.to_vec() }
    }
}

/// Measures the workload, replaces the samples of any earlier calibration, and trains a model.
/// Returns its `model_id`.
pub fn calibrate(budget_seconds: f64) -> Result<i64> {
    if !BUDGET_SECONDS.contains(&budget_seconds) {
        return Err(Failure::budget_out_of_range());
    }
    let (started, budget) = (Instant::now(), Duration::from_secs_f64(budget_seconds));
    // Writes are measured on logged tables, which a publication FOR ALL TABLES would send to its
    // subscribers.
    if store::publishes_new_tables()? {
        return Err(Failure::calibration_published());
    }
    capture::flush().unwrap_or_else(Failure::warn);
    samples::delete_from(Source::Calibration)?;
    let training_time =
        budget.mul_f64(TRAINING_SHARE) + TRAINING_TIME_PER_SAMPLE.mul_f64(samples::count()? as f64);
    let captures =
        measure(budget.saturating_sub(training_time).max(budget.mul_f64(MIN_MEASURING_SHARE)))?;
    samples::insert(
        &captures,
        Source::Calibration,
        crate::settings::writer_settings().max_samples,
    )?;
    Training {
        source: "calibrate",
        // `make builtin-model` calibrates with a library whose built-in model may be unreadable,
        // because it has an older format.
        base: models::built_in().unwrap_or_else(|_| Model::nominal()),
        options: Options::default(),
        activate: true,
        deadline: Some(started + budget.mul_f64(TRAINING_DEADLINE_SHARE)),
    }
    .run()
}

/// Runs the workload for about `time` in a new schema, as the extension's owner, and then drops
/// the schema.
fn measure(time: Duration) -> Result<Vec<Capture>> {
    let schema = format!("resource_estimator_calibration_{:x}", server::now());
    let path = CString::new(format!("{schema}, pg_temp")).expect("our names hold no NUL");
    let runner = runner::Runner::new(time);
    store::as_owner(|| {
        server::with_settings(&[BASE_SETTINGS, &[(c"search_path", &path)]].concat(), || {
            spi::run_generated(&format!("CREATE SCHEMA {schema}"));
            let captures = runner.run()?;
            let quiet = [(c"client_min_messages", c"warning")];
            server::with_settings(&quiet, || {
                spi::run_generated(&format!("DROP SCHEMA {schema} CASCADE"))
            });
            Ok(captures)
        })
    })?
}
