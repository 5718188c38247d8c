//! A training example: what is known about one plan node, and what it used.

use super::features::Features;
use crate::cost::work::{PriceExample, Work};
use crate::plan::Operator;
use crate::sample::{Resource, Usage};
use crate::stats::ratio;

/// The weight of an example that has no share in its statement's usage. Guessed.
const MIN_WEIGHT: f64 = 0.1;

/// One plan node of one sample.
#[derive(Clone, Debug)]
pub struct Example {
    pub operator: Operator,
    pub features: Features,
    work: [Work; Resource::COUNT],
    pub usage: Usage,
    /// The node's share of its statement's usage.
    share: Usage,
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
    ) -> Self {
        let share = Usage::from_fn(|resource| ratio(usage[resource], statement[resource]));
        Self { operator, features, work, usage, share, held_out: false }
    }

    pub fn work(&self, resource: Resource) -> &Work {
        &self.work[resource as usize]
    }

    /// Returns the example's weight in a loss. An error matters more at a node that accounts for
    /// more of its statement.
    pub fn weight(&self, resource: Resource) -> f64 {
        MIN_WEIGHT + self.share[resource].sqrt()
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
