//! Divides a probe's time into rounds. A short first round shows whether the plain estimate, and so
//! the default budget, was anywhere near.

use crate::cardinality::RowBasis;
use crate::estimate::Estimate;
use crate::sample::Resource;
use crate::sample::metrics::ratio_error;

/// The default budget is this share of the estimated CPU time, within these bounds. The reference
/// states all three.
const DEFAULT_SHARE: f64 = 0.05;
const MIN_DEFAULT_MS: f64 = 2.0;
const MAX_DEFAULT_MS: f64 = 1000.0;
/// The probe means to use this much of that share, as the estimate may be too high. Guessed.
const USED_SHARE: f64 = 0.9;
/// The first round takes this share of the budget, but at least the least default budget. Guessed.
const FIRST_ROUND_SHARE: f64 = 0.1;
/// A round starts from nothing, so it has to be this many times as long as the last. Guessed.
const MIN_GROWTH_FACTOR: f64 = 2.0;
/// No round is more than this many times as long as the last. Guessed.
const MAX_GROWTH_FACTOR: f64 = 12.0;
/// The probe stops once the range of reads, and so of the rows, reaches no further than this
/// factor, and that of CPU time no further than this one. Both are guessed.
const NARROW_FACTORS: [f64; Resource::COUNT] = [1.7, 1.15];

/// The time that a probe may take.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    /// Without this, the budget follows the estimate.
    pub fixed_ms: Option<f64>,
}

impl Budget {
    /// `plain_ms` is the CPU time that was estimated from the plan. A round that has lowered the
    /// estimate without ruling that out lowers the budget only half as far.
    fn total_ms(self, estimate: &Estimate, plain_ms: f64) -> f64 {
        let (probed_ms, possible_ms) = (estimate.usage.cpu_ms, plain_ms.min(estimate.high.cpu_ms));
        let cpu_ms = USED_SHARE * probed_ms.max((probed_ms * possible_ms).sqrt());
        self.fixed_ms.unwrap_or((DEFAULT_SHARE * cpu_ms).clamp(MIN_DEFAULT_MS, MAX_DEFAULT_MS))
    }

    /// Returns the length of the next round, or `None` if the probe should stop. `estimate` follows
    /// the last round, which took `last_ms`, and all rounds so far took `spent_ms`.
    pub fn next_round_ms(
        self,
        (estimate, plain_ms): (&Estimate, f64),
        spent_ms: f64,
        last_ms: Option<f64>,
    ) -> Option<f64> {
        let left_ms = self.total_ms(estimate, plain_ms) - spent_ms;
        let (wanted_ms, least_ms) = match last_ms {
            None => ((FIRST_ROUND_SHARE * left_ms).max(MIN_DEFAULT_MS), 0.0),
            Some(_) if is_narrow(estimate) => return None,
            Some(last_ms) => (MAX_GROWTH_FACTOR * last_ms, MIN_GROWTH_FACTOR * last_ms),
        };
        // What would be left after the round has to be enough for another.
        let is_last = left_ms < (1.0 + MIN_GROWTH_FACTOR) * wanted_ms;
        (left_ms > least_ms).then_some(if is_last { left_ms } else { wanted_ms })
    }
}

fn is_narrow(estimate: &Estimate) -> bool {
    let is_counted = estimate.row_bases.iter().all(|&basis| basis == RowBasis::Counted);
    is_counted
        || Resource::ALL.iter().all(|&r| {
            let reach = |end: f64| ratio_error(r, estimate.usage[r], end);
            reach(estimate.low[r]).max(reach(estimate.high[r])) <= NARROW_FACTORS[r as usize]
        })
}
