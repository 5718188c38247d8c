//! The functions that estimate a statement.

use resource_model::Resource;

use crate::error::{Failure, Result};
use crate::estimation::{OperatorLine, Pipeline, StatementEstimate};
use crate::pg::ffi::Value;
use crate::pg::function::{Arguments, Rows};
use crate::pg::instrument::Capture;
use crate::pg::plan::Naming;
use crate::pg::statement;
use crate::report;
use crate::store::models;

fn assess(arguments: &Arguments, present: impl FnOnce(&StatementEstimate) -> Rows) -> Result<Rows> {
    let values =
        if let Value::Texts(values) = &arguments[1] { Some(values.as_slice()) } else { None };
    let plans =
        statement::describe(arguments[0].as_text().unwrap_or_default(), values, Naming::Relations)?;
    Ok(present(&StatementEstimate::of(&*models::active()?, &plans)))
}

pub fn estimate_resources(arguments: &Arguments) -> Result<Rows> {
    assess(arguments, |estimate| {
        let (ends, footprint) =
            ([estimate.usage(), estimate.low(), estimate.high()], estimate.footprint());
        let figures =
            Resource::ALL.iter().flat_map(|&resource| ends.map(|usage| usage[resource].into()));
        let rest = [
            (footprint.memory_bytes as i64).into(),
            (footprint.temp_bytes as i64).into(),
            estimate.confidence().name().into(),
            report::warnings(estimate).into(),
            estimate.model_id().into(),
        ];
        vec![figures.chain(rest).collect()]
    })
}

pub fn explain_resources(arguments: &Arguments) -> Result<Rows> {
    let (query, format) =
        (arguments[0].as_text().unwrap_or_default(), arguments[1].as_text().unwrap_or("text"));
    let present: fn(&StatementEstimate) -> Vec<String> = match format.to_ascii_lowercase().as_str()
    {
        "text" => report::text,
        "stable" => report::stable_text,
        "json" => |estimate| vec![report::json(estimate)],
        _ => return Err(Failure::unknown_format(format)),
    };
    let model = models::active()?;
    let (plans, samples) = if arguments[2].as_bool() == Some(true) {
        statement::execute(query, Naming::Explained)?.into_iter().map(Capture::into_parts).unzip()
    } else {
        (statement::describe(query, None, Naming::Explained)?, Vec::new())
    };
    let lines = present(&StatementEstimate::of(&model, &plans).beside(&samples));
    Ok(lines.into_iter().map(|line| vec![line.into()]).collect())
}

pub fn operators(arguments: &Arguments) -> Result<Rows> {
    let row = |line: OperatorLine| {
        vec![
            line.node_id.into(),
            line.parent_id.into(),
            line.pipeline.into(),
            line.node.operator.name().into(),
            line.relation.into(),
            line.estimate.flow.rows.into(),
            line.estimate.flow.loops.into(),
            line.estimate.usage.cpu_ms.into(),
            line.estimate.usage.logical_reads.into(),
            line.estimate.scaling.to_string().into(),
            line.estimate.out_ratio.into(),
            (line.footprint.memory_bytes as i64).into(),
            (line.footprint.temp_bytes as i64).into(),
        ]
    };
    assess(arguments, |estimate| estimate.lines().into_iter().map(row).collect())
}

pub fn pipelines(arguments: &Arguments) -> Result<Rows> {
    let integers = |numbers: Vec<usize>| {
        Value::Integers(numbers.into_iter().map(|number| number as i32).collect())
    };
    let row = |pipeline: Pipeline| {
        vec![
            pipeline.number.into(),
            integers(pipeline.depends_on),
            integers(pipeline.node_ids),
            pipeline.usage.cpu_ms.into(),
            pipeline.usage.logical_reads.into(),
            (pipeline.memory_bytes as i64).into(),
        ]
    };
    assess(arguments, |estimate| estimate.pipelines().into_iter().map(row).collect())
}
