//! Words the totals of an estimate, its comparison with a run, and the message for an exceeded
//! limit.

use resource_model::cost::Footprint;
use resource_model::sample::metrics::ratio_error;
use resource_model::{Resource, Usage};

use super::units::{amount, count, duration, percent, size};
use crate::error::LimitViolation;
use crate::estimation::{Actual, OperatorLine, StatementEstimate};

/// An estimate within this factor of the actual usage counts as accurate. Derived from the paper,
/// whose best class of ratio error ends here.
const ACCURATE_FACTOR: f64 = 1.5;

pub fn label(resource: Resource) -> &'static str {
    match resource {
        Resource::Cpu => "CPU",
        Resource::Reads => "logical reads",
    }
}

/// Formats the estimate of one resource with its prediction interval.
pub fn total(estimate: &StatementEstimate, resource: Resource) -> String {
    let [usage, low, high] = [estimate.usage(), estimate.low(), estimate.high()]
        .map(|usage| amount(resource, usage[resource]));
    format!("{usage} (9 times in 10, {low} to {high})")
}

/// Formats the time on the clock with its prediction interval.
pub fn elapsed(estimate: &StatementEstimate) -> String {
    let elapsed = estimate.elapsed();
    let [ms, low, high] = [elapsed.ms, elapsed.low_ms, elapsed.high_ms].map(duration);
    format!("{ms} (9 times in 10, {low} to {high})")
}

/// Formats the memory, and the temporary files if there are any.
pub fn footprint(footprint: Footprint) -> String {
    match footprint.temp_bytes {
        ..1.0 => size(footprint.memory_bytes),
        spilled => {
            format!("{}, and {} in temporary files", size(footprint.memory_bytes), size(spilled))
        }
    }
}

pub fn confidence(estimate: &StatementEstimate) -> String {
    format!("{} (model {})", estimate.confidence().name(), estimate.model_id())
}

/// Names the main cause of the error, or returns `None` if the estimate was accurate. The cause is
/// the row counts if knowing them removes more than half of the log error, and otherwise the model.
pub fn error_cause(estimated: Usage, actual: &Actual, resource: Resource) -> Option<&'static str> {
    let error = |usage: Usage| ratio_error(resource, usage[resource], actual.usage[resource]);
    let true_rows_error = error(actual.with_true_rows);
    (error(estimated) > ACCURATE_FACTOR).then_some(
        if true_rows_error * true_rows_error < error(estimated) { "row counts" } else { "model" },
    )
}

/// Formats the actual usage of one resource, and says how far off the estimate was and why.
pub fn comparison(estimate: &StatementEstimate, actual: &Actual, resource: Resource) -> String {
    let (usage, used) = (estimate.usage(), actual.usage[resource]);
    let Some(cause) = error_cause(usage, actual, resource) else {
        return format!("{}; the estimate was within {ACCURATE_FACTOR}x", amount(resource, used));
    };
    format!(
        "{}; the estimate was {:.1}x too {}, because of the {cause}: with the true rows it is {}",
        amount(resource, used),
        ratio_error(resource, usage[resource], used),
        if usage[resource] > used { "high" } else { "low" },
        amount(resource, actual.with_true_rows[resource]),
    )
}

/// Words the message for an estimate of `resource` that is over `limit`.
pub fn limit_violation(
    estimate: &StatementEstimate,
    resource: Resource,
    limit: f64,
) -> LimitViolation {
    let usage = estimate.usage()[resource];
    let costliest =
        OperatorLine::costliest(&estimate.lines(), resource).map_or(String::new(), |line| {
            format!(
                "The costliest operator is {}, with {}. ",
                line.name(),
                percent(line.estimate.usage[resource], usage)
            )
        });
    let (setting, estimated, limit) = match resource {
        Resource::Cpu => ("max_cpu_ms", format!("{} of CPU", duration(usage)), duration(limit)),
        Resource::Reads => {
            ("max_logical_reads", format!("{} logical reads", count(usage)), count(limit))
        }
    };
    let detail = format!(
        "{costliest}The estimate is {}, and its confidence is {}.{}",
        total(estimate, resource),
        confidence(estimate),
        super::probe::sentences(estimate)
    );
    LimitViolation { setting, usage: estimate.usage(), estimate: estimated, limit, detail }
}
