//! Measures a synthetic workload, to learn what each kind of work costs on this machine.
//!
//! The tables are made in a schema of their own, inside the caller's transaction: nobody else
//! ever sees them, and a cancel takes them away with everything else.

mod sql_generator;
mod sweeps;
mod tables;
mod workload;

use std::ffi::{CStr, CString};
use std::time::{Duration, Instant};

use resource_model::train::Options;
use resource_model::{Model, Origin};

use crate::capture;
use crate::error::{Failure, Result};
use crate::pg::ffi::{server, spi};
use crate::pg::instrument::Capture;
use crate::pg::plan::Naming;
use crate::pg::statement;
use crate::store::samples::{self, Source};
use crate::store::{self, models};
use crate::training::Training;
use sql_generator::SqlGenerator;

const BUDGET_SECONDS: std::ops::RangeInclusive<f64> = 1.0..=86_400.0;
/// What each sample that is already stored adds to the training that follows.
const TRAINING_PER_SAMPLE: Duration = Duration::from_micros(300);
/// Shares of the measuring time: for making the tables, and at most for one statement.
const LOADING_SHARE: f64 = 0.22;
const STATEMENT_SHARE: f64 = 1.0 / 70.0;
const WARM_UP_MS: f64 = 3.0;
/// More would only slow down every later training.
const MAX_STATEMENTS: usize = 10_000;

type Setting = (&'static CStr, &'static CStr);

/// Each statement turns on what it is about.
const BASELINE: &[Setting] = &[
    (c"jit", c"off"),
    (c"max_parallel_workers_per_gather", c"0"),
    (c"default_tablespace", c""),
    (c"default_statistics_target", c"30"),
];

/// A statement, and the settings that steer its plan.
struct Probe {
    sql: String,
    settings: Vec<Setting>,
}

/// Measures, replaces the samples of any earlier calibration, and trains. Returns the `model_id`.
pub fn calibrate(budget_seconds: f64) -> Result<i64> {
    if !BUDGET_SECONDS.contains(&budget_seconds) {
        return Err(Failure::budget_out_of_range());
    }
    let (started, budget) = (Instant::now(), Duration::from_secs_f64(budget_seconds));
    // Writes are measured on logged tables, which such a publication would send to its subscribers.
    if store::publishes_new_tables()? {
        return Err(Failure::calibration_published());
    }
    capture::flush().unwrap_or_else(Failure::warn);
    samples::delete_from(Source::Calibration)?;
    let training_time =
        budget.mul_f64(0.15) + TRAINING_PER_SAMPLE.mul_f64(samples::count()? as f64);
    let captures = measure(budget.saturating_sub(training_time).max(budget.mul_f64(0.4)))?;
    samples::insert(&captures, Source::Calibration, crate::settings::retention().max_samples)?;
    let deadline = Some(started + budget.mul_f64(0.95));
    // `make builtin-model` calibrates with a library whose built-in model may be of an old format.
    Training {
        source: "calibrate",
        base: models::built_in().unwrap_or_else(|_| Model::nominal()),
        options: Options::default(),
        activate: true,
        deadline,
    }
    .run()
}

/// Runs the workload for about `time`.
fn measure(time: Duration) -> Result<Vec<Capture>> {
    let schema = format!("resource_estimator_calibration_{:x}", server::now());
    let path = CString::new(format!("{schema}, pg_temp")).expect("our names hold no NUL");
    let mut run = Run {
        started: Instant::now(),
        time,
        nominal: Model::nominal(),
        pace: Pace::default(),
        captures: Vec::new(),
    };
    store::as_owner(|| {
        server::with_settings(&[BASELINE, &[(c"search_path", &path)]].concat(), || {
            spi::run_generated(&format!("CREATE SCHEMA {schema}"));
            run.all()?;
            let quiet = [(c"client_min_messages", c"warning")];
            server::with_settings(&quiet, || {
                spi::run_generated(&format!("DROP SCHEMA {schema} CASCADE"))
            });
            Ok(())
        })
    })?
    .map(|()| run.captures)
}

struct Run {
    started: Instant,
    time: Duration,
    nominal: Model,
    pace: Pace,
    captures: Vec<Capture>,
}

/// Wall time so far, beside what nominal prices gave for the same statements.
#[derive(Default)]
struct Pace {
    wall_ms: f64,
    nominal_ms: f64,
}

impl Run {
    fn all(&mut self) -> Result<()> {
        pgrx::notice!("calibrating: making tables");
        let sizes = tables::create(self.time.mul_f64(LOADING_SHARE))?;
        pgrx::notice!("calibrating: sweeping sizes, to pick the scaling functions");
        for step in sweeps::all(&sizes) {
            self.batch(step, 0.45)?;
        }
        let mut generator = SqlGenerator::new(sizes);
        let mut tenths_reported = 0;
        // However short the time, every kind of statement gets one turn.
        let mut until = f64::INFINITY;
        while self.progress() < until && self.captures.len() < MAX_STATEMENTS {
            let round = workload::round(&mut generator)
                .into_iter()
                .map(|probe| (Origin::Calibration, probe));
            self.batch(round.collect(), std::mem::replace(&mut until, 1.0))?;
            let tenths = (self.progress().min(0.99) * 10.0) as u32;
            if std::mem::replace(&mut tenths_reported, tenths) != tenths {
                pgrx::notice!(
                    "calibrating: {}0% of the time used, {} statements measured",
                    tenths,
                    self.captures.len()
                );
            }
        }
        Ok(())
    }

    fn progress(&self) -> f64 {
        self.started.elapsed().div_duration_f64(self.time)
    }

    /// Runs the statements that fit their share of the time, until that much of it is used. All
    /// are sized up first: doing so just before each would warm the caches for it.
    fn batch(&mut self, probes: Vec<(Origin, Probe)>, until: f64) -> Result<()> {
        let size_up = |(_, probe): &(Origin, Probe)| {
            let plans = server::with_settings(&probe.settings, || {
                statement::describe(&probe.sql, None, Naming::None)
            })?;
            Ok(plans
                .iter()
                .map(|described| self.nominal.estimate(&described.facts.interpret()).usage.cpu_ms)
                .sum())
        };
        let sizes: Vec<f64> = probes.iter().map(size_up).collect::<Result<_>>()?;
        for ((origin, probe), nominal_ms) in probes.into_iter().zip(sizes) {
            let slowness = (self.pace.wall_ms + 30.0) / (self.pace.nominal_ms + 10.0);
            let allowed_ms = self.time.as_secs_f64() * 1e3 * STATEMENT_SHARE;
            if nominal_ms * slowness > allowed_ms || self.progress() >= until {
                continue;
            }
            // Statements in service find the caches warm about as often as cold, which matters to
            // the short ones.
            let repeatable = probe.sql.starts_with("SELECT");
            if repeatable && nominal_ms < WARM_UP_MS && self.captures.len().is_multiple_of(2) {
                server::with_settings(&probe.settings, || {
                    statement::execute(&probe.sql, Naming::None)
                })?;
            }
            let started = Instant::now();
            for mut capture in server::with_settings(&probe.settings, || {
                statement::execute(&probe.sql, Naming::None)
            })? {
                capture.sample.origin = origin;
                self.captures.push(capture);
            }
            self.pace.wall_ms += started.elapsed().as_secs_f64() * 1e3;
            self.pace.nominal_ms += nominal_ms;
        }
        Ok(())
    }
}
