//! One measured run of a plan.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use crate::envelope::Envelope;
use crate::error::{Result, intact};
use crate::features::Feature;
use crate::named::named_enum;
use crate::plan::{Operator, Plan};
use crate::values::{MAX_VALUE, Values};

pub const MAX_SAMPLE_BYTES: usize = 4 << 20;
const FORMAT: Envelope<MAX_SAMPLE_BYTES> = Envelope { magic: *b"RESS", version: 1 };

named_enum! {
    pub enum Resource {
        Cpu = "cpu_ms",
        Reads = "logical_reads",
    }
}

impl Resource {
    /// The amount under which differences mean nothing. It is added to both sides of every
    /// ratio, so that zero is a value like any other.
    pub fn floor(self) -> f64 {
        match self {
            Self::Cpu => 0.002,
            Self::Reads => 0.5,
        }
    }

    /// One value for each resource, in the order of [`Self::ALL`].
    pub fn each<T>(mut make: impl FnMut(Self) -> T) -> [T; Self::COUNT] {
        std::array::from_fn(|at| make(Self::ALL[at]))
    }

    pub(crate) fn try_each<T>(mut make: impl FnMut(Self) -> Result<T>) -> Result<[T; Self::COUNT]> {
        Ok([make(Self::Cpu)?, make(Self::Reads)?])
    }
}

/// An amount of each [`Resource`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub cpu_ms: f64,
    pub logical_reads: f64,
}

impl Usage {
    pub fn from_fn(mut amount: impl FnMut(Resource) -> f64) -> Self {
        Self { cpu_ms: amount(Resource::Cpu), logical_reads: amount(Resource::Reads) }
    }

    pub(crate) fn is_valid(&self) -> bool {
        Resource::ALL.iter().all(|&resource| (0.0..=MAX_VALUE).contains(&self[resource]))
    }
}

impl Index<Resource> for Usage {
    type Output = f64;

    fn index(&self, resource: Resource) -> &f64 {
        match resource {
            Resource::Cpu => &self.cpu_ms,
            Resource::Reads => &self.logical_reads,
        }
    }
}

impl IndexMut<Resource> for Usage {
    fn index_mut(&mut self, resource: Resource) -> &mut f64 {
        match resource {
            Resource::Cpu => &mut self.cpu_ms,
            Resource::Reads => &mut self.logical_reads,
        }
    }
}

impl std::iter::Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self::from_fn(|r| sum[r] + part[r]))
    }
}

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
    Sweep(Operator, Feature),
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

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        FORMAT.seal(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let sample: Self = FORMAT.open(bytes)?;
        sample.plan.validate()?;
        intact(sample.measurements.len() == sample.plan.nodes.len(), "a node has no measurement")?;
        for measurement in &sample.measurements {
            measurement.counters.validate()?;
            intact(measurement.usage.is_valid(), "a measurement is out of range")?;
        }
        Ok(sample)
    }
}
