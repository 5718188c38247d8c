//! The functions that estimate a statement without running it.

use resource_model::Resource;

use crate::error::Result;
use crate::pg::function::{Arguments, Rows};
use crate::pg::{Value, statement};
use crate::report::{self, Assessment};
use crate::store::models;

fn assess(arguments: &Arguments, present: impl FnOnce(&Assessment) -> Rows) -> Result<Rows> {
    let values =
        if let Value::Texts(values) = &arguments[1] { Some(values.as_slice()) } else { None };
    let plans = statement::describe(arguments[0].as_text().unwrap_or_default(), values)?;
    Ok(present(&Assessment::of(&*models::active()?, &plans)))
}

pub fn estimate_resources(arguments: &Arguments) -> Result<Rows> {
    assess(arguments, |assessment| {
        let ends = [assessment.usage(), assessment.low(), assessment.high()];
        let figures =
            Resource::ALL.iter().flat_map(|&resource| ends.map(|usage| usage[resource].into()));
        let rest = [
            assessment.confidence().name().into(),
            report::warnings(assessment).into(),
            assessment.model_id.into(),
        ];
        vec![figures.chain(rest).collect()]
    })
}

pub fn explain_resources(arguments: &Arguments) -> Result<Rows> {
    assess(arguments, |assessment| {
        report::text(assessment).into_iter().map(|line| vec![line.into()]).collect()
    })
}

pub fn operators(arguments: &Arguments) -> Result<Rows> {
    assess(arguments, |assessment| {
        let row = |line: report::Line| {
            vec![
                line.node_id.into(),
                line.parent_id.into(),
                line.node.operator.name().into(),
                line.label.relation.clone().into(),
                line.estimate.flow.rows.into(),
                line.estimate.flow.loops.into(),
                line.estimate.usage.cpu_ms.into(),
                line.estimate.usage.logical_reads.into(),
                line.estimate.scaling.to_string().into(),
                line.estimate.out_ratio.into(),
            ]
        };
        assessment.lines().map(row).collect()
    })
}
