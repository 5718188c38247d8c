//! A combined model: a scaling function times a MART model of what is left (paper, section 6.1).

use serde::{Deserialize, Serialize};

use super::Example;
use super::features::{Feature, Features};
use super::mart::{Mart, Params, Table};
use super::scaling::{FeatureRange, Scaling};
use crate::cost::work::{Prices, Work};
use crate::error::{Result, intact};
use crate::monitor::Monitor;
use crate::plan::Operator;
use crate::sample::Resource;
use crate::sample::metrics::ratio_error;
use crate::stats::{Loss, bounded, ratio};

/// The loss for [`Target::LogRatio`]. A log ratio beyond its limit counts linearly. Guessed.
const LOG_RATIO_LOSS: Loss = Loss::Huber(0.3);
/// The L2 penalty on the leaves of CPU models with [`Target::LogRatio`]. Measured, as about the best on
/// the benchmark's development statements.
const CPU_L2_PENALTY: f64 = 50.0;
/// The L2 penalty on the leaves of read models with [`Target::LogRatio`]. Work terms count reads
/// almost exactly, so trees need more examples to overrule them. Guessed.
const READS_L2_PENALTY: f64 = 40.0;

/// What the trees are fitted to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    /// Usage over the scaling function, with squared loss and the paper's features, as in the
    /// paper.
    Quotient,
    /// The logarithm of that quotient, with a Huber loss and all features. A small query then
    /// counts as much as a large one.
    LogRatio,
}

/// A model of one operator's use of one resource.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CombinedModel {
    pub scaling: Scaling,
    target: Target,
    /// The ranges of the scaled features in training, from which out ratios are computed.
    ranges: Vec<FeatureRange>,
    mart: Mart,
    /// The weighted mean of the absolute log ratio, on held-out examples where there were any.
    pub error: f64,
}

/// A plan node as one combined model sees it: the value of the scaling function, and the features
/// after scaling.
pub struct ScaledInput<'a> {
    pub model: &'a CombinedModel,
    resource: Resource,
    scale: f64,
    features: Features,
}

impl CombinedModel {
    /// Returns a model that has no trees yet.
    pub fn new(scaling: Scaling, target: Target) -> Self {
        Self { scaling, target, ranges: vec![], mart: Mart::default(), error: 0.0 }
    }

    /// Adds trees that fit what the model still gets wrong about `examples`, which are all of one
    /// operator. The model's ranges and error become those of these examples.
    pub fn boosted(
        self,
        resource: Resource,
        examples: &[&Example],
        params: &Params,
        monitor: &mut dyn Monitor,
    ) -> Result<Self> {
        let (target, mut model) = (self.target, self);
        let Some(operator) = examples.first().map(|example| example.operator) else {
            return Ok(model);
        };
        let mut ranges: Vec<FeatureRange> = (Feature::ALL.iter().copied())
            .filter(|&feature| feature.applies_to(operator) && model.tracks_range_of(feature))
            .map(FeatureRange::empty)
            .collect();
        let mut table = Table::new(Feature::COUNT);
        for example in examples {
            let scaled = model.scale_example(example, resource);
            for range in &mut ranges {
                range.include(scaled.features[range.feature]);
            }
            let weight = if target == Target::LogRatio { example.weight(resource) } else { 1.0 };
            table.push(
                &scaled.features.0,
                scaled.label(example.usage[resource]) - scaled.trees_output(),
                weight as f32,
                example.held_out,
            );
        }
        let params = match target {
            Target::Quotient => params.clone(),
            Target::LogRatio => Params {
                loss: LOG_RATIO_LOSS,
                l2_penalty: match resource {
                    Resource::Cpu => CPU_L2_PENALTY,
                    Resource::Reads => READS_L2_PENALTY,
                },
                ..params.clone()
            },
        };
        model.mart = model.mart.plus(Mart::fit(&table, &params, monitor)?);
        model.ranges = ranges;
        model.error = model.error_on(examples, resource);
        Ok(model)
    }

