//! Fits the models of every operator.

use std::collections::BTreeMap;

use super::Options;
use super::examples::{self, OperatorRows};
use crate::cost::work::{Evidence, Prices, fit_prices};
use crate::error::{Error, Result};
use crate::estimate::Model;
use crate::flow::RowCounts;
use crate::learn::Example;
use crate::learn::combined::{CombinedModel, Target};
use crate::learn::mart::Params;
use crate::learn::operator_models::{MIN_SAMPLES, OperatorModel, OperatorModels};
use crate::learn::scaling::{self, Forms, Scaling};
use crate::monitor::Monitor;
use crate::plan::Operator;
use crate::sample::{Resource, Sample};
use crate::stats::{bounded, median};

/// How an operator's models are built.
#[derive(Clone, Copy)]
pub enum Method<'a> {
    /// The paper's trees with no scaling function.
    Mart,
    /// The paper as written: combined models, and selection by out ratio.
    Scaling,
    /// The same with work terms as one more scaling function, and trees on the log ratio. Prices
    /// start from those of the given model, which also supplies the operators that samples lack.
    Default(&'a Model),
}

/// How many rows it takes to move a pooled price off its prior, and an operator's own price off
/// the pooled one.
const POOLED_STIFFNESS: f64 = 0.3;
const OPERATOR_STIFFNESS: f64 = 1.0;
/// Rows of each operator in the pooled fit, so that the common ones do not decide it alone.
const POOLED_ROWS: usize = 1500;
/// Work terms know more about growth than any one or two features can. Another scaling function
/// joins them only if its error is at most this share of theirs, both alone and with its trees.
const RIVAL_MARGIN: f64 = 0.7;

pub fn fit_operators(
    samples: &[&Sample],
    method: Method,
    counts: RowCounts,
    forms: &Forms,
    options: &Options,
    monitor: &mut dyn Monitor,
) -> Result<OperatorModels> {
    options.validate()?;
    let operators = examples::collect(samples, counts, options.seed, monitor)?;
    if operators.is_empty() {
        return Err(Error::NoSamples);
    }
    let nominal = Model::nominal();
    let base = if let Method::Default(base) = method { base } else { &nominal };
    let pooled = Resource::try_each(|resource| {
        pooled_prices(&operators, base.operators.pooled(resource), resource, monitor)
    })?;
    let prior = |operator, resource: Resource| {
        base.operators.carried_over(operator, resource, &pooled[resource as usize])
    };

    let params = options.params();
    let mut models = BTreeMap::new();
    for (done, (&operator, OperatorRows { rows, seen })) in operators.iter().enumerate() {
        monitor.progress(operator, *seen, done, operators.len());
        let rows: Vec<&Example> = rows.iter().collect();
        let by_resource = Resource::try_each(|resource| {
            let mut job = Job { operator, resource, rows: &rows, forms, params: &params, monitor };
            match method {
                _ if rows.len() < MIN_SAMPLES => Ok(Vec::new()),
                Method::Mart => Ok(vec![job.fit(Scaling::None, Target::Quotient)?]),
                Method::Scaling => job.paper_models(),
                Method::Default(_) => job.default_models(&prior(operator, resource)),
            }
        })?;
        let largest = rows.iter().map(|row| row.size()).fold(0.0, f64::max);
        models.insert(operator, OperatorModel { operator, samples: *seen, largest, by_resource });
    }
    for known in base.operators.operators() {
        let seen = models.get(&known.operator).map_or(0, |model| model.samples);
        if seen < MIN_SAMPLES {
            let by_resource = Resource::each(|resource| vec![prior(known.operator, resource)]);
            let samples = if base.fits_machine { known.samples.max(seen) } else { seen };
            models.insert(known.operator, OperatorModel { samples, by_resource, ..*known });
        }
    }
    Ok(OperatorModels::new(models.into_values().collect(), pooled))
}

