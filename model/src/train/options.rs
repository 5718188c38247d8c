//! The training options that users can set, and their limits.

use serde::Serialize;

use crate::error::{Error, Result};
use crate::learn::mart::{MAX_LEAVES, Params};

/// The most boosting rounds that a user may ask for. Guessed.
const MAX_ITERATIONS: usize = 10_000;
/// The lowest limit on a tree's leaves. Derived from a tree's having at least one split.
const MIN_LEAVES: usize = 2;

/// What a user may choose about training. The default numbers of trees and leaves are the paper's.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Options {
    /// The most trees that one run adds to a model. It stops earlier when the held-out loss no
    /// longer falls.
    pub iterations: usize,
    pub max_leaves: usize,
    pub learning_rate: f64,
    /// Decides which statements are held out, and which examples each tree sees.
    pub seed: u64,
}

impl Default for Options {
    fn default() -> Self {
        let Params { iterations, max_leaves, learning_rate, seed, .. } = Params::default();
        Self { iterations, max_leaves, learning_rate, seed }
    }
}

impl Options {
    /// Returns [`Error::BadOption`] for the first option that is out of range.
    pub fn validate(&self) -> Result<()> {
        let require = |holds: bool, name, allowed| {
            holds.then_some(()).ok_or(Error::BadOption { name, allowed })
        };
        require(
            (1..=MAX_ITERATIONS).contains(&self.iterations),
            "iterations",
            "between 1 and 10000",
        )?;
        require(
            (MIN_LEAVES..=MAX_LEAVES).contains(&self.max_leaves),
            "max_leaves",
            "between 2 and 128",
        )?;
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
