//! The functions that say how far to trust the active model.

use resource_model::eval::error_analysis::SampleError;
use resource_model::eval::{self, Basis};
use resource_model::flow::RowCounts;
use resource_model::{Resource, Sample};

use crate::capture;
use crate::error::{Failure, Result};
use crate::pg::ffi::Value;
use crate::pg::function::{Arguments, Rows};
use crate::store::{models, samples};
use crate::training::Cancellable;

pub fn evaluate(arguments: &Arguments) -> Result<Rows> {
    let true_rows = arguments[0].as_bool().ok_or_else(|| Failure::null_argument("true_rows"))?;
    capture::flush().unwrap_or_else(Failure::warn);
    let (active, stored) = (models::active()?, samples::load()?);
    let samples: Vec<&Sample> = stored.iter().map(|(_, sample)| sample).collect();
    let (older, newer) = samples
        .split_at(stored.partition_point(|(sample_id, _)| *sample_id <= active.last_sample_id));
    let counts = if true_rows { RowCounts::Actual } else { RowCounts::Planned };
    let evaluation = eval::evaluate(&active.model, older, newer, counts, &mut Cancellable)?;
    if evaluation.lines.is_empty() {
        return Err(Failure::nothing_to_evaluate());
    }
    let basis = match evaluation.basis {
        Basis::HeldOut => "the statements that its training held out",
        Basis::Newer => "the statements captured since its training",
        Basis::NewerOnly => {
            "the stored statements; its own samples are not here, so each half of these trained the other techniques for the other half"
        }
    };
    pgrx::notice!("evaluating model {} on {basis}", active.model_id);
    let row = |line: &eval::Line| {
        let scores = line.scores;
        let figures = [
            scores.l1_error,
            scores.within_1_5,
            scores.within_2,
            scores.median_ratio,
            scores.p90_ratio,
        ];
        let names = [line.technique.into(), line.resource.name().into(), scores.queries.into()];
        names
            .into_iter()
            .chain(figures.map(Value::from))
            .chain([line.range_coverage.into()])
            .collect()
    };
    Ok(evaluation.lines.iter().map(row).collect())
}

pub fn operator_models(_: &Arguments) -> Result<Rows> {
    let active = models::active()?;
    let mut rows = Rows::new();
    for own in active.model.operators.operators() {
        for &resource in Resource::ALL {
            let models = &own.by_resource[resource as usize];
            let Some(default) = models.first() else { continue };
            rows.push(vec![
                active.model_id.into(),
                own.operator.name().into(),
                resource.name().into(),
                own.samples.into(),
                models.iter().map(|model| model.scaling.to_string()).collect::<Vec<_>>().into(),
                active
                    .model
                    .forms
                    .of(own.operator, resource)
                    .map(|factor| factor.to_string())
                    .collect::<Vec<_>>()
                    .into(),
                default.trees().into(),
                default.error.exp().into(),
            ]);
        }
    }
    Ok(rows)
}

/// What the active model makes of one stored sample's plan, and of its true row counts.
pub fn sample_estimate(arguments: &Arguments) -> Result<Rows> {
    let Some(sample) = super::views::decode(&arguments[0]) else { return Ok(Rows::new()) };
    let miss = SampleError::of(&models::active()?.model, &sample);
    Ok(vec![vec![
        miss.estimate.cpu_ms.into(),
        miss.estimate.logical_reads.into(),
        miss.ratio_error.into(),
        miss.model_ratio_error.into(),
        miss.worst_operator.map(|operator| operator.name()).into(),
    ]])
}
