//! The functions that estimate a statement.

use resource_model::Resource;

use crate::error::{Failure, Result};
use crate::pg::function::{Arguments, Rows};
use crate::pg::{Capture, Naming, Value, statement};
use crate::report::{self, Assessment, Line, Pipeline};
use crate::store::models;

fn assess(arguments: &Arguments, present: impl FnOnce(&Assessment) -> Rows) -> Result<Rows> {
    let values =
        if let Value::Texts(values) = &arguments[1] { Some(values.as_slice()) } else { None };
    let plans =
        statement::describe(arguments[0].as_text().unwrap_or_default(), values, Naming::Relations)?;
    Ok(present(&Assessment::of(&*models::active()?, &plans)))
}

pub fn estimate_resources(arguments: &Arguments) -> Result<Rows> {
    assess(arguments, |assessment| {
        let (ends, footprint) =
            ([assessment.usage(), assessment.low(), assessment.high()], assessment.footprint());
        let figures =
            Resource::ALL.iter().flat_map(|&resource| ends.map(|usage| usage[resource].into()));
        let rest = [
            (footprint.memory_bytes as i64).into(),
            (footprint.temp_bytes as i64).into(),
            assessment.confidence().name().into(),
            report::warnings(assessment).into(),
            assessment.model_id().into(),
        ];
        vec![figures.chain(rest).collect()]
    })
}

pub fn explain_resources(arguments: &Arguments) -> Result<Rows> {
    let (query, format) =
        (arguments[0].as_text().unwrap_or_default(), arguments[1].as_text().unwrap_or("text"));
    let present: fn(&Assessment) -> Vec<String> = match format.to_ascii_lowercase().as_str() {
        "text" => report::text,
        "stable" => report::stable_text,
        "json" => |assessment| vec![report::json(assessment)],
        _ => return Err(Failure::unknown_format(format)),
    };
    let model = models::active()?;
    let (plans, samples) = if arguments[2].as_bool() == Some(true) {
        statement::execute(query, Naming::Explained)?.into_iter().map(Capture::into_parts).unzip()
    } else {
        (statement::describe(query, None, Naming::Explained)?, Vec::new())
    };
    let lines = present(&Assessment::of(&model, &plans).beside(&samples));
    Ok(lines.into_iter().map(|line| vec![line.into()]).collect())
}

pub fn operators(arguments: &Arguments) -> Result<Rows> {
    let row = |line: Line| {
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
    assess(arguments, |assessment| assessment.lines().into_iter().map(row).collect())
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
    assess(arguments, |assessment| assessment.pipelines().into_iter().map(row).collect())
}
