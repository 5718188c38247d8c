//! A training example: what is known about one plan node, and what it used.

use super::features::Features;
use crate::cost::work::{PriceExample, Work};
use crate::plan::Operator;
use crate::sample::{Origin, Resource, Usage};
use crate::stats::ratio;

/// The weight of an example that has no share in its statement's usage. Guessed.
const MIN_WEIGHT: f64 = 0.1;
/// In CPU time, an example's weight grows with this power of its statement's time. Most statements
/// are short, and what costs time in those is not what does in long ones. Measured, as about the best on
/// the benchmark's development statements.
const STATEMENT_WEIGHT_POWER: f64 = 0.4;
/// It grows between these times. The lower one is measured, as what leaves short statements no worse off,
/// and the upper one is guessed.
const WEIGHED_CPU_MS: [f64; 2] = [0.3, 100.0];
/// In CPU time, an example from the workload counts as this many from calibration. Measured as the power is.
const WORKLOAD_WEIGHT: f64 = 5.0;

/// One plan node of one sample.
#[derive(Clone, Debug)]
pub struct Example {
    pub operator: Operator,
    pub features: Features,
    work: [Work; Resource::COUNT],
    pub usage: Usage,
    weights: [f64; Resource::COUNT],
    /// Whether the example is kept from the trees, so that it can measure their error.
    pub held_out: bool,
}

impl Example {
    /// Returns an example that is not held out. `statement` is what the whole statement used.
    pub fn new(
        operator: Operator,
        features: Features,
        work: [Work; Resource::COUNT],
        usage: Usage,
        statement: Usage,
        origin: Origin,
    ) -> Self {
        let [shortest, longest] = WEIGHED_CPU_MS;
        let of_time = statement.cpu_ms.clamp(shortest, longest).powf(STATEMENT_WEIGHT_POWER);
        let of_origin = if origin == Origin::Workload { WORKLOAD_WEIGHT } else { 1.0 };
        let weights = Resource::each(|resource| {
            let of_share = MIN_WEIGHT + ratio(usage[resource], statement[resource]).sqrt();
            if resource == Resource::Cpu { of_share * of_time * of_origin } else { of_share }
        });
        Self { operator, features, work, usage, weights, held_out: false }
    }

    pub fn work(&self, resource: Resource) -> &Work {
        &self.work[resource as usize]
    }

    /// Returns the example's weight in a loss. An error matters more at a node that accounts for
    /// more of its statement.
    pub fn weight(&self, resource: Resource) -> f64 {
        self.weights[resource as usize]
    }

    /// Returns the part of the example that prices are fitted to.
    pub fn for_prices(&self, resource: Resource) -> PriceExample<'_> {
        PriceExample {
            work: self.work(resource),
            actual: self.usage[resource],
            weight: self.weight(resource),
        }
    }
}
