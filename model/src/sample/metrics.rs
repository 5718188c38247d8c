//! The paper's error measures (section 7.1).

use serde::{Deserialize, Serialize};

use super::Resource;
use crate::stats::quantile;

/// Returns the larger of estimate over actual and actual over estimate.
pub fn ratio_error(resource: Resource, estimate: f64, actual: f64) -> f64 {
    let ratio = (estimate + resource.floor()) / (actual + resource.floor());
    ratio.max(1.0 / ratio)
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scores {
    pub queries: usize,
    /// The mean of the absolute error divided by the estimate.
    pub l1_error: f64,
    pub within_1_5: f64,
    pub within_2: f64,
    pub median_ratio: f64,
    pub p90_ratio: f64,
}

impl Scores {
    /// Scores pairs of an estimate and an actual value. Returns `None` if there are no pairs.
    pub fn of(resource: Resource, pairs: impl IntoIterator<Item = (f64, f64)>) -> Option<Self> {
        let mut l1_sum = 0.0;
        let mut ratios: Vec<f64> = (pairs.into_iter())
            .map(|(estimate, actual)| {
                l1_sum += (estimate - actual).abs() / (estimate + resource.floor());
                ratio_error(resource, estimate, actual)
            })
            .collect();
        ratios.sort_by(f64::total_cmp);
        let count = ratios.len() as f64;
        let within = |limit: f64| ratios.partition_point(|&ratio| ratio <= limit) as f64 / count;
        Some(Self {
            queries: ratios.len(),
            median_ratio: quantile(&ratios, 0.5)?,
            p90_ratio: quantile(&ratios, 0.9)?,
            l1_error: l1_sum / count,
            within_1_5: within(1.5),
            within_2: within(2.0),
        })
    }
}
