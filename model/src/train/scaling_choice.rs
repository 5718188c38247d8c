//! Chooses, at training time, which scaling functions an operator keeps and which is its default.
//!
//! `learn/scaling/candidates.rs` proposes the functions, and this file fits a combined model for
//! each that is good enough. At estimation time, `learn/scaling/out_ratio.rs` picks one of the kept
//! models for each plan node.

use crate::cost::work::{Penalty, PriceExample, Prices, fit_prices};
use crate::error::Result;
use crate::learn::Example;
use crate::learn::combined::{CombinedModel, Target};
use crate::learn::mart::Params;
use crate::learn::scaling::{self, Candidate, Scaling, SweptForms};
use crate::monitor::Monitor;
use crate::plan::Operator;
use crate::sample::Resource;
use crate::stats::bounded;

/// Work terms say more about growth than any one or two features can. Another scaling function is
/// kept only if its error is under this share of theirs, both alone and with its trees. Guessed.
const MAX_ALTERNATIVE_ERROR_SHARE: f64 = 0.7;
/// Work terms count reads almost exactly, and trees carry the layout of the training tables over to others. So for
/// reads, more trees have to meet that share too, and lower the mean log ratio by this much besides. Measured: the
/// trees that this drops made new searches worse, and the benchmark's other statements no better.
const MIN_READS_ERROR_GAIN: f64 = 0.02;
/// Scaling functions of features are tried only if at least this share of the examples used the
/// resource. An operator that reads nothing itself, such as a Sort, has no reads to scale. Guessed.
const MIN_NONZERO_SHARE: f64 = 0.25;

/// Fits the combined models of one operator for one resource.
pub struct OperatorTrainer<'a> {
    pub operator: Operator,
    pub resource: Resource,
    pub examples: &'a [&'a Example],
    pub penalty: Penalty,
    pub swept_forms: &'a SweptForms,
    pub params: &'a Params,
    pub monitor: &'a mut dyn Monitor,
}

impl OperatorTrainer<'_> {
    /// Fits the models of the default technique: one over work terms, and one for each candidate
    /// that is clearly better.
    ///
    /// The model over work terms continues from `base_model`, whose trees cover sizes and settings
    /// that these examples may lack.
    pub fn default_models(&mut self, base_model: &CombinedModel) -> Result<Vec<CombinedModel>> {
        let (resource, examples) = (self.resource, self.examples);
        let work_model = base_model.with_prices(self.fit_own_prices(base_model)?);
        if self.operator == Operator::Triggers {
            // No feature shows what a trigger does, so trees could only fit noise.
            return Ok(vec![self.without_more_trees(work_model)?]);
        }
        let mut models = vec![self.with_useful_trees(work_model)?];
        let Some(error_to_beat) = self.error_to_beat(&models[0]) else { return Ok(models) };
        let max_error = MAX_ALTERNATIVE_ERROR_SHARE
            * scaling::fit_error(&models[0].scaling, self.operator, resource, examples);
        let candidates = self.candidates()?;
        for candidate in candidates.into_iter().filter(|candidate| candidate.error < max_error) {
            let alternative = self.fit(candidate.scaling, Target::LogRatio)?;
            if alternative.error < error_to_beat {
                models.push(alternative);
            }
        }
        Ok(default_first(models))
    }

    /// Fits the models of the paper's technique: plain MART, and one for every candidate.
    pub fn paper_models(&mut self) -> Result<Vec<CombinedModel>> {
        let mut models = self.mart_models()?;
        for candidate in self.candidates()? {
            models.push(self.fit(candidate.scaling, Target::Quotient)?);
        }
        Ok(default_first(models))
    }

    /// Fits a single model without a scaling function.
    pub fn mart_models(&mut self) -> Result<Vec<CombinedModel>> {
        Ok(vec![self.fit(Scaling::None, Target::Quotient)?])
    }

    /// Returns the error under which another model is clearly better, or `None` if none can be.
    fn error_to_beat(&self, model: &CombinedModel) -> Option<f64> {
        let gain = if self.resource == Resource::Reads { MIN_READS_ERROR_GAIN } else { 0.0 };
        Some(MAX_ALTERNATIVE_ERROR_SHARE * model.error - gain).filter(|&error| error > 0.0)
    }

    fn without_more_trees(&mut self, model: CombinedModel) -> Result<CombinedModel> {
        let params = Params { iterations: 0, ..self.params.clone() };
        model.boosted(self.resource, self.examples, &params, self.monitor)
    }

    fn with_useful_trees(&mut self, model: CombinedModel) -> Result<CombinedModel> {
        if self.resource == Resource::Cpu {
            return model.boosted(self.resource, self.examples, self.params, self.monitor);
        }
        let plain = self.without_more_trees(model.clone())?;
        let Some(max_error) = self.error_to_beat(&plain) else { return Ok(plain) };
        let boosted = model.boosted(self.resource, self.examples, self.params, self.monitor)?;
        Ok(if boosted.error < max_error { boosted } else { plain })
    }

    /// Fits the operator's prices to its usage divided by the factor that the trees of `base_model`
    /// predict, since those trees stay in the model.
    fn fit_own_prices(&mut self, base_model: &CombinedModel) -> Result<Prices> {
        let (resource, floor) = (self.resource, self.resource.floor());
        let examples: Vec<PriceExample> = (self.examples.iter())
            .map(|example| {
                let trees_factor = base_model.scale_example(example, resource).trees_output().exp();
                let actual = bounded((example.usage[resource] + floor) / trees_factor - floor);
                PriceExample { actual, ..example.for_prices(resource) }
            })
            .collect();
        let prices = base_model.prices().expect("a prior model scales by work terms");
        fit_prices(&examples, prices, floor, self.penalty, self.monitor)
    }

    /// Returns the scaling functions of features that are worth growing trees for.
    fn candidates(&mut self) -> Result<Vec<Candidate>> {
        let (resource, examples) = (self.resource, self.examples);
        let nonzero = examples.iter().filter(|example| example.usage[resource] > 0.0).count();
        let is_seldom_used = (nonzero as f64) < MIN_NONZERO_SHARE * examples.len() as f64;
        if is_seldom_used || self.monitor.is_out_of_time() {
            return Ok(Vec::new());
        }
        scaling::best_candidates(self.operator, resource, examples, self.swept_forms, self.monitor)
    }

    fn fit(&mut self, scaling: Scaling, target: Target) -> Result<CombinedModel> {
        let model = CombinedModel::new(scaling, target);
        model.boosted(self.resource, self.examples, self.params, self.monitor)
    }
}

/// Sorts models by their held-out error. The first is the operator's default model.
fn default_first(mut models: Vec<CombinedModel>) -> Vec<CombinedModel> {
    models.sort_by(|a, b| a.error.total_cmp(&b.error));
    models
}
