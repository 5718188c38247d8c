//! The variances of log usage that do not come from row counts; `flow/variance.rs` has those.

use crate::cost::NodeContext;
use crate::plan::{Attribute, Step};
use crate::sample::{Resource, Usage};

// The variance of an operator model on a node that has no usage correction. Guessed.
const MODEL_CPU_VARIANCE: f64 = 0.06;
const MODEL_READS_VARIANCE: f64 = 0.03;
// The variance between two runs of one statement. Guessed.
const RERUN_CPU_VARIANCE: f64 = 0.025;
const RERUN_READS_VARIANCE: f64 = 0.0004;
/// Added to CPU time when the model was trained on another machine. Guessed.
const OTHER_MACHINE_CPU_VARIANCE: f64 = 0.2;
/// Added to the reads of a parallel plan. Each process repeats some of them, and it varies how many
/// take part. Guessed.
const PARALLEL_READS_VARIANCE: f64 = 0.01;
/// Added when the usage is close to zero, where one stray read is a large relative error. Guessed.
const NEAR_ZERO_VARIANCE: f64 = 0.1;
/// Added to the CPU time of a node whose work depends on what its values hold. Guessed, so that the
/// interval reaches about four times to either side.
const CONTENT_CPU_VARIANCE: f64 = 0.7;
/// Regular expressions count for that if they take this share of the node's time. Guessed.
const MIN_REGEX_SHARE: f64 = 0.5;
/// Fetches from a TOAST table count for that if they take this share of the node's time. Guessed.
const MIN_DETOAST_SHARE: f64 = 0.05;

/// The variance of an operator model, for each of [`Resource::ALL`].
pub(super) const MODEL_VARIANCE: [f64; Resource::COUNT] =
    [MODEL_CPU_VARIANCE, MODEL_READS_VARIANCE];
/// The variance between runs, for each of [`Resource::ALL`].
pub(crate) const RERUN_VARIANCE: [f64; Resource::COUNT] =
    [RERUN_CPU_VARIANCE, RERUN_READS_VARIANCE];

/// Returns the variance of a node's log usage that comes from the content of its values. No catalog says
/// whether those in a TOAST table are compressed, how long a distance between two values or a regular
/// expression takes, or whether dead rows have been pruned from their pages.
pub(super) fn content_variance(ctx: NodeContext, resource: Resource, usage: Usage) -> f64 {
    let has_costly_steps = || {
        let steps = ctx.steps();
        let share = |step: Step| steps[step as usize] * step.nominal_ns() / 1e6 / usage.cpu_ms;
        share(Step::Detoast) + share(Step::ToastPage) > MIN_DETOAST_SHARE
            || share(Step::Regex) > MIN_REGEX_SHARE
    };
    let depends = resource == Resource::Cpu
        && (ctx.node().has(Attribute::OrdersByDistance)
            || (ctx.operator().is_full_scan()
                && ctx.get(Attribute::DeadRows) > ctx.get(Attribute::TableRows))
            || has_costly_steps());
    if depends { CONTENT_CPU_VARIANCE } else { 0.0 }
}

/// Returns the standard deviation of a statement's log usage, by adding to that of its operators
/// the variances that apply to the statement as a whole.
pub(super) fn statement_log_stddev(
    usage: Usage,
    of_operators: Usage,
    trained_on_this_machine: bool,
    is_parallel: bool,
) -> Usage {
    Usage::from_fn(|resource| {
        let added = match resource {
            Resource::Cpu if !trained_on_this_machine => OTHER_MACHINE_CPU_VARIANCE,
            Resource::Reads if is_parallel => PARALLEL_READS_VARIANCE,
            _ => 0.0,
        };
        let floor_share = resource.floor() / (usage[resource] + resource.floor());
        let variance = of_operators[resource].powi(2)
            + RERUN_VARIANCE[resource as usize]
            + added
            + NEAR_ZERO_VARIANCE * floor_share.powi(2);
        variance.sqrt()
    })
}
