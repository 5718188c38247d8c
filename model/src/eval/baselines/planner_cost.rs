//! The simplest baseline: the planner's total cost times a constant for each resource.

use crate::plan::Plan;
use crate::sample::{Sample, Usage};
use crate::stats::median;

/// The usage that one unit of the planner's cost stands for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PlannerCost(Usage);

impl PlannerCost {
    /// Takes the median of usage over cost, which is the constant with the least mean log ratio
    /// error.
    pub fn fit(samples: &[&Sample]) -> Self {
        Self(Usage::from_fn(|resource| {
            let rates = (samples.iter().filter(|sample| sample.plan.total_cost() > 0.0))
                .map(|sample| sample.usage()[resource] / sample.plan.total_cost());
            median(rates).unwrap_or(0.0)
        }))
    }

    pub fn estimate(&self, plan: &Plan) -> Usage {
        Usage::from_fn(|resource| crate::stats::bounded(self.0[resource] * plan.total_cost()))
    }
}
