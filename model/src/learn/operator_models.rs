//! Holds the trained models of all operators, and applies them to the nodes of a plan.

use serde::{Deserialize, Serialize};

use super::combined::{CombinedModel, Target};
use super::features::Features;
use super::scaling::{Extrapolation, Scaling, select_by_out_ratio};
use crate::cost::work::{Prices, Work, WorkCounter};
use crate::cost::{NodeContext, RowSizes};
use crate::error::{Result, intact};
use crate::flow::Flow;
use crate::plan::{Operator, PlanTree};
use crate::sample::{Resource, Usage};
use crate::stats::bounded;

/// An operator with fewer training examples than this is not fitted. Guessed.
pub const MIN_EXAMPLES: usize = 10;
/// A node is estimated without trees if its work terms come to less than this share of the mean
/// over its plan. Such nodes together then have less than this share of the statement. Guessed.
const NEGLIGIBLE_SHARE: f64 = 0.25;
/// An operator counts as trained on at least this many rows in [`OperatorEstimate::size_ratio`], so
/// that a small node is never called far larger than the training data. Guessed.
const MIN_TRAINED_ROWS: f64 = 1000.0;

/// The combined models of one operator.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OperatorModel {
    pub operator: Operator,
    /// How many plan nodes with this operator the training samples had.
    pub examples: usize,
    /// The largest input or output row count among the training examples.
    pub max_rows: f64,
    /// The models for each resource, with the default model first. They are empty if there were too
    /// few examples, and the base model had none either.
    pub by_resource: [Vec<CombinedModel>; Resource::COUNT],
}

/// The models of all operators.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OperatorModels {
    /// The models, sorted by [`Operator`].
    operators: Vec<OperatorModel>,
    /// The models for operators that have none of their own: work terms at the pooled prices.
    fallback: [CombinedModel; Resource::COUNT],
    /// The row sizes that the models were fitted to. `format` stores them in a section of their
    /// own.
    #[serde(skip)]
    pub(crate) row_sizes: RowSizes,
}

/// The estimate for one plan node.
#[derive(Clone, Debug, PartialEq)]
pub struct OperatorEstimate<'a> {
    pub usage: Usage,
    pub flow: Flow,
    /// The scaling function of the model that gave the CPU estimate.
    pub scaling: &'a Scaling,
    /// The largest out ratio of the models that were used.
    pub out_ratio: f64,
    /// The node's largest row count over the largest that its operator was trained on.
    pub size_ratio: f64,
    /// How many examples the operator was trained on.
    pub examples: usize,
}

