//! A fitted correction: a line from the expected value of a quantity to its actual value.
//!
//! Training collects [`Observations`] under a key and fits a [`Correction`] to them. Estimation
//! starts from a prior [`LogEstimate`] and lets each correction that matches update it. Row counts
//! and resource usage are both corrected in this way. Every value here is a natural logarithm.

use std::collections::VecDeque;
use std::f64::consts::FRAC_PI_2;

use serde::{Deserialize, Serialize};

/// A correction is fitted to at most this many of the latest observations. Guessed.
const MAX_OBSERVATIONS: usize = 100;
/// The slopes to try, from 1 (the expected value is off by a constant factor) to 0 (it says
/// nothing about the actual value). Guessed.
const SLOPES: [f64; 5] = [1.0, 0.75, 0.5, 0.25, 0.0];
/// How strongly the fit prefers a slope of 1 when there are few observations. Guessed.
const SLOPE_PENALTY: f64 = 1.5;

// A correction loses weight outside the range that it was fitted on. A "reach" is the distance
// from that range, in log units, at which half of the weight is left.

/// The reach for the expected value, which is a factor of 4.5. Guessed.
const EXPECTED_LOG_REACH: f64 = 1.5;
/// The reach for the table's rows, which is a factor of 9. Guessed.
const TABLE_LOG_REACH: f64 = 2.2;
/// The reach for a correction that lowers the estimate for a table that has grown, which is a
/// factor of 3.7. It is shorter because that underestimate does the most harm. Guessed.
const GROWN_TABLE_LOG_REACH: f64 = 1.3;
/// The width of the fitted range, times this factor, is added to the reach. A correction that
/// held over a wide range does not depend on one state of the data. Guessed.
const RANGE_WIDTH_REACH_FACTOR: f64 = 1.5;
/// A correction has its full weight up to half a reach, and then falls linearly to zero at this
/// many. Derived from the definition of a reach: the weight is a half after one.
const ZERO_WEIGHT_REACHES: f64 = 1.5;

/// The variance before a correction counts as this many of its observations. Measured, as about what
/// gives the best ranges for new queries after 200 others.
const PRIOR_OBSERVATIONS: f64 = 2.0;

/// A step is put down to chance up to the root of this many squared standard errors. Measured, as about the
/// best on new queries after 200 others.
const CHANCE_SQUARED_ERRORS: f64 = 3.0;

/// Keeps a sum of variances above zero when it is a divisor. Guessed.
const MIN_VARIANCE: f64 = 1e-12;
/// A stored correction with a larger number in it is corrupt. Guessed.
const MAX_STORED_VALUE: f32 = 1e6;
/// A stored correction with a smaller count is corrupt. Derived from the fit, which has at least
/// one observation.
const MIN_STORED_COUNT: f32 = 0.5;

/// The expected and the actual value of a quantity in one sample.
#[derive(Clone, Copy)]
pub struct Observation {
    pub expected: f64,
    pub actual: f64,
    /// The log of the rows of the largest table that the quantity depends on.
    pub log_table_rows: f64,
}

/// The mean and the variance of the log of a quantity.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LogEstimate {
    pub mean: f64,
    pub variance: f64,
}

/// The observations under one key.
#[derive(Default)]
pub struct Observations {
    /// The latest pairs of an expected and an actual value, oldest first.
    pairs: VecDeque<[f32; 2]>,
    /// Covers every observation, including those that have left `pairs`.
    log_table_rows: Range,
}

/// The line for one candidate slope.
struct Line {
    slope: f64,
    /// The line's value at the mean of the expected values.
    intercept: f64,
    absolute_error: f64,
    penalized_error: f64,
}

impl Observations {
    pub fn add(&mut self, Observation { expected, actual, log_table_rows }: Observation) {
        if self.pairs.len() == MAX_OBSERVATIONS {
            self.pairs.pop_front();
        }
        self.pairs.push_back([expected as f32, actual as f32]);
        self.log_table_rows = self.log_table_rows.including(log_table_rows as f32);
    }

    /// Fits the line with the least absolute error, because one empty result would throw a
    /// least-squares line far off. `prior_stddev` is the scatter to assume while there are few
    /// observations. There must be at least one.
    pub fn fit(&self, prior_stddev: f64) -> Correction {
        let count = self.pairs.len() as f64;
        let pairs = || self.pairs.iter().map(|pair| pair.map(f64::from));
        let expected_mean = pairs().map(|[expected, _]| expected).sum::<f64>() / count;
        let line = |slope: f64| {
            let mut intercepts: Vec<f64> = pairs()
                .map(|[expected, actual]| actual - slope * (expected - expected_mean))
                .collect();
            intercepts.sort_by(f64::total_cmp);
            let len = intercepts.len();
            let intercept = f64::midpoint(intercepts[(len - 1) / 2], intercepts[len / 2]);
            let absolute_error: f64 = intercepts.iter().map(|own| (own - intercept).abs()).sum();
            // A slope under 1 should win only if the expected value is mostly noise, as for LIKE.
            let penalty = 1.0 + SLOPE_PENALTY * (1.0 - slope) / count.sqrt();
            let penalized_error = (absolute_error + prior_stddev) * penalty;
            Line { slope, intercept, absolute_error, penalized_error }
        };
        let [first, others @ ..] = SLOPES.map(line);
        let best = others.into_iter().fold(first, |best, line| {
            if line.penalized_error < best.penalized_error { line } else { best }
        });
        // This is the variance of a normal distribution with the same mean absolute error.
        let residual_variance = FRAC_PI_2 * (best.absolute_error / count).powi(2);
        Correction {
            count: count as f32,
            expected_mean: expected_mean as f32,
            intercept: best.intercept as f32,
            slope: best.slope as f32,
            variance: (residual_variance + prior_stddev * prior_stddev / count) as f32,
            expected: self
                .pairs
                .iter()
                .map(|pair| pair[0])
                .fold(Range::default(), Range::including),
            log_table_rows: self.log_table_rows,
        }
    }
}

