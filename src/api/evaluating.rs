//! The SQL functions that report how accurate the active model is.

use resource_model::eval::error_analysis::SampleError;
use resource_model::eval::{self, Basis};
use resource_model::flow::RowCounts;
use resource_model::{Resource, Sample};

use super::views::decode_or_warn;
use crate::capture;
use crate::error::{Failure, Result};
use crate::pg::ffi::Text;
use crate::pg::function::record;
use crate::store::{models, samples};
use crate::training::Cancellable;

record! {
    EvaluationRow {
        technique: &'static str, resource: &'static str, queries: i64, l1_error: f64,
        within_1_5: f64, within_2: f64, median_ratio: f64, p90_ratio: f64,
        range_coverage: Option<f64>,
    }
}

pub fn evaluate(true_rows: bool) -> Result<Vec<EvaluationRow>> {
    capture::flush().unwrap_or_else(Failure::warn);
    let (active, stored) = (models::active()?, samples::load()?);
    let samples: Vec<&Sample> = stored.iter().map(|(_, sample)| sample).collect();
    let (older, newer) = samples
        .split_at(stored.partition_point(|(sample_id, _)| *sample_id <= active.last_sample_id));
    let counts = if true_rows { RowCounts::Actual } else { RowCounts::Planned };
    let evaluation = eval::evaluate(&active.model, older, newer, counts, &mut Cancellable)?;
    if evaluation.scores.is_empty() {
        return Err(Failure::nothing_to_evaluate());
    }
    let basis = match evaluation.basis {
        Basis::HeldOut => "the statements that its training held out",
        Basis::Newer => "the statements captured since its training",
        Basis::NewerOnly => {
            "the stored statements; its own samples are not here, so each half of these trained \
             the other techniques for the other half"
        }
    };
    pgrx::notice!("evaluating model {} on {basis}", active.model_id);
    let row = |line: &eval::TechniqueScores| EvaluationRow {
        technique: line.technique,
        resource: line.resource,
        queries: line.scores.queries as i64,
        l1_error: line.scores.l1_error,
        within_1_5: line.scores.within_1_5,
        within_2: line.scores.within_2,
        median_ratio: line.scores.median_ratio,
        p90_ratio: line.scores.p90_ratio,
        range_coverage: line.interval_coverage,
    };
    Ok(evaluation.scores.iter().map(row).collect())
}

record! {
    OperatorModelRow {
        model_id: i64, operator: &'static str, resource: &'static str, samples: i64,
        scaling_functions: Vec<Text>, swept_forms: Vec<Text>, trees: i32, ratio_error: f64,
    }
}

/// Returns a row for each operator and resource that the active model has combined models for.
/// `trees` and `ratio_error` describe the default one.
pub fn active_operator_models() -> Result<Vec<OperatorModelRow>> {
    let active = models::active()?;
    let mut rows = Vec::new();
    for trained in active.model.operators.operators() {
        for &resource in Resource::ALL {
            let models = &trained.by_resource[resource as usize];
            let Some(default) = models.first() else { continue };
            let forms = active.model.swept_forms.of(trained.operator, resource);
            rows.push(OperatorModelRow {
                model_id: active.model_id,
                operator: trained.operator.name(),
                resource: resource.name(),
                samples: trained.examples as i64,
                scaling_functions: models.iter().map(|it| Text(it.scaling.to_string())).collect(),
                swept_forms: forms.map(|factor| Text(factor.to_string())).collect(),
                trees: default.trees() as i32,
                ratio_error: default.error.exp(),
            });
        }
    }
    Ok(rows)
}

record! {
    SampleEstimateRow {
        cpu_ms: f64, logical_reads: f64, ratio_error: f64, model_ratio_error: f64,
        worst_operator: Option<&'static str>,
    }
}

/// Returns the active model's estimate for a stored sample, and its error with the planner's row
/// counts and with the true ones. A damaged sample gives no row.
pub fn sample_estimate(sample: Vec<u8>) -> Result<Vec<SampleEstimateRow>> {
    let Some(sample) = decode_or_warn(&sample) else { return Ok(Vec::new()) };
    let error = SampleError::of(&models::active()?.model, &sample);
    Ok(vec![SampleEstimateRow {
        cpu_ms: error.estimate.cpu_ms,
        logical_reads: error.estimate.logical_reads,
        ratio_error: error.ratio_error,
        model_ratio_error: error.model_ratio_error,
        worst_operator: error.worst_operator.map(|operator| operator.name()),
    }])
}
