//! Writes the report of `explain_resources()` as one JSON document. Its keys match the columns of
//! the SQL functions.

use resource_model::Resource;
use serde_json::{Value, json};

use super::outline::{Entry, outline};
use super::probe::Finding;
use super::{summary, warnings_with_elapsed};
use crate::estimation::{OperatorLine, Pipeline, StatementEstimate};

pub fn json(estimate: &StatementEstimate) -> String {
    let (lines, footprint) = (estimate.lines(), estimate.footprint());
    let mut document = json!({
        "memory_bytes": footprint.memory_bytes as i64,
        "temp_bytes": footprint.temp_bytes as i64,
        "confidence": estimate.confidence(),
        "warnings": warnings_with_elapsed(estimate),
        "model_id": estimate.model_id(),
        "costliest_node_id": OperatorLine::costliest(&lines, Resource::Cpu).map(|line| line.node_id),
        "operators": outline(estimate).iter().map(|entry| operator(entry, &lines[entry.node_id])).collect::<Value>(),
        "pipelines": estimate.pipelines().iter().map(pipeline).collect::<Value>(),
    });
    for &resource in Resource::ALL {
        for (suffix, usage) in
            [("", estimate.usage()), ("_low", estimate.low()), ("_high", estimate.high())]
        {
            document[format!("{}{suffix}", resource.name())] = json!(usage[resource]);
        }
    }
    let elapsed = estimate.elapsed();
    document["elapsed_ms"] = json!(elapsed.ms);
    document["elapsed_ms_low"] = json!(elapsed.low_ms);
    document["elapsed_ms_high"] = json!(elapsed.high_ms);
    if let Some(probe_ms) = estimate.probe_ms() {
        document["probe_ms"] = json!(probe_ms);
        document["misestimate"] = json!(Finding::of(estimate).map(|own| json!({
            "node_id": own.node_id,
            "planned_rows": own.planned_rows,
            "probed_rows": own.probed_rows,
            "remedy": own.remedy,
        })));
    }
    if let Some(actual) = estimate.actual() {
        let cause = |resource: &Resource| {
            (resource.name(), json!(summary::error_cause(estimate.usage(), &actual, *resource)))
        };
        document["actual"] = json!({
            "cpu_ms": actual.usage.cpu_ms,
            "logical_reads": actual.usage.logical_reads,
            "elapsed_ms": actual.elapsed_ms,
            "memory_bytes": actual.footprint.memory_bytes as i64,
            "temp_bytes": actual.footprint.temp_bytes as i64,
            "estimate_with_true_rows": actual.with_true_rows,
            "cause_of_miss": Resource::ALL.iter().map(cause).collect::<Value>(),
        });
    }
    format!("{document:#}")
}

fn operator(entry: &Entry, line: &OperatorLine) -> Value {
    let mut operator = json!({
        "node_id": line.node_id,
        "parent_id": line.parent_id,
        "pipeline": line.pipeline,
        "operator": line.node.operator,
        "relation": line.relation,
        "subplan": entry.heading,
        "title": entry.title,
        "details": entry.details,
        "rows": line.estimate.flow.rows,
        "loops": line.estimate.flow.loops,
        "cpu_ms": line.estimate.usage.cpu_ms,
        "logical_reads": line.estimate.usage.logical_reads,
        "memory_bytes": line.footprint.memory_bytes as i64,
        "temp_bytes": line.footprint.temp_bytes as i64,
    });
    if let Some(basis) = line.basis {
        operator["rows_basis"] = json!(basis);
    }
    if let Some((usage, flow)) = line.actual {
        operator["actual"] = json!({"rows": flow.rows, "loops": flow.loops, "cpu_ms": usage.cpu_ms, "logical_reads": usage.logical_reads});
    }
    operator
}

fn pipeline(pipeline: &Pipeline) -> Value {
    json!({
        "pipeline": pipeline.number,
        "depends_on": pipeline.depends_on,
        "node_ids": pipeline.node_ids,
        "cpu_ms": pipeline.usage.cpu_ms,
        "logical_reads": pipeline.usage.logical_reads,
        "memory_bytes": pipeline.memory_bytes as i64,
    })
}
