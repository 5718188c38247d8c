//! The functions behind the views.

use resource_model::Sample;
use resource_model::cost::NodeContext;
use resource_model::flow::RowCounts;
use resource_model::learn::features::{Feature, Features};
use resource_model::plan::{Operator, PlanTree};

use crate::capture;
use crate::error::{Failure, Result};
use crate::pg::ffi::Value;
use crate::pg::function::{Arguments, Rows};

pub fn capture_status(_: &Arguments) -> Result<Rows> {
    let status = capture::status();
    Ok(vec![vec![
        status.preloaded.into(),
        (status.queued as i64).into(),
        (status.dropped as i64).into(),
        status.last_error.into(),
    ]])
}

/// One damaged sample must not keep a view from showing the others.
pub fn decode(stored: &Value) -> Option<Sample> {
    let sample = Sample::from_bytes(stored.as_bytes().unwrap_or_default());
    sample.map_err(|cause| Failure::unreadable_samples(1, &cause).warn()).ok()
}

/// The training rows of one stored sample, computed as training computes them.
pub fn sample_operators(arguments: &Arguments) -> Result<Rows> {
    let Some(sample) = decode(&arguments[0]) else { return Ok(Rows::new()) };
    let tree = PlanTree::of(&sample.plan);
    let [planned, actual] =
        [RowCounts::Planned, RowCounts::Actual].map(|counts| counts.flows(&tree, &sample));
    let features = |ctx: NodeContext| Value::from(Features::of(ctx).0.map(f64::from).to_vec());
    let row = |(planned, actual): (NodeContext, NodeContext)| {
        let usage = sample.measurements[actual.at].usage;
        vec![
            actual.at.into(),
            actual.node().parent.into(),
            actual.operator().name().into(),
            usage.cpu_ms.into(),
            usage.logical_reads.into(),
            planned.flow().rows.into(),
            actual.flow().rows.into(),
            planned.flow().loops.into(),
            actual.flow().loops.into(),
            features(planned),
            features(actual),
        ]
    };
    Ok(NodeContext::all(&tree, &planned).zip(NodeContext::all(&tree, &actual)).map(row).collect())
}

/// Apart from `sample_operators`, so that a query which does not ask for features does not pay
/// for their JSON.
pub fn name_features(arguments: &Arguments) -> Result<Rows> {
    let operator =
        Operator::ALL.iter().find(|operator| Some(operator.name()) == arguments[0].as_text());
    let (Some(&operator), Value::Floats(values)) = (operator, &arguments[1]) else {
        return Ok(Rows::new());
    };
    let named: std::collections::BTreeMap<&str, f32> = (Feature::ALL.iter().zip(values))
        .filter(|(feature, _)| feature.applies_to(operator))
        .map(|(feature, &value)| (feature.name(), value as f32))
        .collect();
    Ok(vec![vec![serde_json::to_string(&named).ok().into()]])
}
