//! Follows the machine's speed, which on a shared host changes from one minute to the next.
//!
//! Each captured statement gives a [`Vote`]: its CPU time over what the model expects for the rows
//! that it really had. The median of the latest votes is a factor on CPU estimates, and their
//! scatter is the least width of a CPU range.
//!
//! A short statement's time depends mostly on what is in the processor's caches. So short statements
//! have votes of their own, which do not move the estimates of long ones.

use super::Model;
use super::interval::{WorkloadMatch, conformal_quantile};
use crate::plan::PlanTree;
use crate::sample::Sample;
use crate::stats::median;

/// The number of votes that are kept for long statements, and for short ones. Guessed.
const VOTES_PER_CLASS: usize = 16;
pub const CLASSES: usize = 2;
pub const VOTES: usize = CLASSES * VOTES_PER_CLASS;
/// With fewer votes than this, the speed is taken to be the model's. Guessed.
const MIN_VOTES: usize = 6;
/// The model's own speed counts as this many votes. Guessed.
const PRIOR_VOTES: f64 = 2.0;
/// A statement under this is short. Guessed.
const SHORT_CPU_MS: f64 = 0.5;
/// A smaller log factor is noise, and would only keep estimates from repeating. Guessed.
const MIN_LOG_FACTOR: f64 = 0.05;
/// The furthest that the speed is followed, which is a factor of three. Guessed.
const MAX_LOG_FACTOR: f64 = 1.1;
/// The drift without votes, which is a factor of 1.5. Measured, as about what held the later runs of
/// the benchmark's statements on a shared host.
const USUAL_LOG_DRIFT: f64 = 0.42;
/// Votes that scatter more than this show errors of the model, and not drift. Guessed.
const MAX_LOG_DRIFT: f64 = 0.54;

/// One statement's evidence about the machine's speed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Vote {
    pub log_ratio: f64,
    is_short: bool,
    /// The model may be wrong about a statement that it has no history of. So all those of one
    /// shape replace the same vote, and cannot outvote the rest.
    new_shape: Option<usize>,
}

impl Vote {
    /// Returns `None` for a statement whose work the model cannot know.
    pub fn of(model: &Model, sample: &Sample) -> Option<Self> {
        let known = (model.corrections.history.lookup(&PlanTree::of(&sample.plan)))
            .map(|_| model.estimate(&sample.plan))
            .filter(|planned| planned.workload_match == WorkloadMatch::SameStatement);
        let new_shape = known.is_none().then(|| sample.plan.shape_id().0 as usize);
        let expected = known.unwrap_or_else(|| model.estimator().estimate_with_true_rows(sample));
        let log_ratio = (sample.usage().cpu_ms / expected.usage.cpu_ms).ln();
        let is_short = expected.usage.cpu_ms < SHORT_CPU_MS;
        (log_ratio.is_finite() && !expected.has_unknown_work()).then_some(Self {
            log_ratio,
            is_short,
            new_shape,
        })
    }

    /// Returns which of the [`CLASSES`] the vote is in.
    pub fn class(self) -> usize {
        usize::from(self.is_short)
    }

    /// Returns which of the [`VOTES`] this one replaces, given how many of its class came before it.
    pub fn position(self, earlier_votes: usize) -> usize {
        self.class() * VOTES_PER_CLASS + self.new_shape.unwrap_or(earlier_votes) % VOTES_PER_CLASS
    }
}

/// How the machine's CPU times compare with the model's at present.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Speed {
    long: Pace,
    short: Pace,
}

/// The speed for one class of statements.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Pace {
    /// The log of the factor between the machine's CPU times and the model's.
    pub log_factor: f64,
    /// How far that of one run may be from it.
    pub log_drift: f64,
}

impl Speed {
    /// Takes the log ratio of the vote at each position.
    pub fn from_votes(votes: &[Option<f64>; VOTES]) -> Self {
        let (long, short) = votes.split_at(VOTES_PER_CLASS);
        let long = Pace::from_votes(long).unwrap_or_default();
        Self { long, short: Pace::from_votes(short).unwrap_or(long) }
    }

    pub(super) fn for_statement(self, cpu_ms: f64) -> Pace {
        if cpu_ms < SHORT_CPU_MS { self.short } else { self.long }
    }
}

impl Default for Pace {
    fn default() -> Self {
        Self { log_factor: 0.0, log_drift: USUAL_LOG_DRIFT }
    }
}

impl Pace {
    fn from_votes(votes: &[Option<f64>]) -> Option<Self> {
        let votes = || votes.iter().flatten().copied();
        let count = Some(votes().count()).filter(|&count| count >= MIN_VOTES)? as f64;
        let weight = count / (count + PRIOR_VOTES);
        let log_factor = (weight * median(votes())?).clamp(-MAX_LOG_FACTOR, MAX_LOG_FACTOR);
        let log_factor = if log_factor.abs() > MIN_LOG_FACTOR { log_factor } else { 0.0 };
        let scatter = conformal_quantile(votes().map(|vote| (vote - log_factor).abs()).collect())?;
        let log_drift = weight * scatter.min(MAX_LOG_DRIFT) + (1.0 - weight) * USUAL_LOG_DRIFT;
        Some(Self { log_factor, log_drift })
    }
}
