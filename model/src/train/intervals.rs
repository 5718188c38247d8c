//! Computes the nonconformity scores from which split conformal prediction sets the width of
//! prediction intervals.

use std::collections::{HashMap, HashSet};

use super::corrections;
use super::split::{BUCKETS, bucket};
use crate::correction::{Corrections, History};
use crate::error::Result;
use crate::estimate::interval::{Intervals, WorkloadMatch};
use crate::estimate::{Estimate, Model, RERUN_VARIANCE};
use crate::monitor::Monitor;
use crate::sample::metrics::ratio_error;
use crate::sample::{Origin, Resource, Sample, Usage};
use crate::stats::median;
use crate::util::Digest;

/// No more buckets are held out once there are this many scores. Guessed.
const ENOUGH_SCORES: usize = 300;
/// Only the test set is held out of a workload with more samples, as each bucket takes a fit of all
/// corrections. Guessed.
const MAX_CROSS_FITTED_SAMPLES: usize = 2000;

/// The kind of an estimate, and its log ratio error for each resource in standard deviations.
type Score = (WorkloadMatch, [f64; Resource::COUNT]);

/// The scores of the statements that have been held out so far.
#[derive(Default)]
pub struct Scores {
    scores: Vec<Score>,
    /// The known plan shapes that have also stood for a new one.
    shapes: HashSet<Digest>,
}

impl Scores {
    /// Scores `held_out` under corrections that are fitted to `others`, and returns the estimates.
    pub fn add_held_out(
        &mut self,
        model: &Model,
        others: &[&Sample],
        held_out: &[&Sample],
        monitor: &mut dyn Monitor,
    ) -> Result<Vec<Usage>> {
        let corrections = corrections(model, others, monitor)?;
        let estimate = |sample: &&Sample| {
            monitor.checkpoint()?;
            let estimate = model.estimator_with(&corrections).estimate(&sample.plan);
            self.add(model, &estimate, sample);
            Ok(estimate.usage)
        };
        held_out.iter().map(estimate).collect()
    }

    /// Holds out one more bucket after another from the corrections, while the workload is small.
    /// The worst tenth of a few dozen scores would be mostly chance.
    pub fn add_other_buckets(
        &mut self,
        model: &Model,
        samples: &[&Sample],
        seed: u64,
        monitor: &mut dyn Monitor,
    ) -> Result<()> {
        let workload = samples.iter().filter(|sample| sample.origin == Origin::Workload);
        if workload.clone().count() > MAX_CROSS_FITTED_SAMPLES {
            return Ok(());
        }
        for own in 1..BUCKETS {
            let (held_out, others): (Vec<&Sample>, Vec<&Sample>) =
                workload.clone().partition(|sample| bucket(sample, seed) == own);
            if !held_out.is_empty() && self.scores.len() < ENOUGH_SCORES {
                self.add_held_out(model, &others, &held_out, monitor)?;
            }
        }
        Ok(())
    }

    /// The first sample of each known plan shape is scored a second time without corrections, so
    /// that it also stands for a new statement. Calibration's samples give no scores, because their
    /// tables are too regular to show the errors on a real database.
    fn add(&mut self, model: &Model, estimate: &Estimate, sample: &Sample) {
        if sample.origin != Origin::Workload {
            return;
        }
        self.scores.push(score(estimate, sample));
        if estimate.workload_match != WorkloadMatch::New
            && self.shapes.insert(sample.plan.shape_id())
        {
            let uncorrected = model.estimator_with(&Corrections::default()).estimate(&sample.plan);
            self.scores.push(score(&uncorrected, sample));
        }
    }

    pub fn add_reruns(&mut self, samples: &[&Sample]) {
        self.scores.extend(rerun_scores(samples));
    }

    pub fn fit(&self) -> Intervals {
        Intervals::fit(&self.scores)
    }
}

fn score(estimate: &Estimate, sample: &Sample) -> Score {
    let actual = sample.usage();
    let score = |r| {
        // An interval that was stretched over an assumption covers such a sample at any width, so
        // the sample must not widen the others.
        if estimate.extremes.is_some_and(|[least, most]| (least[r]..=most[r]).contains(&actual[r]))
        {
            0.0
        } else {
            ratio_error(r, estimate.usage[r], actual[r]).ln() / estimate.log_stddev[r]
        }
    };
    (estimate.workload_match, Resource::each(score))
}

/// Scores the latest run of each repeated statement against the median of the runs before it.
fn rerun_scores(samples: &[&Sample]) -> Vec<Score> {
    let mut runs: HashMap<_, Vec<Usage>> = HashMap::new();
    for sample in samples.iter().filter(|sample| sample.origin == Origin::Workload) {
        runs.entry(History::rerun_id(&sample.plan)).or_default().push(sample.usage());
    }
    let score = |runs: &Vec<Usage>| {
        let (latest, earlier) = runs.split_last().filter(|(_, earlier)| !earlier.is_empty())?;
        let score = |r: Resource| {
            let usual = median(earlier.iter().map(|run| run[r])).unwrap_or_default();
            ratio_error(r, usual, latest[r]).ln() / RERUN_VARIANCE[r as usize].sqrt()
        };
        Some((WorkloadMatch::SameStatement, Resource::each(score)))
    };
    runs.values().filter_map(score).collect()
}
