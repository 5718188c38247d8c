//! Admission control: estimates a statement before it runs, and warns of it, rejects it or queues
//! it if the estimate is over `max_cpu_ms` or `max_logical_reads`.
//!
//! The `ExecutorStart` hook in `pg::hooks::executor` and the `ExecutorRun` hook call this file's
//! functions in turn:
//!
//! 1. [`must_check`] lets a statement pass if no limit is set, or if [`backoff`] knows its
//!    plan to be far below the limits.
//! 2. [`admit`] runs after the server has started the plan and checked permissions. A simple plan
//!    passes if its upper bound is far below the limits. For any other it gets the
//!    estimate from `crate::estimation`, and does what `over_limit` says, or for an estimate of low
//!    confidence `over_limit_low_confidence`. A queued statement waits in `pg::ipc::slots`, until
//!    the holder of a slot ends or aborts.
//!    With `probe` there, a statement whose range holds a limit is probed first; see [`probed`].
//! 3. [`admit_rows`] takes over if a function runs a query that is over a limit as a whole. It gets
//!    the number of rows that the function asks for; see `pg::hooks::admitted`.
//!
//! A statement that cannot be estimated runs, and the reason goes to `status.last_error`.

mod backoff;
mod probed;

use resource_model::estimate::UpperBound;
use resource_model::estimate::interval::WorkloadMatch;
use resource_model::plan::{Operator, Plan};
use resource_model::probe::Budget;
use resource_model::{Resource, Usage};

pub use backoff::invalidate_for_new_plan;

use crate::error::{Failure, LimitViolation};
use crate::estimation::{self, StatementEstimate};
use crate::pg::hooks::{StatementInfo, Verdict};
use crate::pg::instrument::StartedQuery;
use crate::pg::plan::{DescribedPlan, Naming};
use crate::settings::{self, OverLimit};
use crate::store::models::{self, StoredModel};
use crate::{capture, pg, report};

/// Returns whether the statement has to be estimated. It runs unguarded before every statement, so
/// it must neither raise an error nor panic.
#[inline(always)]
pub fn must_check(info: &StatementInfo) -> bool {
    settings::limits().is_some_and(|limits| !backoff::try_skip_check(info, limits))
}

/// Makes this backend estimate every statement anew, because one has proved heavier than it seemed.
pub fn forget_estimates() {
    backoff::clear();
    probed::clear();
}

/// Checks a whole statement. Raises an error if it is rejected.
pub fn admit(info: &StatementInfo, query: &StartedQuery) -> Verdict {
    if let Some(usage) = bound_under_limits(query) {
        backoff::record_estimate(info, false, usage);
        return Verdict::Within;
    }
    let record = |plan: &Plan, usage| backoff::record_estimate(info, may_prune(plan), usage);
    match check(query, None, record) {
        Ok(Some(_)) if query.may_stop_early() => Verdict::Deferred,
        outcome => act(outcome),
    }
}

/// Returns the upper bound of a simple plan, if that is far under the limits.
fn bound_under_limits(query: &StartedQuery) -> Option<Usage> {
    let usage = pg::ffi::catch_panic(|| query.upper_bound())??;
    UpperBound::is_far_under(usage, settings::limits()?).then_some(usage)
}

/// Returns whether run-time pruning may pick other partitions, of any size, at each execution.
fn may_prune(plan: &Plan) -> bool {
    plan.nodes.iter().any(|node| matches!(node.operator, Operator::Append | Operator::MergeAppend))
}

/// Checks a statement for its first `rows`, or else for all. Raises an error if it is rejected.
pub fn admit_rows(query: &StartedQuery, rows: Option<u64>) -> Verdict {
    act(check(query, rows, |_, _| {}))
}

/// The action to take and the first limit that is exceeded, or `None` if the estimate is within the
/// limits. An error says why there is no estimate.
type Outcome = Result<Option<(OverLimit, LimitViolation)>, String>;

fn act(outcome: Outcome) -> Verdict {
    match outcome {
        Ok(None) => return Verdict::Within,
        Ok(Some((OverLimit::Queue, violation))) => {
            return Verdict::Queue { slots: settings::queue_slots(), estimate: violation.usage };
        }
        Ok(Some((OverLimit::Reject, violation))) => Failure::over_limit(&violation).raise(),
        Ok(Some((OverLimit::Warn, violation))) => Failure::over_limit_warning(&violation).warn(),
        Err(reason) => capture::record_error(&format!(
            "a statement ran without its limits being checked, because {reason}"
        )),
    }
    Verdict::Proceed
}

/// Estimates the statement as far as its first `rows`, and tells `on_estimate` what that uses.
fn check(
    query: &StartedQuery,
    rows: Option<u64>,
    on_estimate: impl FnOnce(&Plan, Usage),
) -> Outcome {
    let Some(limits) = settings::limits() else { return Ok(None) };
    let compare = || {
        let model = models::active_or_built_in().map_err(|failure| failure.to_string())?;
        let mut plans = [query.describe(Naming::Relations).ok_or("its plan could not be read")?];
        if let Some(rows) = rows {
            plans[0].facts.reported.stop_after(rows);
        }
        let estimate = StatementEstimate::of(&model, &plans);
        let plain = violation(&estimate, limits)
            .map(|own| (settings::over_limit(estimate.confidence()), own));
        if !settings::probes_in_doubt() {
            on_estimate(&plans[0].facts.reported, estimate.usage());
            return Ok(plain);
        }
        on_estimate(&plans[0].facts.reported, estimate.high());
        let certain = |violation| (settings::over_limit_for_certain(), violation);
        // A statement's own history tells more than a sample would.
        let is_known = estimate.plans[0].estimate.workload_match == WorkloadMatch::SameStatement;
        if is_known
            || exceeded(estimate.low(), limits).is_some()
            || exceeded(estimate.high(), limits).is_none()
        {
            return Ok(plain.map(|(_, violation)| certain(violation)));
        }
        let key = probed::Key::of(&estimate, limits, rows);
        drop(estimate);
        Ok(match probed::recall_or(key, || probe(&model, query, &mut plans, limits)) {
            Ok(violation) => violation.map(certain),
            Err(violation) => {
                plain.zip(violation).map(|((action, _), violation)| (action, violation))
            }
        })
    };
    pg::ffi::catch_panic(compare).unwrap_or_else(|| Err("an internal check failed".to_owned()))
}

fn probe(
    model: &StoredModel,
    query: &StartedQuery,
    plans: &mut [DescribedPlan; 1],
    limits: Usage,
) -> probed::Outcome {
    estimation::probe(model, query, &mut plans[0], Budget::default());
    let estimate = StatementEstimate::of(model, plans);
    let violation = violation(&estimate, limits);
    if plans[0].probe.as_ref().is_some_and(|own| own.outcome.is_ok()) {
        Ok(violation)
    } else {
        Err(violation)
    }
}

/// Returns the first resource of which `usage` is over the limit.
fn exceeded(usage: Usage, limits: Usage) -> Option<Resource> {
    Resource::ALL.iter().copied().find(|&resource| usage[resource] > limits[resource])
}

fn violation(estimate: &StatementEstimate, limits: Usage) -> Option<LimitViolation> {
    let resource = exceeded(estimate.usage(), limits)?;
    Some(report::limit_violation(estimate, resource, limits[resource]))
}