impl OperatorModels {
    pub(crate) fn new(operators: Vec<OperatorModel>, pooled: [Prices; Resource::COUNT]) -> Self {
        Self {
            operators,
            row_sizes: RowSizes::Executor,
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

    fn find(&self, operator: Operator) -> Option<&OperatorModel> {
        self.operators
            .binary_search_by_key(&operator, |model| model.operator)
            .ok()
            .map(|at| &self.operators[at])
    }

    /// Returns the prices that were fitted over all operators together.
    pub(crate) fn pooled_prices(&self, resource: Resource) -> &Prices {
        self.fallback[resource as usize]
            .prices()
            .expect("validation has checked that the fall-back has prices")
    }

    /// Returns the model from which new training of an operator starts.
    ///
    /// That is the operator's model over work terms, with each price changed by the factor between
    /// the old pooled price and the new one in `pooled`. An operator without such a model starts
    /// from the fallback at the new pooled prices.
    pub(crate) fn prior(
        &self,
        operator: Operator,
        resource: Resource,
        pooled: &Prices,
    ) -> CombinedModel {
        let own =
            self.find(operator).into_iter().flat_map(|own| &own.by_resource[resource as usize]);
        let rebased = |model: &CombinedModel| {
            Some(model.with_prices(model.prices()?.rebased(self.pooled_prices(resource), pooled)))
        };
        own.filter_map(rebased)
            .next()
            .unwrap_or_else(|| self.fallback[resource as usize].with_prices(pooled.clone()))
    }

    /// Returns one estimate for each node.
    ///
    /// Trees take most of the time, and seldom change a figure by much. So every node is first
    /// estimated from its work terms, and trees are applied only where that is not negligible or
    /// the default model has no work terms.
    pub fn estimate(&self, tree: &PlanTree, flows: &[Flow]) -> Vec<OperatorEstimate<'_>> {
        let row_sizes = self.row_sizes;
        let contexts = || NodeContext::all(tree, flows).map(|ctx| NodeContext { row_sizes, ..ctx });
        let mut counter = WorkCounter::new();
        let priced: Vec<_> = contexts().map(|ctx| self.priced(ctx, counter.work_of(ctx))).collect();
        let mut estimates: Vec<_> =
            priced.iter().zip(flows).map(|(node, &flow)| node.without_trees(flow)).collect();
        let total: Usage = estimates.iter().map(|estimate| estimate.usage).sum();
        let negligible = Usage::from_fn(|resource| {
            (NEGLIGIBLE_SHARE * total[resource]) / estimates.len() as f64
        });
        for ((ctx, node), estimate) in contexts().zip(&priced).zip(&mut estimates) {
            let mut features = None;
            for &resource in Resource::ALL {
                let is_priced = node.models[resource as usize][0].prices().is_some();
                if ctx.flow().loops > 0.0
                    && (estimate.usage[resource] >= negligible[resource] || !is_priced)
                {
                    let features = features.get_or_insert_with(|| Features::of(ctx));
                    node.apply_trees(estimate, ctx, resource, features);
                }
            }
        }
        estimates
    }

    /// Finds a node's models, and prices its `work` by the default ones.
    fn priced(&self, ctx: NodeContext, work: &[Work; Resource::COUNT]) -> PricedNode<'_> {
        let own = self.find(ctx.operator());
        let models = Resource::each(|resource| {
            own.map(|own| own.by_resource[resource as usize].as_slice())
                .filter(|models| !models.is_empty())
                .unwrap_or(std::slice::from_ref(&self.fallback[resource as usize]))
        });
        let total = Usage::from_fn(|resource| {
            let prices = models[resource as usize][0].prices();
            prices.map_or(0.0, |prices| prices.total(&work[resource as usize]))
        });
        PricedNode { own, models, total }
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

/// The models for one plan node, and what its work terms come to.
struct PricedNode<'a> {
    own: Option<&'a OperatorModel>,
    /// The operator's models with the default first, or else the fallback. There is always at least
    /// one for each resource.
    models: [&'a [CombinedModel]; Resource::COUNT],
    /// The work at the default model's prices. It is zero where that has another scaling function.
    total: Usage,
}

impl<'a> PricedNode<'a> {
    /// Estimates the node from its work terms alone.
    fn without_trees(&self, flow: Flow) -> OperatorEstimate<'a> {
        let default = &self.models[Resource::Cpu as usize][0];
        OperatorEstimate {
            usage: Usage::from_fn(|resource| bounded(self.total[resource])),
            flow,
            scaling: if flow.loops > 0.0 { &default.scaling } else { &Scaling::None },
            out_ratio: 0.0,
            size_ratio: 0.0,
            examples: self.own.map_or(0, |model| model.examples),
        }
    }

    /// Selects one of the operator's models by out ratio, and puts its prediction of `resource`
    /// into `estimate`.
    fn apply_trees(
        &self,
        estimate: &mut OperatorEstimate<'a>,
        ctx: NodeContext,
        resource: Resource,
        features: &Features,
    ) {
        estimate.size_ratio = self
            .own
            .map_or(0.0, |model| features.max_rows() / model.max_rows.max(MIN_TRAINED_ROWS));
        let models = self.models[resource as usize].iter().enumerate().map(|(rank, model)| {
            // Other prices than the default model's are seldom needed, so the work is not kept.
            let total_at = |prices: &Prices| match rank {
                0 => self.total[resource],
                _ => prices.total(&Work::of(ctx)[resource as usize]),
            };
            let scaled = model.scale_priced(ctx.operator(), resource, features, total_at);
            let extrapolation = Extrapolation {
                out_ratios: scaled.out_ratios(),
                parameters: model.scaling.parameters(),
            };
            (scaled, extrapolation)
        });
        if let Some((scaled, extrapolation)) = select_by_out_ratio(models) {
            estimate.usage[resource] = scaled.predict();
            estimate.out_ratio = estimate.out_ratio.max(extrapolation.max_out_ratio());
            if resource == Resource::Cpu {
                estimate.scaling = &scaled.model.scaling;
            }
        }
    }
}
