//! The techniques that the default one is measured against. They are trained when asked for, and
//! never stored.

mod linear;
mod planner_cost;

pub use planner_cost::PlannerCost;

use crate::cost::NodeContext;
use crate::error::Result;
use crate::flow::RowCounts;
use crate::learn::operator_models::OperatorModels;
use crate::learn::scaling::Forms;
use crate::monitor::Monitor;
use crate::plan::PlanTree;
use crate::sample::{Sample, Usage};
use crate::train::{Method, Options, fit_operators};
use crate::util::named_enum;
use linear::Linear;

/// The paper trains on fewer than 5,000 examples.
const MAX_SAMPLES: usize = 5000;

named_enum! {
    pub enum Baseline {
        PlannerCost = "planner_cost",
        Linear = "linear",
        Mart = "mart",
        Scaling = "scaling",
    }
}

/// As in the paper, they are trained on the same kind of row counts that they are given later.
pub struct Baselines {
    counts: RowCounts,
    planner_cost: PlannerCost,
    linear: Linear,
    mart: OperatorModels,
    scaling: OperatorModels,
}

impl Baselines {
    pub fn fit(
        samples: &[&Sample],
        counts: RowCounts,
        forms: &Forms,
        options: &Options,
        monitor: &mut dyn Monitor,
    ) -> Result<Self> {
        let samples = crate::stats::thinned(samples, MAX_SAMPLES);
        Ok(Self {
            counts,
            planner_cost: PlannerCost::fit(&samples),
            linear: Linear::fit(&samples, counts, options.seed, monitor)?,
            mart: fit_operators(&samples, Method::Mart, counts, forms, options, monitor)?,
            scaling: fit_operators(&samples, Method::Scaling, counts, forms, options, monitor)?,
        })
    }

    pub fn estimate(&self, rival: Baseline, sample: &Sample) -> Usage {
        let tree = PlanTree::of(&sample.plan);
        let flows = self.counts.flows(&tree, sample);
        let contexts = NodeContext::all(&tree, &flows);
        let total = |models: &OperatorModels| {
            models.estimate(&tree, &flows).iter().map(|own| own.usage).sum()
        };
        match rival {
            Baseline::PlannerCost => self.planner_cost.estimate(&sample.plan),
            Baseline::Linear => contexts.map(|ctx| self.linear.estimate(ctx)).sum(),
            Baseline::Mart => total(&self.mart),
            Baseline::Scaling => total(&self.scaling),
        }
    }
}
