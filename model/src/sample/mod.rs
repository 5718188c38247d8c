//! One measured run of a plan.

pub mod metrics;
mod resource;

use serde::{Deserialize, Serialize};

pub use resource::{Resource, Usage};

use crate::plan::{Operator, Plan};
use crate::util::{Values, named_enum};

named_enum! {
    /// What the executor counted at a node, summed over loops and processes.
    pub enum Counter {
        Rows = "rows",
        Loops = "loops",
        /// Loops that were read to their end.
        FinishedLoops = "finished_loops",
        FilteredRows = "filtered_rows",
        HeapFetches = "heap_fetches",
        /// Processes that ran the node at least once.
        Processes = "processes",
        /// On Startup, the leader's peak of working memory; on a Gather, its workers' together.
        MemoryBytes = "memory_bytes",
        /// On Startup, for the whole statement.
        TempBytes = "temp_bytes",
    }
}

/// What one operator did. The usage is its own, without that of its inputs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Measurement {
    pub usage: Usage,
    pub counters: Values<Counter>,
}

/// Why a statement was run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    /// It is a user's, on the user's tables.
    Workload,
    Calibration,
    /// It is one of a series that varies one feature of one operator (paper, section 6.2).
    /// The feature is given by its position, because features are computed from samples.
    Sweep {
        operator: Operator,
        feature_position: u32,
    },
}

/// A plan, and a measurement for each of its nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub plan: Plan,
    pub measurements: Vec<Measurement>,
    pub origin: Origin,
}

impl Sample {
    /// What the whole statement used.
    pub fn usage(&self) -> Usage {
        self.measurements.iter().map(|measurement| measurement.usage).sum()
    }
}
