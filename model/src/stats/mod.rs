//! Statistics and guarded arithmetic that know nothing about plans.
//!
//! - `loss.rs` has the loss functions that regression minimises.
//! - `correction.rs` fits and applies one learned correction, of a row count or of usage.
//! - `sampled_count.rs` estimates a count, or a number of distinct values, from a sample.

pub(crate) mod correction;
mod loss;
pub(crate) mod sampled_count;

pub use loss::Loss;

/// Larger inputs are clamped to this, which keeps every product of a few values finite. Guessed.
pub const MAX_VALUE: f64 = 1e18;

/// Forces a number into `0..=MAX_VALUE`; NaN becomes zero.
pub(crate) fn bounded(value: f64) -> f64 {
    if value > 0.0 { value.min(MAX_VALUE) } else { 0.0 }
}

/// Returns `part / whole`, or zero if `whole` is not positive.
pub(crate) fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

/// Returns the share of groups of `size` items that have a chosen one, if each item is chosen with this `chance`.
pub(crate) fn share_hit(chance: f64, size: f64) -> f64 {
    1.0 - (1.0 - chance.min(1.0)).powf(size.max(1.0))
}

/// Returns how many of `values` equally likely values turn up in this many `draws`.
pub(crate) fn values_drawn(values: f64, draws: f64) -> f64 {
    values * -(-ratio(draws, values)).exp_m1()
}

/// Returns the median, which for an even count is the lower of the two middle values.
pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    quantile(&values, 0.5)
}

/// Returns the smallest of the `sorted` values that at least `share` of them do not exceed.
pub fn quantile(sorted: &[f64], share: f64) -> Option<f64> {
    let rank = (share * sorted.len() as f64).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied()
}

/// Returns at most `limit` of the items, evenly spaced.
pub(crate) fn subsample<T: Copy>(items: &[T], limit: usize) -> Vec<T> {
    items.iter().copied().step_by(items.len().div_ceil(limit).max(1)).collect()
}

/// Returns the step that, modulo `count`, comes to each of `count` places once, and covers them evenly at
/// any time.
pub fn even_stride(count: u64) -> u64 {
    /// Steps of this share leave the smallest gaps. Derived from the golden ratio.
    const STRIDE_SHARE: f64 = 0.618_033_988_749_895;
    fn gcd(a: u64, b: u64) -> u64 {
        if b == 0 { a } else { gcd(b, a % b) }
    }
    ((STRIDE_SHARE * count as f64) as u64..count).find(|&own| gcd(own, count) == 1).unwrap_or(1)
}
