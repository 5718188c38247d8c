//! Prediction intervals that hold the actual usage nine times in ten, by split conformal
//! prediction.
//!
//! An estimate comes with the standard deviation of its log usage, which says how risky its plan
//! is. Statements that the model did not train on show how many standard deviations it takes to
//! cover nine in ten of them. That number is called the width here.

use serde::{Deserialize, Serialize};

use crate::sample::Resource;
use crate::stats::quantile;
use crate::util::named_enum;

/// The share of statements whose actual usage should lie in their interval. Guessed.
const COVERAGE_SHARE: f64 = 0.9;
/// The width without held-out statements. Derived from the normal distribution, which has
/// [`COVERAGE_SHARE`] of its mass within this many standard deviations.
const NORMAL_WIDTH: f64 = 1.645;
/// The width after a probe, for each resource. Measured, as about what covers nine in ten of the
/// probe benchmark's development statements.
const PROBED_WIDTHS: [f64; Resource::COUNT] = [1.3, 1.0];
/// With this many held-out statements, their width counts as much as the normal one. Guessed.
const PRIOR_STATEMENTS: f64 = 20.0;
/// The least width that held-out statements can argue for. Guessed.
const MIN_OBSERVED_WIDTH: f64 = 0.2;
/// The greatest width that held-out statements can argue for. Guessed.
const MAX_OBSERVED_WIDTH: f64 = 20.0;
/// A stored model with a greater width is corrupt. Guessed.
const MAX_STORED_WIDTH: f64 = 100.0;
/// The standard deviation of log usage up to which a fitted width applies in full. Measured, as
/// about that of the CPU time of a plan whose row counts are certain.
const SIMPLE_LOG_STDDEV: f64 = 0.35;
/// Caps the log of the factor between an estimate and its interval's ends. Guessed.
const MAX_LOG_FACTOR: f64 = 20.0;

/// Confidence is high when the interval ends within this factor of the estimate. Guessed.
const HIGH_CONFIDENCE_FACTOR: f64 = 1.7;
/// Confidence is at least medium when the interval ends within this factor. Guessed.
const MEDIUM_CONFIDENCE_FACTOR: f64 = 3.0;

named_enum! {
    /// How closely a statement matches the workload that the model was trained on. Each case has
    /// errors of its own size, and so its own interval width.
    pub enum WorkloadMatch {
        New = "new",
        /// There are usage corrections for the plan's shape.
        SameShape = "same shape",
        /// The statement has a history, from tables of about their present size.
        SameStatement = "same statement",
    }
}

named_enum! {
    /// How narrow an estimate's prediction interval is.
    pub enum Confidence {
        Low = "low",
        Medium = "medium",
        High = "high",
    }
}

impl Confidence {
    /// Returns the level for the factor between an estimate and the end of its interval.
    pub fn of(interval_factor: f64) -> Self {
        match interval_factor {
            ..HIGH_CONFIDENCE_FACTOR => Self::High,
            ..MEDIUM_CONFIDENCE_FACTOR => Self::Medium,
            _ => Self::Low,
        }
    }
}

/// The width of the interval on either side of an estimate, by [`WorkloadMatch`] and [`Resource`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Intervals([[f64; Resource::COUNT]; WorkloadMatch::COUNT]);

impl Default for Intervals {
    fn default() -> Self {
        Self([[NORMAL_WIDTH; Resource::COUNT]; WorkloadMatch::COUNT])
    }
}

impl Intervals {
    /// As [`Self::factor`], for an estimate that follows a probe. No workload has samples of those.
    pub(super) fn factor_after_probe(resource: Resource, log_stddev: f64) -> f64 {
        (PROBED_WIDTHS[resource as usize] * log_stddev).min(MAX_LOG_FACTOR).exp()
    }

    /// Fits the widths to conformal scores. A score is the log of a held-out statement's ratio
    /// error, divided by the `log_stddev` of its estimate.
    pub fn fit(scores: &[(WorkloadMatch, [f64; Resource::COUNT])]) -> Self {
        let width = |workload_match: WorkloadMatch, resource: Resource| {
            let own = scores.iter().filter(|(kind, _)| *kind == workload_match);
            let own: Vec<f64> = own.map(|(_, scores)| scores[resource as usize]).collect();
            let count = own.len() as f64;
            let observed = conformal_quantile(own).unwrap_or(NORMAL_WIDTH);
            let weight = count / (count + PRIOR_STATEMENTS);
            observed.clamp(MIN_OBSERVED_WIDTH, MAX_OBSERVED_WIDTH).powf(weight)
                * NORMAL_WIDTH.powf(1.0 - weight)
        };
        Self(std::array::from_fn(|at| {
            Resource::each(|resource| width(WorkloadMatch::ALL[at], resource))
        }))
    }

    /// Returns the factor between an estimate and either end of its interval.
    pub fn factor(
        &self,
        workload_match: WorkloadMatch,
        resource: Resource,
        log_stddev: f64,
    ) -> f64 {
        let width = self.0[workload_match as usize][resource as usize];
        // Noise in timing is what makes a CPU width greater than the normal one. It does not grow with
        // the doubt about row counts. A narrow width for reads comes from simple statements, and does not
        // hold for a new one that is far more doubtful.
        let further_width = match resource {
            Resource::Cpu => width.min(NORMAL_WIDTH),
            Resource::Reads if workload_match == WorkloadMatch::New => width.max(NORMAL_WIDTH),
            Resource::Reads => width,
        };
        // The two parts of the error are independent, so their variances add up.
        let simple = log_stddev.min(SIMPLE_LOG_STDDEV);
        let further = (log_stddev.powi(2) - simple.powi(2)).sqrt();
        let log_factor = (width * simple).hypot(further_width * further);
        log_factor.min(MAX_LOG_FACTOR).exp()
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.0.as_flattened().iter().all(|width| (0.0..=MAX_STORED_WIDTH).contains(width))
    }
}

/// Returns the score that a new one stays under nine times in ten.
pub(super) fn conformal_quantile(mut scores: Vec<f64>) -> Option<f64> {
    scores.sort_by(f64::total_cmp);
    let count = scores.len() as f64;
    // The extra one is conformal prediction's allowance for a finite sample.
    quantile(&scores, (COVERAGE_SHARE * (count + 1.0) / count).min(1.0))
}
