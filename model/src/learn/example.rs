//! A training row.

use super::features::Features;
use crate::cost::work::Work;
use crate::plan::Operator;
use crate::sample::{Resource, Usage};
use crate::stats::ratio;

/// One operator of one sample.
#[derive(Clone, Debug)]
pub struct Example {
    pub operator: Operator,
    pub features: Features,
    work: [Work; Resource::COUNT],
    pub usage: Usage,
    /// The operator's share of its statement.
    share: Usage,
    pub held_out: bool,
}

impl Example {
    /// `statement` is what the whole statement used.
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

    pub fn size(&self) -> f64 {
        self.features.size()
    }

    /// An operator's error matters as far as the operator matters to its statement.
    pub fn weight(&self, resource: Resource) -> f64 {
        0.1 + self.share[resource].sqrt()
    }
}
