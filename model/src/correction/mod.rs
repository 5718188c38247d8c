//! What a database's own workload teaches beyond the operator models. All of it is bounded, is
//! keyed by names and not by OIDs, and fades as tables move away from the size that it was seen at.

mod history;
mod usage;

use serde::{Deserialize, Serialize};

pub use history::History;
pub use usage::{Scope, Subject, UsageCorrections};

use crate::cardinality::RowCorrections;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Corrections {
    pub rows: RowCorrections,
    /// Learned with the rows that really flowed, so it holds the models' error alone.
    pub nodes: UsageCorrections,
    /// Learned with everything above applied, so it holds what the row flow still gets wrong.
    pub plans: UsageCorrections,
    pub history: History,
}

impl Corrections {
    pub(crate) fn is_valid(&self) -> bool {
        self.rows.is_valid()
            && self.nodes.is_valid()
            && self.plans.is_valid()
            && self.history.is_valid()
    }
}
