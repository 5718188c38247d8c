//! Raises the estimate of a statement that was cancelled to what it had used by then.

use super::Estimate;
use super::warning::{Warning, WarningKind};
use crate::correction::History;
use crate::plan::{Access, Attribute, Operator, Plan};
use crate::sample::{Resource, Usage};
use crate::stats::{bounded, ratio};
use crate::util::Digest;

/// A statement whose progress was not known is taken to have been half done. Derived from a cancel
/// being equally likely at any point.
const UNKNOWN_PROGRESS_FACTOR: f64 = 2.0;
/// The range reaches this many times the raised estimate. Guessed.
const HIGH_FACTOR: f64 = 10.0;

/// What is known of a statement that did not get to its end. It is no sample, and is not trained on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LowerBound {
    pub used: Usage,
    /// What the whole was expected to use, when it was cancelled.
    pub total: Usage,
}

impl LowerBound {
    pub fn new(used: Usage, total: Option<Usage>) -> Self {
        let total =
            |r| total.map_or(UNKNOWN_PROGRESS_FACTOR * used[r], |total| total[r].max(used[r]));
        Self { used, total: Usage::from_fn(total) }
    }

    /// Identifies the statements that a bound holds for: those with the same plan and constants, on
    /// tables of about the same size and state. A cancelled write changes that state itself.
    pub fn key(plan: &Plan) -> Digest {
        let writes = plan.nodes.iter().any(|node| node.operator.modifies());
        if writes { plan.statement_id() } else { History::rerun_id(plan) }
    }

    /// Raises `estimate`, which is that of `plan`. A user who may not read the plan's tables in full
    /// learns nothing from others' statements, and so nothing from this.
    pub fn apply(self, plan: &Plan, estimate: &mut Estimate) {
        let output = plan.position(Operator::Output);
        let is_fetched_in_part = output.is_some_and(|at| plan.nodes[at].has(Attribute::LimitRows));
        if is_fetched_in_part
            || !plan.nodes.iter().all(|node| node.access().allows(Access::OwnTable))
        {
            return;
        }
        let mut is_raised = false;
        for &r in Resource::ALL {
            let (before, total) = (estimate.usage[r], bounded(self.total[r]));
            if before < self.used[r].midpoint(total) {
                for (at, operator) in estimate.operators.iter_mut().enumerate() {
                    let share = if before > 0.0 {
                        ratio(operator.usage[r], before)
                    } else {
                        f64::from(u8::from(at == 0))
                    };
                    operator.usage[r] = share * total;
                }
                estimate.usage[r] = total;
                estimate.high[r] = estimate.high[r].max(bounded(HIGH_FACTOR * total));
                is_raised = true;
            }
            estimate.low[r] = estimate.low[r].max(self.used[r]).min(estimate.usage[r]);
        }
        if is_raised {
            estimate.warnings.push(Warning { at: 0, kind: WarningKind::CancelledBefore });
        }
    }
}
