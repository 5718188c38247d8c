//! The SQL functions that estimate a statement.

use pgrx::pg_sys::Oid;

use crate::error::{Failure, Result};
use crate::estimation::{OperatorLine, Pipeline, StatementEstimate};
use crate::pg::ffi::{Text, as_role_read_only};
use crate::pg::function::record;
use crate::pg::plan::Naming;
use crate::pg::statement;
use crate::report;
use crate::store::models;

/// Plans `query`, and passes its estimate under the active model to `present`.
fn with_estimate<T>(
    query: &str,
    params: Option<&[Option<String>]>,
    present: impl FnOnce(&StatementEstimate) -> T,
) -> Result<T> {
    let plans = statement::describe(query, params, Naming::Relations)?;
    Ok(present(&StatementEstimate::of(&*models::active()?, &plans)))
}

record! {
    EstimateRow {
        cpu_ms: f64, cpu_ms_low: f64, cpu_ms_high: f64,
        logical_reads: f64, logical_reads_low: f64, logical_reads_high: f64,
        memory_bytes: i64, temp_bytes: i64,
        confidence: &'static str, warnings: Vec<Text>, model_id: i64,
    }
}

/// The values of a statement's parameters, as SQL passes them.
pub type Params = Option<Vec<Option<Text>>>;

pub(super) fn values(params: Params) -> Option<Vec<Option<String>>> {
    params.map(|params| params.into_iter().map(|param| Some(param?.0)).collect())
}

impl EstimateRow {
    pub(super) fn of(estimate: &StatementEstimate) -> Self {
        let (usage, low, high) = (estimate.usage(), estimate.low(), estimate.high());
        let footprint = estimate.footprint();
        let warnings = if estimate.probe_ms().is_some() {
            report::warnings_with_elapsed
        } else {
            report::warnings
        };
        Self {
            cpu_ms: usage.cpu_ms,
            cpu_ms_low: low.cpu_ms,
            cpu_ms_high: high.cpu_ms,
            logical_reads: usage.logical_reads,
            logical_reads_low: low.logical_reads,
            logical_reads_high: high.logical_reads,
            memory_bytes: footprint.memory_bytes as i64,
            temp_bytes: footprint.temp_bytes as i64,
            confidence: estimate.confidence().name(),
            warnings: warnings(estimate).into_iter().map(Text).collect(),
            model_id: estimate.model_id(),
        }
    }
}

/// Implements both SQL overloads. `params` is `None` for the one without that argument.
pub fn estimate_resources(query: Text, params: Params) -> Result<EstimateRow> {
    with_estimate(&query.0, values(params).as_deref(), EstimateRow::of)
}

record! {
    DurationRow {
        elapsed_ms: f64, elapsed_ms_low: f64, elapsed_ms_high: f64,
        confidence: &'static str, warnings: Vec<Text>,
    }
}

/// It is not STRICT, because `params` defaults to NULL.
pub fn estimate_duration(query: Option<Text>, params: Params) -> Result<Vec<DurationRow>> {
    let Some(query) = query else { return Ok(Vec::new()) };
    with_estimate(&query.0, values(params).as_deref(), |estimate| {
        let elapsed = estimate.elapsed();
        vec![DurationRow {
            elapsed_ms: elapsed.ms,
            elapsed_ms_low: elapsed.low_ms,
            elapsed_ms_high: elapsed.high_ms,
            confidence: estimate.confidence().min(elapsed.confidence()).name(),
            warnings: report::warnings_with_elapsed(estimate).into_iter().map(Text).collect(),
        }]
    })
}

/// Implements `try_estimate(query, userid)`, whose PL/pgSQL body catches the errors.
pub fn estimate_as(query: Text, userid: Oid) -> Result<EstimateRow> {
    as_role_read_only(userid, || estimate_resources(query, None))
}

/// Returns the function that writes a report in this format.
pub(super) fn reporter(format: &str) -> Result<fn(&StatementEstimate) -> Vec<String>> {
    Ok(match &*format.to_ascii_lowercase() {
        "text" => report::text,
        "stable" => report::stable_text,
        "json" => |estimate| vec![report::json(estimate)],
        _ => return Err(Failure::unknown_format(format)),
    })
}

pub fn explain_with_params(query: Text, params: Params, format: Text) -> Result<Vec<Text>> {
    let present = reporter(&format.0)?;
    let plans = statement::describe(&query.0, values(params).as_deref(), Naming::Explained)?;
    Ok(present(&StatementEstimate::of(&*models::active()?, &plans)).into_iter().map(Text).collect())
}

pub fn explain_resources(query: Text, format: Text, execute: bool) -> Result<Vec<Text>> {
    if !execute {
        return explain_with_params(query, None, format);
    }
    let present = reporter(&format.0)?;
    let model = models::active()?;
    let captures = statement::execute(&query.0, Naming::Explained)?;
    Ok(present(&StatementEstimate::of_runs(&model, &captures)).into_iter().map(Text).collect())
}

record! {
    OperatorRow {
        node_id: i32, parent_id: Option<i32>, pipeline: i32, operator: &'static str,
        relation: Option<Text>, rows: f64, loops: f64, cpu_ms: f64, logical_reads: f64,
        scaling: Text, out_ratio: f64, memory_bytes: i64, temp_bytes: i64,
    }
}

pub fn operators(query: Text) -> Result<Vec<OperatorRow>> {
    let row = |line: OperatorLine| OperatorRow {
        node_id: line.node_id as i32,
        parent_id: line.parent_id.map(|id| id as i32),
        pipeline: line.pipeline as i32,
        operator: line.node.operator.name(),
        relation: line.relation.map(|name| Text(name.to_owned())),
        rows: line.estimate.flow.rows,
        loops: line.estimate.flow.loops,
        cpu_ms: line.estimate.usage.cpu_ms,
        logical_reads: line.estimate.usage.logical_reads,
        scaling: Text(line.estimate.scaling.to_string()),
        out_ratio: line.estimate.out_ratio,
        memory_bytes: line.footprint.memory_bytes as i64,
        temp_bytes: line.footprint.temp_bytes as i64,
    };
    with_estimate(&query.0, None, |estimate| estimate.lines().into_iter().map(row).collect())
}

record! {
    PipelineRow {
        pipeline: i32, depends_on: Vec<i32>, node_ids: Vec<i32>,
        cpu_ms: f64, logical_reads: f64, memory_bytes: i64,
    }
}

pub fn pipelines(query: Text) -> Result<Vec<PipelineRow>> {
    let row = |pipeline: Pipeline| PipelineRow {
        pipeline: pipeline.number as i32,
        depends_on: pipeline.depends_on.iter().map(|&number| number as i32).collect(),
        node_ids: pipeline.node_ids.iter().map(|&id| id as i32).collect(),
        cpu_ms: pipeline.usage.cpu_ms,
        logical_reads: pipeline.usage.logical_reads,
        memory_bytes: pipeline.memory_bytes as i64,
    };
    with_estimate(&query.0, None, |estimate| estimate.pipelines().into_iter().map(row).collect())
}
