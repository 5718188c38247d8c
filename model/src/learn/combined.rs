//! A combined model: a scaling function times a MART model of what is left (section 6.1).

use serde::{Deserialize, Serialize};

use super::Example;
use super::features::{Feature, Features};
use super::mart::{Mart, Params, Table};
use super::scaling::Scaling;
use crate::cost::work::{Prices, Work};
use crate::error::{Result, intact};
use crate::monitor::Monitor;
use crate::plan::Operator;
use crate::sample::Resource;
use crate::stats::{Loss, bounded};

/// What the trees are fitted to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    /// The paper's: usage over the scaling function, with squared loss and the paper's features.
    Quotient,
    /// The logarithm of that, with a robust loss and all features. A small query then counts
    /// as much as a large one.
    LogRatio,
}

/// The values of one feature that a model was trained on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Range {
    feature: Feature,
    low: f32,
    high: f32,
}

impl Range {
    /// How far `value` lies outside, in widths of the range (section 6.3). The paper prints
    /// `min` for the outer `max`, which would always give zero.
    fn out_ratio(self, value: f32) -> f64 {
        let outside = (self.low - value).max(value - self.high).max(0.0);
        let width = if self.high > self.low { self.high - self.low } else { self.high.max(1.0) };
        bounded(f64::from(outside) / f64::from(width))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CombinedModel {
    pub scaling: Scaling,
    target: Target,
    ranges: Vec<Range>,
    mart: Mart,
    /// The weighted mean of the absolute log ratio, on held-out rows where there were any.
    pub error: f64,
}

/// An operator as one combined model sees it.
pub struct Scaled<'a> {
    pub model: &'a CombinedModel,
    resource: Resource,
    scale: f64,
    features: Features,
}

impl CombinedModel {
    /// A model that is its scaling function alone.
    pub fn new(scaling: Scaling, target: Target) -> Self {
        Self { scaling, target, ranges: vec![], mart: Mart::default(), error: 0.0 }
    }

    /// Grows trees on what the model still gets wrong about `rows`.
    pub fn boosted(
        self,
        resource: Resource,
        rows: &[&Example],
        params: &Params,
        monitor: &mut dyn Monitor,
    ) -> Result<Self> {
        let (target, mut model) = (self.target, self);
        let Some(operator) = rows.first().map(|row| row.operator) else { return Ok(model) };
        let mut ranges: Vec<Range> = (Feature::ALL.iter().copied())
            .filter(|&feature| feature.applies_to(operator) && model.can_leave_range(feature))
            .map(|feature| Range { feature, low: f32::MAX, high: 0.0 })
            .collect();
        let mut table = Table::new(Feature::COUNT);
        for row in rows {
            let scaled = model.view(row, resource);
            for range in &mut ranges {
                let value = scaled.features[range.feature];
                (range.low, range.high) = (range.low.min(value), range.high.max(value));
            }
            let weight = if target == Target::LogRatio { row.weight(resource) } else { 1.0 };
            table.push(
                &scaled.features.0,
                scaled.label(row.usage[resource]) - scaled.trees_output(),
                weight as f32,
                row.held_out,
            );
        }
        // Work terms count reads almost exactly, so there the trees need more evidence.
        let params = match target {
            Target::Quotient => params.clone(),
            Target::LogRatio => Params {
                loss: Loss::Huber(0.3),
                l2_penalty: if resource == Resource::Reads { 40.0 } else { 10.0 },
                ..params.clone()
            },
        };
        model.mart = model.mart.plus(Mart::fit(&table, &params, monitor)?);
        model.ranges = ranges;
        model.error = model.error_on(rows, resource);
        Ok(model)
    }

    pub fn scale(
        &self,
        operator: Operator,
        resource: Resource,
        features: &Features,
        work: &Work,
    ) -> Scaled<'_> {
        let mut features = features.clone();
        let scale = self.scaling.apply(operator, &mut features, work);
        if self.target == Target::Quotient {
            for &feature in Feature::ALL.iter().filter(|feature| !feature.is_in_paper()) {
                features[feature] = 0.0;
            }
        }
        Scaled { model: self, resource, scale, features }
    }

    pub fn prices(&self) -> Option<&Prices> {
        if let Scaling::Work(prices) = &self.scaling { Some(prices) } else { None }
    }

    /// The same trees over other prices.
    #[must_use]
    pub fn repriced(&self, prices: Prices) -> Self {
        Self { scaling: Scaling::Work(prices), ..self.clone() }
    }

    pub fn trees(&self) -> usize {
        self.mart.trees()
    }

    pub fn view(&self, row: &Example, resource: Resource) -> Scaled<'_> {
        self.scale(row.operator, resource, &row.features, row.work(resource))
    }

    /// Work terms scale by every size at once, so no size is an outlier to them.
    fn can_leave_range(&self, feature: Feature) -> bool {
        let covered = matches!(self.scaling, Scaling::Work(_)) && feature.is_size();
        feature.is_in_paper() && feature.is_numeric() && !covered
    }

    fn error_on(&self, rows: &[&Example], resource: Resource) -> f64 {
        let any_held_out = rows.iter().any(|row| row.held_out);
        let (mut sum, mut total) = (0.0, 0.0);
        for row in rows.iter().filter(|row| row.held_out == any_held_out) {
            let estimate = self.view(row, resource).predict();
            sum += row.weight(resource)
                * crate::sample::metrics::ratio_error(resource, estimate, row.usage[resource]).ln();
            total += row.weight(resource);
        }
        crate::stats::ratio(sum, total)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        self.scaling.validate()?;
        intact(self.error.is_finite(), "a model's error is not a number")?;
        let is_range = |range: &Range| range.low.is_finite() && range.high.is_finite();
        intact(self.ranges.iter().all(is_range), "a feature's range is not a number")?;
        self.mart.validate(Feature::COUNT)
    }
}

impl Scaled<'_> {
    /// Never negative, and always finite.
    pub fn predict(&self) -> f64 {
        let output = self.trees_output();
        bounded(match self.model.target {
            Target::Quotient => self.scale * output,
            Target::LogRatio => self.padded_scale() * output.exp() - self.resource.floor(),
        })
    }

    pub fn trees_output(&self) -> f64 {
        self.model.mart.predict(&self.features.0)
    }

    /// The out ratios above zero, largest first.
    pub fn out_ratios(&self) -> Vec<f64> {
        let ratios =
            self.model.ranges.iter().map(|range| range.out_ratio(self.features[range.feature]));
        let mut ratios: Vec<f64> = ratios.filter(|&ratio| ratio > 0.0).collect();
        ratios.sort_by(|a, b| b.total_cmp(a));
        ratios
    }

    fn label(&self, actual: f64) -> f64 {
        match self.model.target {
            Target::Quotient => actual / self.scale,
            Target::LogRatio => ((actual + self.resource.floor()) / self.padded_scale()).ln(),
        }
    }

    /// Work terms are in the resource's own unit, and may come to zero.
    fn padded_scale(&self) -> f64 {
        let in_own_unit = matches!(self.model.scaling, Scaling::Work(_));
        self.scale + if in_own_unit { self.resource.floor() } else { 0.0 }
    }
}
