//! The resources that are learned, and an amount of each.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::stats::MAX_VALUE;
use crate::util::named_enum;

named_enum! {
    pub enum Resource {
        Cpu = "cpu_ms",
        Reads = "logical_reads",
    }
}

/// The CPU time and the reads under which a difference means nothing. Both are guessed.
const CPU_FLOOR_MS: f64 = 0.002;
const READS_FLOOR_PAGES: f64 = 0.5;

impl Resource {
    /// Returns what is added to both sides of every ratio, so that a ratio with zero is finite.
    pub fn floor(self) -> f64 {
        match self {
            Self::Cpu => CPU_FLOOR_MS,
            Self::Reads => READS_FLOOR_PAGES,
        }
    }

    /// Makes one value for each resource, in the order of [`Self::ALL`].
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
