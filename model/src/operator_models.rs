//! The trained models of all operators, and their use on one operator of a plan.

use serde::{Deserialize, Serialize};

use crate::combined::{CombinedModel, Target};
use crate::error::{Result, intact};
use crate::features::Features;
use crate::flow::Flow;
use crate::plan::Operator;
use crate::sample::{Resource, Usage};
use crate::scaling::Scaling;
use crate::selection::{Contender, select};
use crate::site::Site;
use crate::work::{Prices, Work};

/// An operator with fewer samples than this gets no model of its own.
pub const MIN_SAMPLES: usize = 10;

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

    pub fn estimate(&self, site: Site) -> OperatorEstimate<'_> {
        let operator = site.operator();
        let own = self.own(operator);
        let mut estimate = OperatorEstimate {
            usage: Usage::default(),
            flow: site.flow(),
            scaling: &Scaling::None,
            out_ratio: 0.0,
            size_ratio: 0.0,
            samples: own.map_or(0, |model| model.samples),
        };
        if site.flow().loops <= 0.0 {
            return estimate;
        }
        let (features, work) = (Features::of(site), Work::of(site));
        estimate.size_ratio = own.map_or(0.0, |model| features.size() / model.largest.max(1000.0));
        for &resource in Resource::ALL {
            let models = (own.map(|model| model.by_resource[resource as usize].as_slice()))
                .filter(|models| !models.is_empty())
                .unwrap_or(std::slice::from_ref(&self.fallback[resource as usize]));
            let contenders = models.iter().map(|model| {
                let scaled = model.scale(operator, resource, &features, &work[resource as usize]);
                let contender = Contender {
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
        estimate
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
