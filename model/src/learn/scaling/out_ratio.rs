//! Chooses among an operator's combined models at estimation time, by out ratio (paper, section
//! 6.3).
//!
//! A feature's out ratio is how far its value lies outside the range that a model was trained on.
//! Models that scale by different features see different values, so one of them may still be in
//! range where the default model is not.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::learn::features::Feature;
use crate::stats::bounded;

/// The values of one feature that a model was trained on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct FeatureRange {
    pub feature: Feature,
    low: f32,
    high: f32,
}

impl FeatureRange {
    /// Returns a range that holds no value yet. Features are never negative.
    pub fn empty(feature: Feature) -> Self {
        Self { feature, low: f32::MAX, high: 0.0 }
    }

    /// Widens the range to hold `value`.
    pub fn include(&mut self, value: f32) {
        (self.low, self.high) = (self.low.min(value), self.high.max(value));
    }

    pub fn is_finite(&self) -> bool {
        self.low.is_finite() && self.high.is_finite()
    }

    /// Returns how far `value` lies outside the range, in widths of the range. A range of one value
    /// counts as wide as that value, and at least 1.
    ///
    /// This takes the larger of the distances below and above. The paper prints `min`, which would
    /// always give zero.
    pub fn out_ratio(self, value: f32) -> f64 {
        if (self.low..=self.high).contains(&value) {
            return 0.0;
        }
        let outside = (self.low - value).max(value - self.high).max(0.0);
        let width = if self.high > self.low { self.high - self.low } else { self.high.max(1.0) };
        bounded(f64::from(outside) / f64::from(width))
    }
}

/// How far one model has to extrapolate for one plan node.
#[derive(Clone, Debug, PartialEq)]
pub struct Extrapolation {
    /// The out ratios above zero, largest first.
    pub out_ratios: Vec<f64>,
    /// How many features the model scales by.
    pub parameters: usize,
}

impl Extrapolation {
    pub fn max_out_ratio(&self) -> f64 {
        self.out_ratios.first().copied().unwrap_or(0.0)
    }

    /// Orders by the largest out ratio, then by fewer scaling features, then by the other ratios.
    fn compare(&self, other: &Self) -> Ordering {
        (self.max_out_ratio().total_cmp(&other.max_out_ratio()))
            .then(self.parameters.cmp(&other.parameters))
            // Missing ratios are zeros, so the shorter of two equal lists wins.
            .then_with(|| self.out_ratios.partial_cmp(&other.out_ratios).unwrap_or(Ordering::Equal))
    }
}

/// Returns the model that extrapolates least, or `None` if there are no models.
///
/// The first of `models` is the default model. The others are not evaluated while the node lies
/// inside its training ranges.
pub fn select_by_out_ratio<T>(
    models: impl IntoIterator<Item = (T, Extrapolation)>,
) -> Option<(T, Extrapolation)> {
    let mut models = models.into_iter();
    let default = models.next()?;
    if default.1.out_ratios.is_empty() {
        return Some(default);
    }
    std::iter::once(default).chain(models).min_by(|a, b| a.1.compare(&b.1))
}