    /// Applies the scaling function to a node's features and work.
    pub fn scale(
        &self,
        operator: Operator,
        resource: Resource,
        features: &Features,
        work: &Work,
    ) -> ScaledInput<'_> {
        self.scale_priced(operator, resource, features, |prices| prices.total(work))
    }

    /// As [`Self::scale`], where `total_at` returns what the node's work comes to at some prices.
    pub(super) fn scale_priced(
        &self,
        operator: Operator,
        resource: Resource,
        features: &Features,
        total_at: impl FnOnce(&Prices) -> f64,
    ) -> ScaledInput<'_> {
        let mut features = features.clone();
        let scale = self.scaling.apply_priced(operator, &mut features, total_at);
        if self.target == Target::Quotient {
            for &feature in Feature::ALL.iter().filter(|feature| !feature.is_in_paper()) {
                features[feature] = 0.0;
            }
        }
        ScaledInput { model: self, resource, scale, features }
    }

    /// Returns the prices, if the model scales by work terms.
    pub fn prices(&self) -> Option<&Prices> {
        if let Scaling::Work(prices) = &self.scaling { Some(prices) } else { None }
    }

    /// Returns a model with the same trees that scales by work terms at `prices`.
    #[must_use]
    pub fn with_prices(&self, prices: Prices) -> Self {
        Self { scaling: Scaling::Work(prices), ..self.clone() }
    }

    /// Returns the number of trees.
    pub fn trees(&self) -> usize {
        self.mart.trees()
    }

    pub fn scale_example(&self, example: &Example, resource: Resource) -> ScaledInput<'_> {
        self.scale(example.operator, resource, &example.features, example.work(resource))
    }

    /// Returns whether the feature counts towards out ratios. Work terms scale by every size at
    /// once, so no size is out of range for them.
    fn tracks_range_of(&self, feature: Feature) -> bool {
        let covered = matches!(self.scaling, Scaling::Work(_)) && feature.is_size();
        feature.is_in_paper() && feature.is_numeric() && !covered
    }

    fn error_on(&self, examples: &[&Example], resource: Resource) -> f64 {
        let any_held_out = examples.iter().any(|example| example.held_out);
        let (mut sum, mut total) = (0.0, 0.0);
        for example in examples.iter().filter(|example| example.held_out == any_held_out) {
            let estimate = self.scale_example(example, resource).predict();
            sum += example.weight(resource)
                * ratio_error(resource, estimate, example.usage[resource]).ln();
            total += example.weight(resource);
        }
        ratio(sum, total)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        self.scaling.validate()?;
        intact(self.error.is_finite(), "a model's error is not a number")?;
        intact(
            self.ranges.iter().all(FeatureRange::is_finite),
            "a feature's range is not a number",
        )?;
        self.mart.validate(Feature::COUNT)
    }
}

impl ScaledInput<'_> {
    /// Returns the estimated usage, which is finite and never negative.
    pub fn predict(&self) -> f64 {
        let output = self.trees_output();
        bounded(match self.model.target {
            Target::Quotient => self.scale * output,
            Target::LogRatio => self.scale_with_floor() * output.exp() - self.resource.floor(),
        })
    }

    /// Returns the trees' prediction of the [`Target`].
    pub fn trees_output(&self) -> f64 {
        self.model.mart.predict(&self.features.0)
    }

    /// Returns the out ratios above zero, largest first.
    pub fn out_ratios(&self) -> Vec<f64> {
        let ratios =
            self.model.ranges.iter().map(|range| range.out_ratio(self.features[range.feature]));
        let mut ratios: Vec<f64> = ratios.filter(|&ratio| ratio > 0.0).collect();
        ratios.sort_by(|a, b| b.total_cmp(a));
        ratios
    }

    /// Returns the value of the [`Target`] for a node that used `actual`.
    fn label(&self, actual: f64) -> f64 {
        match self.model.target {
            Target::Quotient => actual / self.scale,
            Target::LogRatio => ((actual + self.resource.floor()) / self.scale_with_floor()).ln(),
        }
    }

    /// Returns the value of the scaling function, plus the resource's floor for work terms. Those
    /// are in the resource's own unit and may come to zero; other functions are at least 1.
    fn scale_with_floor(&self) -> f64 {
        let in_own_unit = matches!(self.model.scaling, Scaling::Work(_));
        self.scale + if in_own_unit { self.resource.floor() } else { 0.0 }
    }
}
