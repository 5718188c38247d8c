//! Ranges that hold the truth nine times in ten, by split conformal prediction.
//!
//! An estimate comes with a spread, which says how risky its plan is. Statements that the model
//! did not train on then show how many spreads it takes to cover nine in ten of them.

use serde::{Deserialize, Serialize};

use crate::sample::Resource;
use crate::stats::quantile;
use crate::util::named_enum;

const COVERAGE: f64 = 0.9;
/// Nine in ten normal errors lie within this many standard deviations.
const NORMAL_WIDTH: f64 = 1.645;
/// Held-out statements weigh as much as the normal width does when there are this many.
const PRIOR_STATEMENTS: f64 = 20.0;

named_enum! {
    /// How much the model has seen of a statement. Each kind has errors of its own.
    pub enum Familiarity {
        New = "new",
        SameShape = "same shape",
        SameStatement = "same statement",
    }
}

named_enum! {
    pub enum Confidence {
        Low = "low",
        Medium = "medium",
        High = "high",
    }
}

impl Confidence {
    /// From the factor between an estimate and either end of its range.
    pub fn of(range_factor: f64) -> Self {
        match range_factor {
            ..1.7 => Self::High,
            ..3.0 => Self::Medium,
            _ => Self::Low,
        }
    }
}

/// The width of a range in spreads, by familiarity and resource.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Intervals([[f64; Resource::COUNT]; Familiarity::COUNT]);

impl Default for Intervals {
    fn default() -> Self {
        Self([[NORMAL_WIDTH; Resource::COUNT]; Familiarity::COUNT])
    }
}

impl Intervals {
    /// Each score is the logarithm of a held-out statement's ratio error, over its spread.
    pub fn fit(scores: &[(Familiarity, [f64; Resource::COUNT])]) -> Self {
        let width = |familiarity: Familiarity, resource: Resource| {
            let own = scores.iter().filter(|(kind, _)| *kind == familiarity);
            let mut own: Vec<f64> = own.map(|(_, scores)| scores[resource as usize]).collect();
            own.sort_by(f64::total_cmp);
            let count = own.len() as f64;
            let seen =
                quantile(&own, (COVERAGE * (count + 1.0) / count).min(1.0)).unwrap_or(NORMAL_WIDTH);
            let weight = count / (count + PRIOR_STATEMENTS);
            seen.clamp(0.2, 20.0).powf(weight) * NORMAL_WIDTH.powf(1.0 - weight)
        };
        Self(std::array::from_fn(|at| {
            Resource::each(|resource| width(Familiarity::ALL[at], resource))
        }))
    }

    /// The factor between an estimate and either end of its range.
    pub fn factor(&self, familiarity: Familiarity, resource: Resource, log_stddev: f64) -> f64 {
        (self.0[familiarity as usize][resource as usize] * log_stddev).min(20.0).exp()
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.0.as_flattened().iter().all(|width| (0.0..=100.0).contains(width))
    }
}
