//! The techniques that the default one is compared with (paper, section 7). They are trained when
//! an evaluation asks for them, and never stored.
//!
//! - `planner_cost.rs` is the planner's cost times a constant.
//! - `linear.rs` is a linear regression for each operator.
//!
//! Plain MART and the paper's combined models come from [`fit_operators`].

mod linear;
mod planner_cost;

pub use planner_cost::PlannerCost;

use crate::cost::NodeContext;
use crate::error::Result;
use crate::flow::RowCounts;
use crate::learn::operator_models::OperatorModels;
use crate::learn::scaling::SweptForms;
use crate::monitor::Monitor;
use crate::plan::PlanTree;
use crate::sample::{Sample, Usage};
use crate::train::{Method, Options, fit_operators};
use crate::util::named_enum;
use linear::Linear;

/// The most samples that baselines are trained on. Derived from the paper, whose models were all
/// trained on fewer than 5,000 examples.
const MAX_SAMPLES: usize = 5000;

named_enum! {
    pub enum Baseline {
        PlannerCost = "planner_cost",
        Linear = "linear",
        Mart = "mart",
        Scaling = "scaling",
    }
}

/// Every baseline, trained on the same samples. As in the paper, they are trained on the same kind
/// of row counts, planned or actual, that they are given later.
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
        swept_forms: &SweptForms,
        options: &Options,
        monitor: &mut dyn Monitor,
    ) -> Result<Self> {
        let samples = crate::stats::subsample(samples, MAX_SAMPLES);
        Ok(Self {
            counts,
            planner_cost: PlannerCost::fit(&samples),
            linear: Linear::fit(&samples, counts, options.seed, monitor)?,
            mart: fit_operators(&samples, Method::Mart, counts, swept_forms, options, monitor)?,
            scaling: fit_operators(
                &samples,
                Method::Scaling,
                counts,
                swept_forms,
                options,
                monitor,
            )?,
        })
    }

    pub fn estimate(&self, baseline: Baseline, sample: &Sample) -> Usage {
        let tree = PlanTree::of(&sample.plan);
        let flows = self.counts.flows(&tree, sample);
        let contexts = NodeContext::all(&tree, &flows);
        let total = |models: &OperatorModels| {
            models.estimate(&tree, &flows).iter().map(|own| own.usage).sum()
        };
        match baseline {
            Baseline::PlannerCost => self.planner_cost.estimate(&sample.plan),
            Baseline::Linear => contexts.map(|ctx| self.linear.estimate(ctx)).sum(),
            Baseline::Mart => total(&self.mart),
            Baseline::Scaling => total(&self.scaling),
        }
    }
}
