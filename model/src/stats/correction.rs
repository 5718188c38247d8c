//! What samples have shown about one quantity of one kind of node, all in natural logarithms.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

const KEPT: usize = 100;
const SLOPES: [f64; 5] = [1.0, 0.75, 0.5, 0.25, 0.0];
const SLOPE_STIFFNESS: f64 = 1.5;

/// One comparison of a quantity with what was expected of it.
#[derive(Clone, Copy)]
pub struct Observation {
    pub expected: f64,
    pub actual: f64,
    /// The rows of the largest table involved.
    pub size: f64,
}

/// A belief about a quantity.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LogEstimate {
    pub value: f64,
    pub variance: f64,
}

/// The latest observations, and the sizes that all of them were made at.
pub struct Tally {
    pairs: VecDeque<[f32; 2]>,
    size: [f32; 2],
}

impl Default for Tally {
    fn default() -> Self {
        Self { pairs: VecDeque::new(), size: [f32::MAX, f32::MIN] }
    }
}

impl Tally {
    pub fn add(&mut self, Observation { expected, actual, size }: Observation) {
        if self.pairs.len() == KEPT {
            self.pairs.pop_front();
        }
        self.pairs.push_back([expected as f32, actual as f32]);
        self.size = widen(self.size, size as f32);
    }

    /// `spread` is how much such observations differ, as far as one can tell from none. The line
    /// has the least absolute error, as the odd empty result would throw a mean far off.
    pub fn fit(&self, spread: f64) -> Correction {
        let count = self.pairs.len() as f64;
        let pairs = || self.pairs.iter().map(|pair| pair.map(f64::from));
        let centre = pairs().map(|[expected, _]| expected).sum::<f64>() / count;
        let line = |slope: f64| {
            let mut levels: Vec<f64> =
                pairs().map(|[expected, actual]| actual - slope * (expected - centre)).collect();
            levels.sort_by(f64::total_cmp);
            let level = f64::midpoint(levels[(levels.len() - 1) / 2], levels[levels.len() / 2]);
            let error: f64 = levels.iter().map(|other| (other - level).abs()).sum();
            // The slope leaves 1 only where the expectation is mostly noise, as it is for LIKE.
            (
                (error + spread) * (1.0 + SLOPE_STIFFNESS * (1.0 - slope) / count.sqrt()),
                error,
                level,
                slope,
            )
        };
        let [first, others @ ..] = SLOPES.map(line);
        let (_, error, level, slope) =
            others.into_iter().fold(first, |best, line| if line.0 < best.0 { line } else { best });
        // The variance of a normal distribution with that mean absolute error.
        let scatter = std::f64::consts::FRAC_PI_2 * (error / count).powi(2);
        Correction {
            count: count as f32,
            means: [centre as f32, level as f32],
            slope: slope as f32,
            variance: (scatter + spread * spread / count) as f32,
            expected: self
                .pairs
                .iter()
                .fold([f32::MAX, f32::MIN], |range, pair| widen(range, pair[0])),
            size: self.size,
        }
    }
}

fn widen([low, high]: [f32; 2], value: f32) -> [f32; 2] {
    [low.min(value), high.max(value)]
}

/// A line from the expected to the actual value, and where it was seen to hold.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Correction {
    count: f32,
    means: [f32; 2],
    slope: f32,
    variance: f32,
    expected: [f32; 2],
    size: [f32; 2],
}

impl Correction {
    /// Moves `belief` towards what the lesson says of `expected`, as far as the evidence carries.
    pub fn update(&self, belief: LogEstimate, expected: f64, size: f64) -> LogEstimate {
        let [expected_mean, actual_mean] = self.means.map(f64::from);
        let value = actual_mean + f64::from(self.slope) * (expected - expected_mean);
        let (variance, count) = (f64::from(self.variance), f64::from(self.count));
        // Errors have long tails: a large, consistent one is believed whatever was assumed.
        let doubt = belief.variance.max((value - belief.value).powi(2));
        // What does most harm is to hold the estimate down for a table that has since grown.
        let patience = if value < expected && size > f64::from(self.size[1]) { 1.3 } else { 2.2 };
        let relevance = fade(self.size, size, patience) * fade(self.expected, expected, 1.5);
        let weight = relevance * doubt / (doubt + variance / count).max(1e-12);
        LogEstimate {
            value: belief.value + weight * (value - belief.value),
            variance: (1.0 - relevance) * belief.variance
                + relevance
                    * (variance * (1.0 + 1.0 / count) * count + belief.variance.min(variance))
                    / (count + 1.0),
        }
    }

    pub fn is_valid(&self) -> bool {
        let values = [self.means, self.expected, self.size, [self.slope, self.variance]];
        values.as_flattened().iter().all(|value| value.abs() <= 1e6)
            && self.variance >= 0.0
            && (0.5..1e6).contains(&self.count)
    }
}

/// From 1 around the range that was seen to 0 far outside, and a half at `reach`. A lesson that held over a wide
/// range is not an accident of one state of the data, and reaches further.
fn fade([low, high]: [f32; 2], value: f64, reach: f64) -> f64 {
    let (low, high) = (f64::from(low), f64::from(high));
    let outside = (low - value).max(value - high).max(0.0);
    (1.5 - outside / (reach + 1.5 * (high - low).max(0.0))).clamp(0.0, 1.0)
}
