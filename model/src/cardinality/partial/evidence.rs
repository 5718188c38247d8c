//! Weighs one count of a sample against its prior, by the number of clusters that it came from.

use crate::cardinality::learned::prior::EMPTY_RESULT_ROWS;
use crate::stats::bounded;
use crate::stats::correction::LogEstimate;
use crate::stats::sampled_count::{after_measurement, after_no_event};

/// A sample's spread misses the rare large clusters. This much is added to the square of their
/// coefficient of variation. Guessed.
const UNSEEN_SPREAD: f64 = 0.3;

/// One count of a sample.
pub struct Evidence {
    pub seen: f64,
    /// The sum over the clusters of the square of their part of `seen`.
    pub squares: f64,
    pub exposure: f64,
    /// The number of equally large clusters that the input amounts to.
    pub input_clusters: f64,
    /// The share of a complete run's input that the sample had.
    pub input_share: f64,
    /// How many rows are likely to lie together, and how many may, for judging a sample that has none.
    pub rows_per_cluster: [f64; 2],
    pub bias_variance: f64,
}

impl Evidence {
    /// Replaces a count and the variance of its log, and returns whether there was any evidence.
    pub fn update(&self, count: &mut f64, variance: &mut f64) -> bool {
        if self.exposure <= 0.0 || (self.seen == 0.0 && *count == 0.0) {
            return false;
        }
        let unseen_share = (1.0 - self.input_share).max(0.0);
        let clusters = self.input_clusters.max(1.0);
        let prior = |least: f64| LogEstimate { mean: count.max(least).ln(), variance: *variance };
        let posterior = if self.seen > 0.0 {
            let concentration = (self.squares / self.seen.powi(2)).max(1.0 / self.seen).min(1.0);
            let spread = (concentration - 1.0 / clusters).max(0.0) + UNSEEN_SPREAD * concentration;
            // This is the variance of the log of a Poisson rate after `1 / spread` events.
            let sampling = unseen_share * spread * (1.0 + spread / 2.0);
            let measured = LogEstimate {
                mean: (self.seen / self.exposure).ln(),
                variance: sampling + self.bias_variance,
            };
            after_measurement(prior(EMPTY_RESULT_ROWS.min(self.seen / self.exposure)), measured)
        } else if unseen_share == 0.0 && self.bias_variance == 0.0 {
            (*count, *variance) = (0.0, 0.0);
            return true;
        } else {
            let events = self.rows_per_cluster.map(|rows| {
                let events = (*count * self.exposure / rows).min(clusters);
                1.0 / (unseen_share / events + self.bias_variance)
            });
            after_no_event(prior(0.0), events)
        };
        let least =
            if self.bias_variance == 0.0 { self.seen / self.exposure.max(1.0) } else { 0.0 };
        let least = if self.exposure < 1.0 { least } else { 0.0 };
        (*count, *variance) = (bounded(posterior.mean.exp()).max(least), posterior.variance);
        true
    }
}
