//! The trained models of all operators, and their use on one operator of a plan.

use serde::{Deserialize, Serialize};

use super::combined::{CombinedModel, Target};
use super::features::Features;
use super::scaling::Scaling;
use super::selection::{Candidate, select};
use crate::cost::NodeContext;
use crate::cost::work::{Prices, Work};
use crate::error::{Result, intact};
use crate::flow::Flow;
use crate::plan::{Operator, PlanTree};
use crate::sample::{Resource, Usage};
use crate::stats::bounded;

/// An operator with fewer samples than this gets no model of its own.
pub const MIN_SAMPLES: usize = 10;
/// The operators that are estimated without trees have together less than this share of a statement.
const NEGLIGIBLE_SHARE: f64 = 0.25;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OperatorModel {
    pub operator: Operator,
    pub samples: usize,
    /// The most rows in any of them.
    pub largest: f64,
    /// The default model comes first. Empty when there were too few samples.
    pub by_resource: [Vec<CombinedModel>; Resource::COUNT],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OperatorModels {
    /// In the order of [`Operator`].
    operators: Vec<OperatorModel>,
    /// For operators without a model: their work terms, at the prices of all operators together.
    fallback: [CombinedModel; Resource::COUNT],
}

#[derive(Clone, Debug, PartialEq)]
pub struct OperatorEstimate<'a> {
    pub usage: Usage,
    pub flow: Flow,
    /// The scaling function of the model that gave the CPU estimate.
    pub scaling: &'a Scaling,
    /// The largest out ratio of the models that were used.
    pub out_ratio: f64,
    /// Its rows over the most that it was trained on.
    pub size_ratio: f64,
    /// How many samples the operator was trained on.
    pub samples: usize,
}

impl OperatorModels {
    pub(crate) fn new(operators: Vec<OperatorModel>, pooled: [Prices; Resource::COUNT]) -> Self {
        Self {
            operators,
            fallback: pooled
                .map(|prices| CombinedModel::new(Scaling::Work(prices), Target::LogRatio)),
        }
    }

    pub(crate) fn nominal() -> Self {
        Self::new(Vec::new(), std::array::from_fn(|_| Prices::nominal()))
    }

    pub fn operators(&self) -> &[OperatorModel] {
        &self.operators
    }

    fn own(&self, operator: Operator) -> Option<&OperatorModel> {
        self.operators
            .binary_search_by_key(&operator, |model| model.operator)
            .ok()
            .map(|at| &self.operators[at])
    }

    /// The prices of all operators together.
    pub(crate) fn pooled(&self, resource: Resource) -> &Prices {
        self.fallback[resource as usize]
            .prices()
            .expect("validation has checked that the fall-back has prices")
    }

    /// The operator's model over work terms, or else the fall-back, with its prices moved as the
    /// pooled prices have moved to `pooled`.
    pub(crate) fn carried_over(
        &self,
        operator: Operator,
        resource: Resource,
        pooled: &Prices,
    ) -> CombinedModel {
        let own =
            self.own(operator).into_iter().flat_map(|own| &own.by_resource[resource as usize]);
        let moved = |model: &CombinedModel| {
            Some(model.repriced(model.prices()?.moved(self.pooled(resource), pooled)))
        };
        own.filter_map(moved)
            .next()
            .unwrap_or_else(|| self.fallback[resource as usize].repriced(pooled.clone()))
    }

    /// One estimate for each node.
    ///
    /// Trees take most of the time, and seldom change a figure by much. So an operator whose work
    /// terms come to next to nothing of its statement's is estimated without them.
    pub fn estimate(&self, tree: &PlanTree, flows: &[Flow]) -> Vec<OperatorEstimate<'_>> {
        let work: Vec<_> = NodeContext::all(tree, flows).map(Work::of).collect();
        let rough = |(ctx, work)| self.without_trees(ctx, work);
        let mut estimates: Vec<_> = NodeContext::all(tree, flows).zip(&work).map(rough).collect();
        let total: Usage = estimates.iter().map(|estimate| estimate.usage).sum();
        let least = Usage::from_fn(|resource| {
            (NEGLIGIBLE_SHARE * total[resource]) / estimates.len() as f64
        });
        for ((ctx, work), estimate) in NodeContext::all(tree, flows).zip(&work).zip(&mut estimates)
        {
            let mut features = None;
            for &resource in Resource::ALL {
                let is_priced = self.models(ctx.operator(), resource)[0].prices().is_some();
                if ctx.flow().loops > 0.0
                    && (estimate.usage[resource] >= least[resource] || !is_priced)
                {
                    let features = features.get_or_insert_with(|| Features::of(ctx));
                    self.refine(
                        estimate,
                        ctx.operator(),
                        resource,
                        features,
                        &work[resource as usize],
                    );
                }
            }
        }
        estimates
    }

    /// Never empty, and the default model comes first.
    fn models(&self, operator: Operator, resource: Resource) -> &[CombinedModel] {
        let own = self.own(operator).map(|model| model.by_resource[resource as usize].as_slice());
        own.filter(|models| !models.is_empty())
            .unwrap_or(std::slice::from_ref(&self.fallback[resource as usize]))
    }

    fn without_trees(
        &self,
        ctx: NodeContext,
        work: &[Work; Resource::COUNT],
    ) -> OperatorEstimate<'_> {
        let default = |resource| &self.models(ctx.operator(), resource)[0];
        let runs = ctx.flow().loops > 0.0;
        OperatorEstimate {
            usage: Usage::from_fn(|resource| {
                default(resource)
                    .prices()
                    .map_or(0.0, |prices| bounded(prices.total(&work[resource as usize])))
            }),
            flow: ctx.flow(),
            scaling: if runs { &default(Resource::Cpu).scaling } else { &Scaling::None },
            out_ratio: 0.0,
            size_ratio: 0.0,
            samples: self.own(ctx.operator()).map_or(0, |model| model.samples),
        }
    }

    fn refine<'a>(
        &'a self,
        estimate: &mut OperatorEstimate<'a>,
        operator: Operator,
        resource: Resource,
        features: &Features,
        work: &Work,
    ) {
        estimate.size_ratio =
            self.own(operator).map_or(0.0, |model| features.size() / model.largest.max(1000.0));
        let contenders = self.models(operator, resource).iter().map(|model| {
            let scaled = model.scale(operator, resource, features, work);
            let contender = Candidate {
                out_ratios: scaled.out_ratios(),
                parameters: model.scaling.parameters(),
            };
            (scaled, contender)
        });
        if let Some((scaled, contender)) = select(contenders) {
            estimate.usage[resource] = scaled.predict();
            estimate.out_ratio = estimate.out_ratio.max(contender.max_out_ratio());
            if resource == Resource::Cpu {
                estimate.scaling = &scaled.model.scaling;
            }
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let in_order = self.operators.is_sorted_by(|a, b| a.operator < b.operator);
        intact(in_order, "its operators are out of order")?;
        intact(
            self.fallback.iter().all(|model| model.prices().is_some()),
            "its fall-back has no prices",
        )?;
        let own = self.operators.iter().flat_map(|model| model.by_resource.iter().flatten());
        own.chain(&self.fallback).try_for_each(CombinedModel::validate)
    }
}
