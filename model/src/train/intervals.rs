//! Computes the nonconformity scores from which split conformal prediction sets the width of
//! prediction intervals.

use std::collections::{HashMap, HashSet};

use crate::correction::{Corrections, History};
use crate::estimate::interval::WorkloadMatch;
use crate::estimate::{Estimate, Model, RERUN_VARIANCE};
use crate::sample::metrics::ratio_error;
use crate::sample::{Origin, Resource, Sample, Usage};
use crate::stats::median;
use crate::util::Digest;

/// The kind of an estimate, and its log ratio error for each resource in standard deviations.
type Score = (WorkloadMatch, [f64; Resource::COUNT]);

/// Returns the scores of one sample of the test set, for which `estimate` was made.
///
/// The first sample of each known plan shape is scored a second time without corrections, so that it
/// also stands for a new statement. `shapes` has those that were. Calibration's samples give no
/// scores, because their tables are too regular to show the errors on a real database.
pub fn test_scores(
    model: &Model,
    estimate: &Estimate,
    sample: &Sample,
    shapes: &mut HashSet<Digest>,
) -> Vec<Score> {
    if sample.origin != Origin::Workload {
        return Vec::new();
    }
    let mut scores = vec![score(estimate, sample)];
    if estimate.workload_match != WorkloadMatch::New && shapes.insert(sample.plan.shape_id()) {
        let uncorrected = model.estimator_with(&Corrections::default()).estimate(&sample.plan);
        scores.push(score(&uncorrected, sample));
    }
    scores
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
pub fn rerun_scores(samples: &[&Sample]) -> Vec<Score> {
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
