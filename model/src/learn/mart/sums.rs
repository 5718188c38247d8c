//! Sums of gradients, weights and rows, in two floats that one vector instruction adds.
//!
//! The row count is kept in the lowest bits of the weight. Each row's weight is rounded so that
//! those bits are zero, and then gets a one in the lowest. The bits are placed so that any sum of
//! weights is exact, which also holds for the difference between a set and its subset.

use std::ops::{AddAssign, Sub};

/// The total weight is at most two to this power, in units of the lowest bit. Derived from the 53
/// bits of a float, less one because rounding can double a weight, and one for the row count.
const TOTAL_WEIGHT_BITS: u32 = f64::MANTISSA_DIGITS - 2;

/// Sums over a set of rows, from which its leaf value and the gain of a split follow.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
pub struct GradientSums {
    /// The sum of each row's negative gradient times its weight.
    pub neg_gradient: f64,
    /// The sum of the rows' [`Weights`], which is zero only if there are no rows.
    pub weight: f64,
}

impl AddAssign for GradientSums {
    fn add_assign(&mut self, other: Self) {
        self.neg_gradient += other.neg_gradient;
        self.weight += other.weight;
    }
}

impl Sub for GradientSums {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            neg_gradient: self.neg_gradient - other.neg_gradient,
            weight: self.weight - other.weight,
        }
    }
}

/// The weights of a table's rows, each with a count of one in its lowest bits.
///
/// The rounding error grows with the square of the number of rows. It is under a billionth of the mean
/// weight at a thousand rows, and under a thousandth at a million.
pub struct Weights {
    by_row: Vec<f64>,
    /// The inverse of the value of the lowest bit. It is a power of two.
    units_per_weight: f64,
    /// The bits that hold the row count.
    count_mask: i64,
}

impl Weights {
    /// Rounds `weights`, which must be positive.
    pub fn of(weights: &[f32]) -> Self {
        let total: f64 = weights.iter().copied().map(f64::from).sum();
        let total_bits = total.max(f64::from(f32::MIN_POSITIVE)).log2().ceil();
        let units_per_weight = 2f64.powi((f64::from(TOTAL_WEIGHT_BITS) - total_bits) as i32);
        let step = (weights.len() + 1).next_power_of_two() as f64;
        let with_count = |&weight: &f32| {
            let steps = (f64::from(weight) * units_per_weight / step).round();
            (steps * step + 1.0) / units_per_weight
        };
        let by_row = weights.iter().map(with_count).collect();
        Self { by_row, units_per_weight, count_mask: step as i64 - 1 }
    }

    /// Returns the sums of one row.
    pub fn sums(&self, row: usize, neg_gradient: f64) -> GradientSums {
        let weight = self.by_row[row];
        GradientSums { neg_gradient: neg_gradient * weight, weight }
    }

    /// Returns the number of rows whose weights add up to `weight`.
    pub fn rows(&self, weight: f64) -> u32 {
        ((weight * self.units_per_weight) as i64 & self.count_mask) as u32
    }
}
