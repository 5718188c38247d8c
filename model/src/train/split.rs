//! Which statements a model is fitted on, and which are held out.

use crate::sample::{Origin, Sample};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Fitting,
    /// Decides when to stop growing trees, and which model is an operator's default.
    Stopping,
    /// Has no part in the operator models, and so shows their real error.
    Testing,
}

impl Part {
    /// Reruns of a statement fall in the same part, so that held-out queries are really unseen.
    pub fn of(sample: &Sample, seed: u64) -> Self {
        match sample.plan.statement_id().number(seed).0 % 7 {
            _ if matches!(sample.origin, Origin::Sweep { .. }) => Self::Fitting,
            0 => Self::Testing,
            1 => Self::Stopping,
            _ => Self::Fitting,
        }
    }
}
