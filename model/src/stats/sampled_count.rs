//! Estimates a count from a sample of it and a prior, and the distinct values among many rows from
//! those among a few.

use super::correction::LogEstimate;

/// The chance that a prior is far wrong, and the variance of its log then. Both are guessed.
const WRONG_PRIOR_SHARE: f64 = 0.3;
const WRONG_PRIOR_VARIANCE: f64 = 6.0;
/// The chance that events lie as closely together as they can, although nothing shows it. Guessed.
const PACKED_SHARE: f64 = 0.3;
/// No prior is trusted more than this. Guessed.
const MIN_PRIOR_VARIANCE: f64 = 0.03;
/// After a sample without any event, the log of the factor on the prior is sought from this value
/// up, in steps of this size. Guessed.
const LOWEST_LOG_FACTOR: f64 = -12.0;
const LOG_FACTOR_STEP: f64 = 0.25;
const LOG_FACTOR_STEPS: usize = 64;
/// The most variance that is reported after such a sample. The rest lies among counts that are all
/// too small to matter. Guessed.
const MAX_EMPTY_VARIANCE: f64 = 1.5;
/// Distinct values are taken to grow no faster than a power of the rows. Its exponent is their share of
/// the sample's rows, raised to this. Guessed.
const GROWTH_POWER: f64 = 0.4;
/// The steps of the search for a number of distinct values. Derived, as what leaves 0.1% of a factor
/// of 1e18.
const BISECTIONS: usize = 16;

/// Returns the two normal distributions that a prior of this variance is a mixture of, each as its
/// weight and variance.
fn components(variance: f64) -> [(f64, f64); 2] {
    let variance = variance.max(MIN_PRIOR_VARIANCE);
    [(1.0 - WRONG_PRIOR_SHARE, variance), (WRONG_PRIOR_SHARE, variance + WRONG_PRIOR_VARIANCE)]
}

/// Returns the log of a normal density, apart from a constant.
fn log_density(distance: f64, variance: f64) -> f64 {
    -0.5 * (distance * distance / variance + variance.ln())
}

/// Updates the log of a count by a measurement of it.
pub fn after_measurement(prior: LogEstimate, measured: LogEstimate) -> LogEstimate {
    let distance = measured.mean - prior.mean;
    let [near, far] = components(prior.variance).map(|(weight, variance)| {
        let total = variance + measured.variance;
        (weight.ln() + log_density(distance, total), variance / total)
    });
    let near_share = 1.0 / (1.0 + (far.0 - near.0).exp());
    let gain = near_share * near.1 + (1.0 - near_share) * far.1;
    let between = near_share * (1.0 - near_share) * (distance * (far.1 - near.1)).powi(2);
    LogEstimate { mean: prior.mean + gain * distance, variance: gain * measured.variance + between }
}

/// Updates the log of a count by a sample that had no event, where the prior expects this many
/// independent ones: if they lie as is likely, and if they are packed. The result's mean is the posterior's median.
pub fn after_no_event(prior: LogEstimate, [likely, packed]: [f64; 2]) -> LogEstimate {
    // Half of the chance that the prior is far wrong is that there is nothing at all.
    let mut sum = WRONG_PRIOR_SHARE / 2.0 * std::f64::consts::TAU.sqrt() / LOG_FACTOR_STEP;
    let cumulative: [(f64, f64); LOG_FACTOR_STEPS] = std::array::from_fn(|step| {
        let log_factor = LOWEST_LOG_FACTOR + step as f64 * LOG_FACTOR_STEP;
        let of_none = |events: f64| (-events * log_factor.exp()).exp();
        let likelihood = (1.0 - PACKED_SHARE) * of_none(likely) + PACKED_SHARE * of_none(packed);
        for (weight, variance) in components(prior.variance) {
            sum += weight * likelihood * log_density(log_factor, variance).exp();
        }
        (log_factor, sum)
    });
    let quantile = |share: f64| {
        cumulative.iter().find(|(_, below)| *below >= share * sum).map_or(0.0, |own| own.0)
    };
    // One standard deviation above its median, a normal distribution has 84% of its mass below.
    let (median, upper) = (quantile(0.5), quantile(0.84));
    LogEstimate {
        mean: prior.mean + median,
        variance: (upper - median).powi(2).min(MAX_EMPTY_VARIANCE),
    }
}

/// Returns the fewest and the most distinct values that `all_rows` are likely to have, if a sample
/// of `rows` has `distinct`.
///
/// The fewest are there if all values are equally frequent. The most are there if new values go on
/// appearing at the sample's mean rate.
pub fn distinct_bounds(distinct: f64, rows: f64, all_rows: f64) -> [f64; 2] {
    if all_rows <= rows || distinct < 1.0 {
        return [distinct.min(all_rows), if distinct < 1.0 { all_rows } else { distinct }];
    }
    let share = rows / all_rows;
    let seen_of = |values: f64| values * -(all_rows / values * (-share).ln_1p()).exp_m1();
    // A sample without any duplicate is taken to have just missed one.
    let wanted = distinct.min(rows - 1.0);
    let (mut low, mut high) = (distinct, all_rows);
    for _ in 0..BISECTIONS {
        let middle = (low * high).sqrt();
        if seen_of(middle) < wanted { low = middle } else { high = middle }
    }
    // The more often the sample repeats its values, the fewer of them it has seen only once.
    let growth = (distinct / rows).powf(GROWTH_POWER);
    [low, (distinct * share.powf(-growth)).max(low)]
}
