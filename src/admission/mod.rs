//! Admission control: what happens to a statement whose estimate is over a limit.

mod decision_cache;

use resource_model::{Resource, Usage};

pub use decision_cache::forget_plans_costing;

use crate::error::{Excess, Failure};
use crate::estimation::StatementEstimate;
use crate::pg::hooks::StatementInfo;
use crate::pg::instrument::StartedQuery;
use crate::pg::ipc::slots;
use crate::settings::{self, OverLimit};
use crate::store::models;
use crate::{capture, pg, report};

/// Runs unguarded, before every statement.
pub fn must_check(info: &StatementInfo) -> bool {
    settings::limits().is_some_and(|limits| !decision_cache::is_known_light(info, limits))
}

pub fn admit(info: &StatementInfo, statement: &StartedQuery) {
    let Some(limits) = settings::limits() else { return };
    let judged = pg::ffi::contained(|| judge(info, statement, limits));
    match judged.unwrap_or_else(|| Err("an internal check failed".to_owned())) {
        Ok(None) => {}
        Ok(Some((OverLimit::Warn, excess))) => Failure::over_limit_warning(&excess).warn(),
        Ok(Some((OverLimit::Reject, excess))) => Failure::over_limit(&excess).raise(),
        Ok(Some((OverLimit::Queue, _))) => {
            slots::acquire(statement, settings::queue_slots())
                .unwrap_or_else(|failure| failure.raise());
        }
        Err(reason) => capture::record_error(&format!(
            "a statement ran without its limits being checked, because {reason}"
        )),
    }
}

/// `None` within the limits. The error says why there is no estimate.
fn judge(
    info: &StatementInfo,
    statement: &StartedQuery,
    limits: Usage,
) -> Result<Option<(OverLimit, Excess)>, String> {
    let model = models::active_or_built_in().map_err(|failure| failure.to_string())?;
    let plans = [statement.describe().ok_or("its plan could not be read")?];
    let estimate = StatementEstimate::of(&model, &plans);
    let usage = estimate.usage();
    decision_cache::remember(info, &plans[0].plan, usage);
    let exceeded = Resource::ALL.iter().find(|&&resource| usage[resource] > limits[resource]);
    Ok(exceeded.map(|&resource| {
        (
            settings::over_limit(estimate.confidence()),
            report::excess(&estimate, resource, limits[resource]),
        )
    }))
}