/// A line from the expected to the actual value, and the ranges that it was fitted on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Correction {
    /// The number of observations.
    count: f32,
    expected_mean: f32,
    /// The line's value at `expected_mean`.
    intercept: f32,
    slope: f32,
    /// The variance of one observation around the line.
    variance: f32,
    expected: Range,
    log_table_rows: Range,
}

impl Correction {
    /// Moves `prior` towards the line's value at `expected`. The step is larger when there are
    /// many observations that agree, and smaller outside the ranges that they cover.
    ///
    /// The fit has assumed a scatter, which for a few observations is most of its variance. Given that
    /// as `assumed_stddev`, the variance grows only as far as the observations themselves disagree.
    pub fn update(
        &self,
        prior: LogEstimate,
        expected: f64,
        log_table_rows: f64,
        assumed_stddev: Option<f64>,
    ) -> LogEstimate {
        let fitted = f64::from(self.intercept)
            + f64::from(self.slope) * (expected - f64::from(self.expected_mean));
        let (variance, count) = (f64::from(self.variance), f64::from(self.count));
        // Errors have long tails, so a large and consistent one overrides even a narrow prior.
        let prior_variance = prior.variance.max((fitted - prior.mean).powi(2));
        let has_grown = log_table_rows > f64::from(self.log_table_rows.high);
        let table_reach =
            if fitted < expected && has_grown { GROWN_TABLE_LOG_REACH } else { TABLE_LOG_REACH };
        let relevance = self.log_table_rows.weight_at(log_table_rows, table_reach)
            * self.expected.weight_at(expected, EXPECTED_LOG_REACH);
        let weight =
            relevance * prior_variance / (prior_variance + variance / count).max(MIN_VARIANCE);
        // This is the variance of a new observation around the line, with the prior counted as one more.
        let around_line = (variance * (count + 1.0) + prior.variance.min(variance)) / (count + 1.0);
        let observed = assumed_stddev.map_or(f64::INFINITY, |assumed| {
            let squares =
                (variance * count - assumed * assumed).max(0.0) + (fitted - prior.mean).powi(2);
            (PRIOR_OBSERVATIONS * prior.variance + squares) / (PRIOR_OBSERVATIONS + count)
        });
        LogEstimate {
            mean: prior.mean + weight * (fitted - prior.mean),
            variance: (1.0 - relevance) * prior.variance + relevance * around_line.min(observed),
        }
    }

    /// Returns the part of a step that chance does not explain. It is for a key that unlike
    /// nodes share, whose observations scatter widely around a mean that is most often zero. This is the
    /// positive-part James-Stein estimator.
    pub fn significant_step(&self, step: f64) -> f64 {
        let squared_error = f64::from(self.variance / self.count);
        step * (1.0 - CHANCE_SQUARED_ERRORS * squared_error / (step * step).max(MIN_VARIANCE))
            .max(0.0)
    }

    /// Returns the number of observations.
    pub fn count(&self) -> f64 {
        f64::from(self.count)
    }

    /// Returns whether a decoded correction is safe to compute with.
    pub fn is_valid(&self) -> bool {
        let Self { count, expected_mean, intercept, slope, variance, expected, log_table_rows } =
            *self;
        let ends = [expected.low, expected.high, log_table_rows.low, log_table_rows.high];
        let mut values = [expected_mean, intercept, slope, variance].into_iter().chain(ends);
        values.all(|value| value.abs() <= MAX_STORED_VALUE)
            && variance >= 0.0
            && (MIN_STORED_COUNT..MAX_STORED_VALUE).contains(&count)
    }
}

/// The smallest and the largest value that was observed. The default is the empty range.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Range {
    low: f32,
    high: f32,
}

impl Default for Range {
    fn default() -> Self {
        Self { low: f32::MAX, high: f32::MIN }
    }
}

impl Range {
    fn including(self, value: f32) -> Self {
        Self { low: self.low.min(value), high: self.high.max(value) }
    }

    /// Returns 1 for a value in or near the range, a half at `reach` from it, and 0 far outside.
    fn weight_at(self, value: f64, reach: f64) -> f64 {
        let (low, high) = (f64::from(self.low), f64::from(self.high));
        let distance = (low - value).max(value - high).max(0.0);
        let reach = reach + RANGE_WIDTH_REACH_FACTOR * (high - low).max(0.0);
        (ZERO_WEIGHT_REACHES - distance / reach).clamp(0.0, 1.0)
    }
}
