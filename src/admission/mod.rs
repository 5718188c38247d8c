//! Admission control: estimates a statement before it runs, and warns of it, rejects it or queues
//! it if the estimate is over `max_cpu_ms` or `max_logical_reads`.
//!
//! The `ExecutorStart` hook in `pg::hooks::executor` calls this file's two functions in turn:
//!
//! 1. [`must_check`] lets a statement pass if no limit is set, or if [`backoff`] knows its
//!    plan to be far below the limits.
//! 2. [`admit`] runs after the server has started the plan and checked permissions. It gets the
//!    estimate from `crate::estimation`, and does what `over_limit` says, or for an estimate of low
//!    confidence `over_limit_low_confidence`. A queued statement waits in `pg::ipc::slots`, until
//!    the holder of a slot ends or aborts.
//!
//! A statement that cannot be estimated runs, and the reason goes to `status.last_error`.

mod backoff;

use resource_model::{Resource, Usage};

pub use backoff::invalidate_for_new_plan;

use crate::error::{Failure, LimitViolation};
use crate::estimation::StatementEstimate;
use crate::pg::hooks::StatementInfo;
use crate::pg::instrument::StartedQuery;
use crate::pg::ipc::slots;
use crate::settings::{self, OverLimit};
use crate::store::models;
use crate::{capture, pg, report};

/// Returns whether the statement has to be estimated. It runs unguarded before every statement, so
/// it must neither raise an error nor panic.
pub fn must_check(info: &StatementInfo) -> bool {
    settings::limits().is_some_and(|limits| !backoff::try_skip_check(info, limits))
}

/// Returns when the statement may run, which under `queue` can be after a wait. Raises an error if
/// the statement is rejected.
pub fn admit(info: &StatementInfo, query: &StartedQuery) {
    let Some(limits) = settings::limits() else { return };
    let checked = pg::ffi::catch_panic(|| check_limits(info, query, limits));
    match checked.unwrap_or_else(|| Err("an internal check failed".to_owned())) {
        Ok(None) => {}
        Ok(Some((OverLimit::Warn, violation))) => Failure::over_limit_warning(&violation).warn(),
        Ok(Some((OverLimit::Reject, violation))) => Failure::over_limit(&violation).raise(),
        Ok(Some((OverLimit::Queue, _))) => {
            slots::acquire(query, settings::queue_slots())
                .unwrap_or_else(|failure| failure.raise());
        }
        Err(reason) => capture::record_error(&format!(
            "a statement ran without its limits being checked, because {reason}"
        )),
    }
}

/// Estimates the statement. Returns the action to take and the first limit that it exceeds, or
/// `None` if it is within the limits. An error says why there is no estimate.
fn check_limits(
    info: &StatementInfo,
    query: &StartedQuery,
    limits: Usage,
) -> Result<Option<(OverLimit, LimitViolation)>, String> {
    let model = models::active_or_built_in().map_err(|failure| failure.to_string())?;
    let plans = [query.describe().ok_or("its plan could not be read")?];
    let estimate = StatementEstimate::of(&model, &plans);
    let usage = estimate.usage();
    backoff::record_estimate(info, &plans[0].facts.reported, usage);
    let exceeded = Resource::ALL.iter().find(|&&resource| usage[resource] > limits[resource]);
    Ok(exceeded.map(|&resource| {
        (
            settings::over_limit(estimate.confidence()),
            report::limit_violation(&estimate, resource, limits[resource]),
        )
    }))
}
