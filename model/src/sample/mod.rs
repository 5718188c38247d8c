//! One measured run of a plan.
//!
//! `resource` lists what is measured and learned, and `metrics` scores estimates against it.
//! `partial` holds a run that is not complete, and `snapshot` what a running statement publishes.

pub mod metrics;
mod partial;
mod resource;
mod snapshot;

use serde::{Deserialize, Serialize};

pub use partial::{PartialNode, PartialRun};
pub use resource::{Resource, Usage};
pub use snapshot::{NodeSnapshot, RunningPlan, Snapshot};

use crate::facts::PlanFacts;
use crate::plan::{Operator, Plan};
use crate::util::{Values, named_enum};

named_enum! {
    /// What the executor counted at a node, summed over loops and processes.
    pub enum Counter {
        Rows = "rows",
        Loops = "loops",
        /// The loops that were read to their end.
        FinishedLoops = "finished_loops",
        FilteredRows = "filtered_rows",
        HeapFetches = "heap_fetches",
        /// The processes that ran the node at least once.
        Processes = "processes",
        /// On Startup: the leader's peak of working memory. On a Gather: that of all its workers.
        MemoryBytes = "memory_bytes",
        /// On Startup: what the whole statement wrote to temporary files.
        TempBytes = "temp_bytes",
        /// On Startup: the statement's time on the clock, without waits for locks or the client.
        ElapsedMs = "elapsed_ms",
        /// On Startup, these three describe the server. See `estimate::duration::Machine`.
        Cores = "cores",
        Workers = "workers",
        CachePages = "cache_pages",
        /// On a scan of a table: its logical reads that did not find their page in a buffer.
        BufferMisses = "buffer_misses",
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
    /// A user ran it, on the user's own tables.
    Workload,
    /// Calibration ran it, as one of its random statements.
    Calibration,
    /// Calibration ran it, in a series that varies one feature of one operator (paper, section
    /// 6.2). The feature is given by its position, because features are computed from samples.
    Sweep { operator: Operator, feature_position: u32 },
}

/// A run as it is captured and stored: the facts about its plan, and a measurement for each node.
#[derive(Clone, Debug, PartialEq)]
pub struct RawSample {
    pub facts: PlanFacts,
    pub measurements: Vec<Measurement>,
    pub origin: Origin,
}

/// A run as training uses it, which is a [`RawSample`] with its plan interpreted.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub plan: Plan,
    pub measurements: Vec<Measurement>,
    pub origin: Origin,
}

impl Sample {
    /// Returns what the whole statement used.
    pub fn usage(&self) -> Usage {
        self.measurements.iter().map(|measurement| measurement.usage).sum()
    }

    /// Returns a counter of the whole statement, which is zero if the sample lacks it.
    pub fn statement_counter(&self, counter: Counter) -> f64 {
        let startup = self.plan.position(Operator::Startup);
        startup.map_or(0.0, |at| self.measurements[at].counters.get(counter))
    }

    /// Returns the buffer misses of a scan. Samples of format 1 lack them.
    pub fn buffer_misses(&self, at: usize) -> Option<f64> {
        self.elapsed_ms().map(|_| self.measurements[at].counters.get(Counter::BufferMisses))
    }

    /// Returns the time on the clock. Samples of format 1 lack it.
    pub fn elapsed_ms(&self) -> Option<f64> {
        Some(self.statement_counter(Counter::ElapsedMs)).filter(|&ms| ms > 0.0)
    }
}
