//! The measures by which automatic training decides whether a new model goes live, and whether the
//! active one has drifted or has more to learn.
//! Callers pass samples that the models were not trained on.

use std::collections::BTreeMap;

use super::coverage;
use crate::error::Result;
use crate::estimate::interval::WorkloadMatch;
use crate::estimate::{Estimate, Model};
use crate::monitor::Monitor;
use crate::sample::metrics::ratio_error;
use crate::sample::{Resource, Sample, Usage};
use crate::sampling::is_misestimated;
use crate::stats::ratio;

/// Prediction intervals are made to cover nine statements in ten. A model whose intervals cover
/// less than this share has drifted. Guessed.
const DRIFTED_COVERAGE_SHARE: f64 = 0.6;
/// An interval that was stretched over an assumption holds nearly anything, and training would
/// narrow it. So it counts only as far as this factor from the estimate. Guessed.
const MAX_STRETCH_FACTOR: f64 = 3.0;

/// One bad estimate of a statement this heavy is worth training for. Of lighter ones, it takes this
/// share. Both are guessed.
const HEAVY_CPU_MS: f64 = 10.0;
const MAX_MISSED_SHARE: f64 = 0.1;

/// Returns the geometric mean of the ratio errors of both resources. Every plan shape counts the
/// same, so that one frequent statement does not decide alone.
pub fn mean_ratio_error(
    model: &Model,
    samples: &[&Sample],
    monitor: &mut dyn Monitor,
) -> Result<f64> {
    let mut shapes: BTreeMap<_, (f64, f64)> = BTreeMap::new();
    for sample in samples {
        monitor.checkpoint()?;
        let (estimate, actual) = (model.estimate(&sample.plan).usage, sample.usage());
        let (sum, count) = shapes.entry(sample.plan.shape_id()).or_default();
        for &resource in Resource::ALL {
            *sum += ratio_error(resource, estimate[resource], actual[resource]).ln();
            *count += 1.0;
        }
    }
    let means = shapes.values().map(|(sum, count)| sum / count);
    Ok(ratio(means.sum(), shapes.len() as f64).exp())
}

/// Returns whether the samples lie outside the model's prediction intervals far more often than
/// they should, for either resource.
pub fn has_drifted(model: &Model, samples: &[&Sample]) -> bool {
    let estimate = |sample: &Sample| {
        let mut estimate = model.estimate(&sample.plan);
        if estimate.extremes.is_some() {
            let Estimate { usage, low, high, .. } = estimate;
            estimate.low = Usage::from_fn(|r| low[r].max(usage[r] / MAX_STRETCH_FACTOR));
            estimate.high =
                Usage::from_fn(|r| high[r].min((usage[r] + r.floor()) * MAX_STRETCH_FACTOR));
        }
        estimate
    };
    let (estimates, actuals): (Vec<_>, Vec<_>) =
        samples.iter().map(|sample| (estimate(sample), sample.usage())).unzip();
    Resource::ALL
        .iter()
        .any(|&resource| coverage(resource, &estimates, &actuals) < DRIFTED_COVERAGE_SHARE)
}

/// Returns whether training could learn from some new samples: the `newest`, and the `heaviest`.
///
/// CPU times just outside their intervals are no news, because estimates follow the machine's speed.
pub fn has_news(model: &Model, newest: &[Sample], heaviest: &[Sample]) -> bool {
    let all = || newest.iter().chain(heaviest);
    let estimates: Vec<Estimate> = all().map(|sample| model.estimate(&sample.plan)).collect();
    let actuals: Vec<Usage> = all().map(Sample::usage).collect();
    let is_miss = |at: usize| is_misestimated(estimates[at].usage, actuals[at]);
    let is_enough = |at: usize| {
        estimates[at].workload_match == WorkloadMatch::New
            || (is_miss(at) && actuals[at].cpu_ms >= HEAVY_CPU_MS)
    };
    let count = newest.len();
    (0..actuals.len()).any(is_enough)
        || (0..count).filter(|&at| is_miss(at)).count() as f64 > MAX_MISSED_SHARE * count as f64
        || coverage(Resource::Reads, &estimates[..count], &actuals[..count])
            < DRIFTED_COVERAGE_SHARE
}
