//! Fits the models of every operator: first prices that all operators share, then each operator's
//! own combined models.

use std::collections::BTreeMap;

use super::Options;
use super::examples::{OperatorExamples, collect_examples};
use super::scaling_choice::OperatorTrainer;
use crate::cost::work::{Penalty, PriceExample, Prices, fit_prices};
use crate::error::{Error, Result};
use crate::estimate::Model;
use crate::flow::RowCounts;
use crate::learn::Example;
use crate::learn::operator_models::{MIN_EXAMPLES, OperatorModel, OperatorModels};
use crate::learn::scaling::SweptForms;
use crate::monitor::Monitor;
use crate::plan::Operator;
use crate::sample::{Resource, Sample};
use crate::stats::median;

/// The most examples of each operator in the pooled fit, so that the common operators do not decide
/// it alone. Guessed.
const MAX_POOLED_EXAMPLES: usize = 1500;

/// An example shows the machine's speed only if its CPU time is over this multiple of the
/// resource's floor. Guessed.
const MIN_TIMED_FLOOR_FACTOR: f64 = 10.0;
/// The lowest factor by which the machine's speed changes the base model's CPU prices. Guessed.
const MIN_MACHINE_FACTOR: f64 = 0.1;
/// The highest factor by which the machine's speed changes the base model's CPU prices. Guessed.
const MAX_MACHINE_FACTOR: f64 = 10.0;

/// How an operator's models are built.
#[derive(Clone, Copy)]
pub enum Method<'a> {
    /// The paper's trees with no scaling function.
    Mart,
    /// The paper's technique: combined models, and selection by out ratio.
    Scaling,
    /// Combined models with work terms as one more scaling function, and trees on the log ratio.
    /// Training starts from the given model, which also supplies the operators that samples lack.
    Default(&'a Model),
}

/// Fits the models of every operator in `samples`, or returns [`Error::NoSamples`] if no plan node
/// ran in any of them.
pub fn fit_operators(
    samples: &[&Sample],
    method: Method,
    counts: RowCounts,
    swept_forms: &SweptForms,
    options: &Options,
    monitor: &mut dyn Monitor,
) -> Result<OperatorModels> {
    options.validate()?;
    let operators = collect_examples(samples, counts, options.seed, monitor)?;
    if operators.is_empty() {
        return Err(Error::NoSamples);
    }
    let nominal = Model::nominal();
    let base = if let Method::Default(base) = method { base } else { &nominal };
    // Reads are counted exactly, so a few examples are enough to move their prices.
    let is_fitted = |resource| resource == Resource::Cpu && !base.operators.operators().is_empty();
    let penalty = |resource| if is_fitted(resource) { Penalty::FITTED } else { Penalty::NOMINAL };
    let pooled = Resource::try_each(|resource| {
        fit_pooled_prices(
            &operators,
            base.operators.pooled_prices(resource),
            resource,
            penalty(resource),
            monitor,
        )
    })?;
    let prior = |operator, resource: Resource| {
        base.operators.prior(operator, resource, &pooled[resource as usize])
    };

    let params = options.params();
    let mut models = BTreeMap::new();
    for (done, (&operator, OperatorExamples { examples, seen })) in operators.iter().enumerate() {
        monitor.progress(operator, *seen, done, operators.len());
        let examples: Vec<&Example> = examples.iter().collect();
        let by_resource = Resource::try_each(|resource| {
            let mut trainer = OperatorTrainer {
                operator,
                resource,
                examples: &examples,
                penalty: penalty(resource),
                swept_forms,
                params: &params,
                monitor,
            };
            match method {
                _ if examples.len() < MIN_EXAMPLES => Ok(Vec::new()),
                Method::Mart => trainer.mart_models(),
                Method::Scaling => trainer.paper_models(),
                Method::Default(_) => trainer.default_models(&prior(operator, resource)),
            }
        })?;
        let max_rows =
            examples.iter().map(|example| example.features.max_rows()).fold(0.0, f64::max);
        models.insert(operator, OperatorModel { operator, examples: *seen, max_rows, by_resource });
    }
    // An operator with too few examples keeps the base's model, rebased on the new pooled prices.
    // The base's examples count only if they were measured on this machine.
    for inherited in base.operators.operators() {
        let seen = models.get(&inherited.operator).map_or(0, |model| model.examples);
        if seen < MIN_EXAMPLES {
            let by_resource = Resource::each(|resource| vec![prior(inherited.operator, resource)]);
            let examples =
                if base.trained_on_this_machine { inherited.examples.max(seen) } else { seen };
            models
                .insert(inherited.operator, OperatorModel { examples, by_resource, ..*inherited });
        }
    }
    Ok(OperatorModels::new(models.into_values().collect(), pooled))
}

/// Fits one set of prices for all operators, since work such as a numeric multiplication costs the
/// same in any of them.
fn fit_pooled_prices(
    operators: &BTreeMap<Operator, OperatorExamples>,
    prior: &Prices,
    resource: Resource,
    penalty: Penalty,
    monitor: &mut dyn Monitor,
) -> Result<Prices> {
    let examples = operators.values().flat_map(|operator| {
        operator.examples.iter().step_by(operator.examples.len().div_ceil(MAX_POOLED_EXAMPLES))
    });
    let examples: Vec<PriceExample> =
        examples.map(|example| example.for_prices(resource)).collect();
    // All CPU prices are first scaled to this machine's speed, so that the units that no example
    // has follow it too.
    let timed = examples.iter().filter(|example| {
        resource == Resource::Cpu && example.actual > MIN_TIMED_FLOOR_FACTOR * resource.floor()
    });
    let time_factor = median(
        timed.map(|example| example.actual / (prior.total(example.work) + resource.floor())),
    );
    let prior =
        prior.times(time_factor.unwrap_or(1.0).clamp(MIN_MACHINE_FACTOR, MAX_MACHINE_FACTOR));
    fit_prices(&examples, &prior, resource.floor(), penalty, monitor)
}