/// One set of prices for all operators: a numeric multiplication costs the same wherever it is.
fn pooled_prices(
    operators: &BTreeMap<Operator, OperatorRows>,
    prior: &Prices,
    resource: Resource,
    monitor: &mut dyn Monitor,
) -> Result<Prices> {
    let rows = operators.values().flat_map(|operator| {
        operator.rows.iter().step_by(operator.rows.len().div_ceil(POOLED_ROWS))
    });
    let evidence = evidence(rows, resource);
    // Work that no sample shows is still faster or slower with the machine.
    let timed = evidence
        .iter()
        .filter(|row| resource == Resource::Cpu && row.actual > 10.0 * resource.floor());
    let slowness = median(timed.map(|row| row.actual / (prior.total(row.work) + resource.floor())));
    let prior = prior.times(slowness.unwrap_or(1.0).clamp(0.1, 10.0));
    fit_prices(&evidence, &prior, resource.floor(), POOLED_STIFFNESS, monitor)
}

fn evidence<'a>(rows: impl Iterator<Item = &'a Example>, resource: Resource) -> Vec<Evidence<'a>> {
    rows.map(|row| Evidence {
        work: row.work(resource),
        actual: row.usage[resource],
        weight: row.weight(resource),
    })
    .collect()
}

/// The fitting of one operator for one resource.
struct Job<'a> {
    operator: Operator,
    resource: Resource,
    rows: &'a [&'a Example],
    forms: &'a Forms,
    params: &'a Params,
    monitor: &'a mut dyn Monitor,
}

impl Job<'_> {
    fn fit(&mut self, scaling: Scaling, target: Target) -> Result<CombinedModel> {
        CombinedModel::new(scaling, target).boosted(
            self.resource,
            self.rows,
            self.params,
            self.monitor,
        )
    }

    /// An operator that reads nothing itself, such as a Sort, has nothing to scale.
    fn candidates(&mut self) -> Result<Vec<scaling::Candidate>> {
        let using = self.rows.iter().filter(|row| row.usage[self.resource] > 0.0).count();
        if 4 * using < self.rows.len() || self.monitor.is_out_of_time() {
            return Ok(Vec::new());
        }
        scaling::candidates(self.operator, self.resource, self.rows, self.forms, self.monitor)
    }

    fn paper_models(&mut self) -> Result<Vec<CombinedModel>> {
        let mut models = vec![self.fit(Scaling::None, Target::Quotient)?];
        for candidate in self.candidates()? {
            models.push(self.fit(candidate.scaling, Target::Quotient)?);
        }
        Ok(default_first(models))
    }

    /// Goes on from `prior`, whose trees know of sizes and settings that these rows may lack.
    fn default_models(&mut self, prior: &CombinedModel) -> Result<Vec<CombinedModel>> {
        let (resource, floor) = (self.resource, self.resource.floor());
        let mut evidence = evidence(self.rows.iter().copied(), resource);
        for (evidence, row) in evidence.iter_mut().zip(self.rows) {
            let trees = prior.view(row, resource).trees_output().exp();
            evidence.actual = bounded((evidence.actual + floor) / trees - floor);
        }
        let prices = prior.prices().expect("a model that is carried over has prices");
        let work =
            prior.repriced(fit_prices(&evidence, prices, floor, OPERATOR_STIFFNESS, self.monitor)?);
        let to_beat =
            RIVAL_MARGIN * scaling::misfit(&work.scaling, self.operator, resource, self.rows);
        let mut models = vec![work.boosted(resource, self.rows, self.params, self.monitor)?];
        for rival in self.candidates()?.into_iter().filter(|rival| rival.misfit < to_beat) {
            let rival = self.fit(rival.scaling, Target::LogRatio)?;
            if rival.error < RIVAL_MARGIN * models[0].error {
                models.push(rival);
            }
        }
        Ok(default_first(models))
    }
}

/// The default model is the one with the least error on held-out queries.
fn default_first(mut models: Vec<CombinedModel>) -> Vec<CombinedModel> {
    models.sort_by(|a, b| a.error.total_cmp(&b.error));
    models
}
