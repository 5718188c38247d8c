//! Follows the machine's speed, which on a shared host changes from one minute to the next.
//!
//! Each captured statement gives a [`Vote`]: its CPU time over what the model expects for the rows
//! that it really had. The median of the latest votes is a factor on every CPU estimate.

use super::Model;
use super::interval::WorkloadMatch;
use crate::flow::RowCounts;
use crate::sample::{Measurement, Sample};
use crate::stats::median;

/// The number of votes that are kept. Guessed.
pub const VOTES: usize = 16;
/// With fewer votes than this, the speed is taken to be the model's. Guessed.
const MIN_VOTES: usize = 4;
/// A shorter statement has no vote, as its time depends mostly on what is in the caches. Guessed.
const MIN_VOTING_CPU_MS: f64 = 0.5;
/// A smaller log factor is noise, and would only keep estimates from repeating. Guessed.
const MIN_LOG_FACTOR: f64 = 0.05;
/// The furthest that the speed is followed, which is a factor of three. Guessed.
const MAX_LOG_FACTOR: f64 = 1.1;

/// One statement's evidence about the machine's speed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Vote {
    pub log_ratio: f64,
    /// The model may be wrong about a statement that it has no history of. So all those of one
    /// shape replace the vote at one position, and cannot outvote the rest.
    position: Option<usize>,
}

impl Vote {
    pub fn is_long_enough(measurements: &[Measurement]) -> bool {
        measurements.iter().map(|own| own.usage.cpu_ms).sum::<f64>() >= MIN_VOTING_CPU_MS
    }

    pub fn of(model: &Model, sample: &Sample) -> Option<Self> {
        if !Self::is_long_enough(&sample.measurements) {
            return None;
        }
        let actual = sample.usage().cpu_ms;
        let planned = model.estimate(&sample.plan);
        let (expected, position) = if planned.workload_match == WorkloadMatch::SameStatement {
            (planned, None)
        } else {
            let position = sample.plan.shape_id().0 as usize % VOTES;
            (model.estimator().estimate_sample(sample, RowCounts::Actual), Some(position))
        };
        let is_usable = expected.usage.cpu_ms >= MIN_VOTING_CPU_MS && !expected.has_unknown_work();
        is_usable.then(|| Self { log_ratio: (actual / expected.usage.cpu_ms).ln(), position })
    }

    /// Returns the position of the vote that this one replaces, given how many came before it.
    pub fn position(self, earlier_votes: usize) -> usize {
        self.position.unwrap_or(earlier_votes % VOTES)
    }
}

/// The log of the factor between the machine's CPU time now and the model's.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Speed(pub(super) f64);

impl Speed {
    pub fn from_votes(log_ratios: impl IntoIterator<Item = f64>) -> Self {
        let votes: Vec<f64> = log_ratios.into_iter().collect();
        let typical =
            median(votes.iter().copied().chain([0.0])).filter(|_| votes.len() >= MIN_VOTES);
        let typical = typical.filter(|typical| typical.abs() > MIN_LOG_FACTOR);
        Self(typical.map_or(0.0, |typical| typical.clamp(-MAX_LOG_FACTOR, MAX_LOG_FACTOR)))
    }
}
