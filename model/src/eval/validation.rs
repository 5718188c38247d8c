//! The measures by which automatic training decides whether a new model goes live, and whether the
//! active one has drifted. Callers pass samples that the models were not trained on.

use std::collections::BTreeMap;

use super::coverage;
use crate::error::Result;
use crate::estimate::Model;
use crate::monitor::Monitor;
use crate::sample::metrics::ratio_error;
use crate::sample::{Resource, Sample};
use crate::stats::ratio;

/// Prediction intervals are made to cover nine statements in ten. A model whose intervals cover
/// less than this share has drifted. Guessed.
const DRIFTED_COVERAGE_SHARE: f64 = 0.6;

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
    let (estimates, actuals): (Vec<_>, Vec<_>) =
        samples.iter().map(|sample| (model.estimate(&sample.plan), sample.usage())).unzip();
    Resource::ALL
        .iter()
        .any(|&resource| coverage(resource, &estimates, &actuals) < DRIFTED_COVERAGE_SHARE)
}
