//! The sentences that sum an estimate up.

use resource_model::cost::Footprint;
use resource_model::sample::metrics::ratio_error;
use resource_model::{Resource, Usage};

use super::units::{amount, count, duration, percent, size};
use crate::error::Excess;
use crate::estimation::{Actual, OperatorLine, StatementEstimate};

/// An estimate within this factor is no miss.
const CLOSE: f64 = 1.5;

pub fn label(resource: Resource) -> &'static str {
    match resource {
        Resource::Cpu => "CPU",
        Resource::Reads => "logical reads",
    }
}

/// The estimate with its range.
pub fn total(statement: &StatementEstimate, resource: Resource) -> String {
    let [usage, low, high] = [statement.usage(), statement.low(), statement.high()]
        .map(|usage| amount(resource, usage[resource]));
    format!("{usage} (9 times in 10, {low} to {high})")
}

pub fn footprint(footprint: Footprint) -> String {
    match footprint.temp_bytes {
        ..1.0 => size(footprint.memory_bytes),
        spilled => {
            format!("{}, and {} in temporary files", size(footprint.memory_bytes), size(spilled))
        }
    }
}

pub fn confidence(statement: &StatementEstimate) -> String {
    format!("{} (model {})", statement.confidence().name(), statement.model_id())
}

/// What is to blame for a miss: the row counts, if knowing them takes most of the error away.
pub fn cause_of_miss(estimate: Usage, actual: &Actual, resource: Resource) -> Option<&'static str> {
    let error = |usage: Usage| ratio_error(resource, usage[resource], actual.usage[resource]);
    let informed = error(actual.with_true_rows);
    (error(estimate) > CLOSE).then_some(if informed * informed < error(estimate) {
        "row counts"
    } else {
        "model"
    })
}

/// How the estimate of one resource compares with the run.
pub fn verdict(statement: &StatementEstimate, actual: &Actual, resource: Resource) -> String {
    let (estimate, used) = (statement.usage(), actual.usage[resource]);
    let Some(cause) = cause_of_miss(estimate, actual, resource) else {
        return format!("{}; the estimate was within {CLOSE}x", amount(resource, used));
    };
    format!(
        "{}; the estimate was {:.1}x too {}, because of the {cause}: with the true rows it is {}",
        amount(resource, used),
        ratio_error(resource, estimate[resource], used),
        if estimate[resource] > used { "high" } else { "low" },
        amount(resource, actual.with_true_rows[resource]),
    )
}

pub fn excess(statement: &StatementEstimate, resource: Resource, limit: f64) -> Excess {
    let usage = statement.usage()[resource];
    let costliest =
        OperatorLine::costliest(&statement.lines(), resource).map_or(String::new(), |line| {
            format!(
                "The costliest operator is {}, with {}. ",
                line.name(),
                percent(line.estimate.usage[resource], usage)
            )
        });
    let (setting, estimate, limit) = match resource {
        Resource::Cpu => ("max_cpu_ms", format!("{} of CPU", duration(usage)), duration(limit)),
        Resource::Reads => {
            ("max_logical_reads", format!("{} logical reads", count(usage)), count(limit))
        }
    };
    let detail = format!(
        "{costliest}The estimate is {}, and its confidence is {}.",
        total(statement, resource),
        confidence(statement)
    );
    Excess { setting, estimate, limit, detail }
}
