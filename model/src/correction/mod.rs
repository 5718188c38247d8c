//! Corrections of CPU time and reads that are learned from a database's own workload.
//!
//! They apply after the operator models, in this order:
//!
//! 1. `functions.rs` prices the calls of each function, which are added to their operator.
//! 2. `usage.rs` corrects single operators, first by node and then by plan shape.
//! 3. `history.rs` corrects the total of a statement that has run before with the same constants.
//!
//! `sources.rs` lists the tables that they were learned on, and `duration.rs` corrects the time on
//! the clock.
//!
//! Row counts are corrected before the operator models, in [`crate::cardinality`]. [`Corrections`]
//! holds all kinds, and `train/corrections.rs` fits them. Each kind is bounded in size, is keyed by
//! names and not by OIDs, and loses weight as tables move away from the size that it was fitted at.

mod duration;
mod functions;
mod history;
mod sources;
mod usage;

use serde::{Deserialize, Serialize};

pub use duration::{DurationFactors, TimedRun};
pub use functions::{CallEstimate, CallingNode, FunctionFactors};
pub use history::History;
pub use sources::Sources;
pub use usage::{Scope, UsageCorrections, UsageKeys};

use crate::cardinality::RowCorrections;

/// All the corrections of a model, in the order in which they apply.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Corrections {
    pub rows: RowCorrections,
    /// These are fitted with the actual row counts, so they hold only the operator models' error.
    pub nodes: UsageCorrections,
    /// These are fitted with `rows` and `nodes` applied, so they hold the row flow's remaining
    /// error.
    pub plans: UsageCorrections,
    pub history: History,
    /// These three are stored in sections of their own.
    #[serde(skip)]
    pub sources: Sources,
    #[serde(skip)]
    pub functions: FunctionFactors,
    #[serde(skip)]
    pub durations: DurationFactors,
}

impl Corrections {
    /// Returns whether decoded corrections are safe to compute with.
    pub(crate) fn is_valid(&self) -> bool {
        self.rows.is_valid()
            && self.nodes.is_valid()
            && self.plans.is_valid()
            && self.history.is_valid()
            && self.functions.is_valid()
            && self.durations.is_valid()
    }
}
