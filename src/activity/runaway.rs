//! Words the error of a statement that has run past a limit, and keeps its usage as a lower bound.
//! It also says when a limit could not be kept with JIT.

use resource_model::correction::Corrections;
use resource_model::estimate::{Estimator, LowerBound};
use resource_model::plan::Operator;
use resource_model::{Resource, Usage};

use super::Estimated;
use crate::capture::bounds;
use crate::error::Failure;
use crate::estimation::{self, StatementEstimate};
use crate::pg::ffi::{catch_panic, server};
use crate::pg::instrument::StartedQuery;
use crate::pg::ipc::activity::{Field, PlanField};
use crate::pg::plan::Naming;
use crate::pg::watch::Runaway;
use crate::store::models;
use crate::{admission, report, settings};

/// A plan is compiled without optimization and inlining if compiling would take this share of the limit.
/// Derived: a statement that stays within the limit with them then does so without, unless they make it
/// over twice as fast.
const MAX_JIT_SHARE: f64 = 0.5;

/// The compiler checks for no interrupts, so a cancel would have to wait for it.
pub fn is_jit_too_costly(query: &StartedQuery) -> bool {
    let compare = || {
        let limit_ms = Some(settings::cancel_limits()?.cpu_ms).filter(|ms| ms.is_finite())?;
        let stored = models::active_or_built_in().ok()?;
        let plan = query.describe(Naming::None)?.facts.interpret();
        // What was learned of this statement may come from runs that were compiled cheaply.
        let corrections = Corrections::default();
        let estimator = Estimator { corrections: &corrections, ..estimation::estimator(&stored) };
        let jit = plan.position(Operator::Jit)?;
        Some(estimator.estimate(&plan).operators[jit].usage.cpu_ms >= MAX_JIT_SHARE * limit_ms)
    };
    catch_panic(compare).flatten() == Some(true)
}

pub fn on_runaway(Runaway { limits, used, plan, published }: &Runaway) -> Failure {
    let resource = if used.cpu_ms > limits.cpu_ms { Resource::Cpu } else { Resource::Reads };
    let published_cpu_ms = published.as_ref().map_or(0.0, |own| super::ms(own.get(Field::Cpu)));
    let used =
        Usage { cpu_ms: if used.cpu_ms > 0.0 { used.cpu_ms } else { published_cpu_ms }, ..*used };
    let model = plan.as_ref().and_then(|_| models::active_or_built_in().ok());
    let Some(((described, outline), model)) = plan.as_ref().zip(model) else {
        return report::runaway(resource, *limits, used, None);
    };
    let estimate = StatementEstimate::of(&model, std::slice::from_ref(described));
    let plan = &estimate.plans[0].plan;
    let counted =
        published.as_ref().filter(|own| own.has_plan() && own.plan(PlanField::IsCut) == 0);
    let progress = counted.map(|own| {
        Estimated::of(estimation::estimator(&model), plan.clone(), &outline.ids, own).progress
    });
    let is_whole = counted.is_some_and(|own| own.plan(PlanField::IsResumed) == 0);
    let total =
        progress.as_ref().filter(|own| is_whole && own.share.is_some()).map(|own| own.total);

    bounds::record(plan, LowerBound::new(used, total));
    admission::forget_estimates();
    // The client may have no right to the rows that a view, a cursor or a SECURITY DEFINER function reads.
    let total = total.filter(|_| !described.labels.hides_rows());
    let shown = (!server::is_other_user()).then_some((&estimate, progress.as_ref(), total));
    report::runaway(resource, *limits, used, shown)
}
