//! Runs the synthetic workload within a time limit, and captures each statement.

use std::time::{Duration, Instant};

use resource_model::{Model, Origin};

use super::sql_generator::SqlGenerator;
use super::{SyntheticQuery, sweeps, tables, workload};
use crate::error::Result;
use crate::pg::ffi::server;
use crate::pg::instrument::Capture;
use crate::pg::plan::Naming;
use crate::pg::statement;

/// The share of the time limit that goes to creating the tables. Guessed.
const LOADING_SHARE: f64 = 0.22;
/// The sweeps stop once this share of the time limit is used, loading included. Guessed.
const SWEEPS_END_SHARE: f64 = 0.45;
/// A statement is skipped if it is expected to take more than this share of the limit. Guessed.
const MAX_STATEMENT_SHARE: f64 = 1.0 / 70.0;
/// Progress is reported as at most this share, so that no notice says 100% while work remains.
/// Derived from the notices' step of a tenth: any value from 0.9 to under 1 would do.
const MAX_REPORTED_SHARE: f64 = 0.99;

/// No new round starts after this many samples, since more would only slow down every later
/// training. Guessed.
const MAX_STATEMENTS: usize = 10_000;
/// The written tables are refilled after this many rounds, when a few percent of their rows are dead. Guessed.
const ROUNDS_PER_REFILL: u32 = 15;
/// A SELECT whose nominal CPU time is under this counts as short, and every second one is run once
/// beforehand to warm the caches. Guessed.
const MAX_WARMED_MS: f64 = 3.0;

/// The wall time and the nominal time that `Slowdown` starts from: statements are taken to run
/// three times as long as their nominal estimate until real runs outweigh that. Guessed.
const PRIOR_WALL_MS: f64 = 30.0;
const PRIOR_NOMINAL_MS: f64 = 10.0;

/// The state of one calibration while it measures.
pub struct Runner {
    started: Instant,
    time_limit: Duration,
    /// Estimates each statement at nominal prices, to tell whether there is time for it.
    nominal: Model,
    slowdown: Slowdown,
    captures: Vec<Capture>,
}

/// The total wall time of the statements run so far, and the total of their nominal estimates.
#[derive(Default)]
struct Slowdown {
    wall_ms: f64,
    nominal_ms: f64,
}

impl Slowdown {
    /// Returns the wall time to expect on this machine for each millisecond of nominal CPU time.
    fn factor(&self) -> f64 {
        (self.wall_ms + PRIOR_WALL_MS) / (self.nominal_ms + PRIOR_NOMINAL_MS)
    }
}

impl Runner {
    /// Starts the clock.
    pub fn new(time_limit: Duration) -> Self {
        Self {
            started: Instant::now(),
            time_limit,
            nominal: Model::nominal(),
            slowdown: Slowdown::default(),
            captures: Vec::new(),
        }
    }

    /// Creates the tables, runs the sweeps, and then runs rounds of random statements until the
    /// time is up.
    pub fn run(mut self) -> Result<Vec<Capture>> {
        pgrx::notice!("calibrating: making tables");
        let sizes = tables::create(self.time_limit.mul_f64(LOADING_SHARE))?;
        pgrx::notice!("calibrating: sweeping sizes, to pick the scaling functions");
        for step in sweeps::all(&sizes) {
            self.run_batch(step, SWEEPS_END_SHARE)?;
        }
        let mut generator = SqlGenerator::new(sizes);
        let (mut rounds, mut tenths_reported) = (0, 0);
        // The first round ignores the end of the time, so that every kind of statement is tried.
        let mut end_share = f64::INFINITY;
        while self.used_share() < end_share && self.captures.len() < MAX_STATEMENTS {
            rounds += 1;
            if rounds % ROUNDS_PER_REFILL == 0 {
                tables::refill_written();
            }
            let round = workload::round(&mut generator)
                .into_iter()
                .map(|query| (Origin::Calibration, query));
            self.run_batch(round.collect(), std::mem::replace(&mut end_share, 1.0))?;
            let tenths = (self.used_share().min(MAX_REPORTED_SHARE) * 10.0) as u32;
            if std::mem::replace(&mut tenths_reported, tenths) != tenths {
                pgrx::notice!(
                    "calibrating: {}0% of the time used, {} statements measured",
                    tenths,
                    self.captures.len()
                );
            }
        }
        Ok(self.captures)
    }

    /// Returns the share of the time limit that has passed.
    fn used_share(&self) -> f64 {
        self.started.elapsed().div_duration_f64(self.time_limit)
    }

    /// Runs and captures the queries that are not expected to take too long, until `end_share` of
    /// the time limit is used.
    fn run_batch(&mut self, queries: Vec<(Origin, SyntheticQuery)>, end_share: f64) -> Result<()> {
        // All are estimated first, because planning a query just before its run would warm the
        // caches for it.
        let estimates: Vec<f64> =
            queries.iter().map(|(_, query)| self.nominal_ms(query)).collect::<Result<_>>()?;
        let allowed_ms = self.time_limit.as_secs_f64() * 1e3 * MAX_STATEMENT_SHARE;
        for ((origin, query), nominal_ms) in queries.into_iter().zip(estimates) {
            if nominal_ms * self.slowdown.factor() > allowed_ms || self.used_share() >= end_share {
                continue;
            }
            // An application's statements find the caches warm about as often as cold, and that
            // matters to the short ones.
            let repeatable = query.sql.starts_with("SELECT");
            if repeatable && nominal_ms < MAX_WARMED_MS && self.captures.len().is_multiple_of(2) {
                execute(&query)?;
            }
            let started = Instant::now();
            for mut capture in execute(&query)? {
                capture.sample.origin = origin;
                self.captures.push(capture);
            }
            self.slowdown.wall_ms += started.elapsed().as_secs_f64() * 1e3;
            self.slowdown.nominal_ms += nominal_ms;
        }
        Ok(())
    }

    /// Plans the query, and returns its CPU time at nominal prices.
    fn nominal_ms(&self, query: &SyntheticQuery) -> Result<f64> {
        let plans = server::with_settings(&query.settings, || {
            statement::describe(&query.sql, None, Naming::None)
        })?;
        Ok(plans
            .iter()
            .map(|described| self.nominal.estimate(&described.facts.interpret()).usage.cpu_ms)
            .sum())
    }
}

fn execute(query: &SyntheticQuery) -> Result<Vec<Capture>> {
    server::with_settings(&query.settings, || statement::execute(&query.sql, Naming::None))
}
