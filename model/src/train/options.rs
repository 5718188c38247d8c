use serde::Serialize;

use crate::error::{Error, Result};
use crate::learn::mart::{MAX_LEAVES, Params};

/// What a user may choose about training. The defaults are the paper's.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Options {
    /// The most trees in one model; training stops earlier when held-out queries gain no more.
    pub iterations: usize,
    pub max_leaves: usize,
    pub learning_rate: f64,
    pub seed: u64,
}

impl Default for Options {
    fn default() -> Self {
        let Params { iterations, max_leaves, learning_rate, seed, .. } = Params::default();
        Self { iterations, max_leaves, learning_rate, seed }
    }
}

impl Options {
    pub fn validate(&self) -> Result<()> {
        let require = |holds: bool, name, allowed| {
            holds.then_some(()).ok_or(Error::BadOption { name, allowed })
        };
        require((1..=10_000).contains(&self.iterations), "iterations", "between 1 and 10000")?;
        require((2..=MAX_LEAVES).contains(&self.max_leaves), "max_leaves", "between 2 and 128")?;
        require(
            self.learning_rate > 0.0 && self.learning_rate <= 1.0,
            "learning_rate",
            "above 0 and at most 1",
        )
    }

    pub(crate) fn params(&self) -> Params {
        let Self { iterations, max_leaves, learning_rate, seed } = *self;
        Params { iterations, max_leaves, learning_rate, seed, ..Params::default() }
    }
}
