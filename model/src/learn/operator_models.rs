//! Holds the trained models of all operators, and applies them to the nodes of a plan.

use serde::{Deserialize, Serialize};

use super::combined::{CombinedModel, Target};
use super::features::Features;
use super::scaling::{Extrapolation, Scaling, select_by_out_ratio};
use crate::cost::work::{Prices, Work};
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
        let work: Vec<_> = contexts().map(Work::of).collect();
        let from_work = |(ctx, work)| self.without_trees(ctx, work);
        let mut estimates: Vec<_> = contexts().zip(&work).map(from_work).collect();
        let total: Usage = estimates.iter().map(|estimate| estimate.usage).sum();
        let negligible = Usage::from_fn(|resource| {
            (NEGLIGIBLE_SHARE * total[resource]) / estimates.len() as f64
        });
        for ((ctx, work), estimate) in contexts().zip(&work).zip(&mut estimates) {
            let mut features = None;
            for &resource in Resource::ALL {
                let is_priced = self.models(ctx.operator(), resource)[0].prices().is_some();
                if ctx.flow().loops > 0.0
                    && (estimate.usage[resource] >= negligible[resource] || !is_priced)
                {
                    let features = features.get_or_insert_with(|| Features::of(ctx));
                    self.apply_trees(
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

    /// Returns the operator's models with the default first, or else the fallback. There is always
    /// at least one.
    fn models(&self, operator: Operator, resource: Resource) -> &[CombinedModel] {
        let own = self.find(operator).map(|model| model.by_resource[resource as usize].as_slice());
        own.filter(|models| !models.is_empty())
            .unwrap_or(std::slice::from_ref(&self.fallback[resource as usize]))
    }

    /// Estimates a node from its work terms alone. The usage is zero where the default model has
    /// another scaling function.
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
            examples: self.find(ctx.operator()).map_or(0, |model| model.examples),
        }
    }

    /// Selects one of the operator's models by out ratio, and puts its prediction of `resource`
    /// into `estimate`.
    fn apply_trees<'a>(
        &'a self,
        estimate: &mut OperatorEstimate<'a>,
        operator: Operator,
        resource: Resource,
        features: &Features,
        work: &Work,
    ) {
        estimate.size_ratio = self
            .find(operator)
            .map_or(0.0, |model| features.max_rows() / model.max_rows.max(MIN_TRAINED_ROWS));
        let models = self.models(operator, resource).iter().map(|model| {
            let scaled = model.scale(operator, resource, features, work);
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
