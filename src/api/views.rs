//! The SQL functions behind the views `status` and `operator_samples`.

use std::collections::BTreeMap;

use pgrx::datum::JsonString;
use resource_model::Sample;
use resource_model::cost::NodeContext;
use resource_model::flow::RowCounts;
use resource_model::learn::features::{Feature, Features};
use resource_model::plan::{Operator, PlanTree};

use crate::capture;
use crate::error::{Failure, Result};
use crate::pg::ffi::Text;
use crate::pg::function::record;

record! {
    StatusRow { preloaded: bool, queued: i64, dropped: i64, last_error: Option<Text> }
}

pub fn capture_status() -> Result<StatusRow> {
    let status = capture::status();
    Ok(StatusRow {
        preloaded: status.preloaded,
        queued: status.queued as i64,
        dropped: status.dropped as i64,
        last_error: status.last_error.map(Text),
    })
}

/// Decodes a stored sample. A damaged one only gives a warning, so that a view still shows the
/// other samples.
pub fn decode_or_warn(bytes: &[u8]) -> Option<Sample> {
    Sample::from_bytes(bytes).map_err(|cause| Failure::unreadable_samples(1, &cause).warn()).ok()
}

record! {
    SampleOperatorRow {
        node_id: i32, parent_id: Option<i32>, operator: &'static str,
        cpu_ms: f64, logical_reads: f64,
        planned_rows: f64, actual_rows: f64, planned_loops: f64, actual_loops: f64,
        planned_features: Vec<f64>, actual_features: Vec<f64>,
    }
}

/// Returns a row for each operator of a stored sample, with the features that training computes.
pub fn sample_operators(sample: Vec<u8>) -> Result<Vec<SampleOperatorRow>> {
    let Some(sample) = decode_or_warn(&sample) else { return Ok(Vec::new()) };
    let tree = PlanTree::of(&sample.plan);
    let [planned, actual] =
        [RowCounts::Planned, RowCounts::Actual].map(|counts| counts.flows(&tree, &sample));
    let features = |ctx: NodeContext| Features::of(ctx).0.map(f64::from).to_vec();
    let row = |(planned, actual): (NodeContext, NodeContext)| SampleOperatorRow {
        node_id: actual.at as i32,
        parent_id: actual.node().parent.map(|id| id as i32),
        operator: actual.operator().name(),
        cpu_ms: sample.measurements[actual.at].usage.cpu_ms,
        logical_reads: sample.measurements[actual.at].usage.logical_reads,
        planned_rows: planned.flow().rows,
        actual_rows: actual.flow().rows,
        planned_loops: planned.flow().loops,
        actual_loops: actual.flow().loops,
        planned_features: features(planned),
        actual_features: features(actual),
    };
    Ok(NodeContext::all(&tree, &planned).zip(NodeContext::all(&tree, &actual)).map(row).collect())
}

/// Returns the features that apply to `operator` as a JSON object. This is separate from
/// [`sample_operators`], so that a query which does not select features does not build their JSON.
pub fn name_features(operator: Text, features: Vec<Option<f64>>) -> Result<Option<JsonString>> {
    let Some(&operator) = Operator::ALL.iter().find(|known| known.name() == operator.0) else {
        return Ok(None);
    };
    let named: BTreeMap<&str, f32> = (Feature::ALL.iter().zip(features))
        .filter(|(feature, _)| feature.applies_to(operator))
        .map(|(feature, value)| (feature.name(), value.unwrap_or_default() as f32))
        .collect();
    Ok(serde_json::to_string(&named).ok().map(JsonString))
}
