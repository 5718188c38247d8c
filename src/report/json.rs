//! The report of `explain_resources` as one document. Its keys are the SQL functions' columns.

use resource_model::Resource;
use serde_json::{Value, json};

use super::outline::{Entry, outline};
use super::{summary, warnings};
use crate::estimation::{OperatorLine, Pipeline, StatementEstimate};

pub fn json(statement: &StatementEstimate) -> String {
    let (lines, footprint) = (statement.lines(), statement.footprint());
    let mut document = json!({
        "memory_bytes": footprint.memory_bytes as i64,
        "temp_bytes": footprint.temp_bytes as i64,
        "confidence": statement.confidence(),
        "warnings": warnings(statement),
        "model_id": statement.model_id(),
        "costliest_node_id": OperatorLine::costliest(&lines, Resource::Cpu).map(|line| line.node_id),
        "operators": outline(statement).iter().map(|entry| operator(entry, &lines[entry.node_id])).collect::<Value>(),
        "pipelines": statement.pipelines().iter().map(pipeline).collect::<Value>(),
    });
    for &resource in Resource::ALL {
        for (suffix, usage) in
            [("", statement.usage()), ("_low", statement.low()), ("_high", statement.high())]
        {
            document[format!("{}{suffix}", resource.name())] = json!(usage[resource]);
        }
    }
    if let Some(actual) = statement.actual() {
        let cause = |resource: &Resource| {
            (resource.name(), json!(summary::cause_of_miss(statement.usage(), &actual, *resource)))
        };
        document["actual"] = json!({
            "cpu_ms": actual.usage.cpu_ms,
            "logical_reads": actual.usage.logical_reads,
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
