//! Applies a model to a plan. Start reading at [`Estimator::estimate`].
//!
//! - `model.rs` defines the trained [`Model`].
//! - `estimator.rs` runs the steps from a plan to an [`Estimate`], in order.
//! - `point.rs` holds the usage of each operator while corrections are applied to it.
//! - `warning.rs` finds the reasons to trust an estimate less.
//! - `assumption/` finds what only the data could tell, and gives its best and worst case.
//! - `measured.rs` uses the CPU time and the reads that a probe has measured.
//! - `bound.rs` raises the estimate of a statement that was cancelled.
//! - `upper_bound.rs` gives the most that a simple plan can use, without a model.
//! - `duration.rs` turns an estimate into time on the clock.
//! - `speed.rs` follows the machine's speed.
//! - `uncertainty.rs` holds the variances that do not come from row counts.
//! - `interval.rs` turns the total variance into a prediction interval and a confidence level.
//! - `schedule.rs` splits a finished estimate into pipelines, and adds memory and temporary files.

mod assumption;
mod bound;
pub mod duration;
mod estimator;
pub mod interval;
mod measured;
mod model;
mod point;
pub mod schedule;
pub mod speed;
mod uncertainty;
mod upper_bound;
pub mod warning;

pub use bound::LowerBound;
pub use estimator::Estimator;
pub use model::Model;
pub(crate) use uncertainty::RERUN_VARIANCE;
pub use upper_bound::{RowWork, UpperBound};

use crate::cardinality::RowBasis;
use crate::learn::operator_models::OperatorEstimate;
use crate::sample::metrics::ratio_error;
use crate::sample::{Resource, Usage};
use interval::{Confidence, WorkloadMatch};
use warning::{Warning, WarningKind};

/// The estimated usage of one plan.
#[derive(Clone, Debug, PartialEq)]
pub struct Estimate<'a> {
    /// The sum of the operators' usage.
    pub usage: Usage,
    /// The lower end of the 90% prediction interval.
    pub low: Usage,
    /// The upper end of the 90% prediction interval.
    pub high: Usage,
    /// The usage in the best and in the worst case of the estimate's assumptions, if it has any.
    pub extremes: Option<[Usage; 2]>,
    pub workload_match: WorkloadMatch,
    /// The standard deviation of log usage, before [`interval::Intervals`] calibrates it.
    pub log_stddev: Usage,
    /// The estimate for each node of the plan.
    pub operators: Vec<OperatorEstimate<'a>>,
    pub warnings: Vec<Warning>,
    /// Where each node's row count comes from. It is empty unless there was a probe.
    pub row_bases: Vec<RowBasis>,
    /// What a probe used without reaching the end, if a complete run has to use that too.
    pub at_least: Option<Usage>,
}

impl Estimate<'_> {
    /// Returns whether a node does work that neither the plan nor any sample shows.
    fn has_unknown_work(&self) -> bool {
        self.warnings.iter().any(|warning| warning.kind.is_unknown_work())
    }

    /// Returns the confidence level of the resource whose interval reaches furthest. It is low
    /// for a plan with an unknown node, whose share of the usage is unknown too.
    pub fn confidence(&self) -> Confidence {
        if self.warnings.iter().any(|warning| warning.kind == WarningKind::UnknownNode) {
            return Confidence::Low;
        }
        // Only an assumption makes the low end the further one, apart from the rounding of reads.
        let least = self.extremes.map_or(self.usage, |[least, _]| least);
        let factors = Resource::each(|r| {
            ratio_error(r, self.high[r], self.usage[r]).max(ratio_error(r, self.usage[r], least[r]))
        });
        Confidence::of(factors.into_iter().fold(1.0, f64::max))
    }
}
