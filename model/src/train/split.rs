//! Divides samples into training, validation and test sets, by a hash of their statement.

use crate::sample::{Origin, Sample};
use crate::stats::subsample;

/// Statements are hashed into this many buckets. One is the test set, one is the validation set,
/// and the rest are the training set. Guessed.
pub const BUCKETS: u64 = 7;
/// The most samples of the test set that are used. More would hardly move an interval. Guessed.
const MAX_TEST_SAMPLES: usize = 3000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subset {
    Train,
    /// Decides when to stop growing trees, and which model is an operator's default.
    Validation,
    /// Has no part in the operator models, and so shows their real error.
    Test,
}

impl Subset {
    /// Returns the subset of a sample. Reruns of a statement fall in the same subset, so that
    /// held-out statements are really unseen. Sweeps are never held out, as they have few points.
    pub fn of(sample: &Sample, seed: u64) -> Self {
        match bucket(sample, seed) {
            _ if matches!(sample.origin, Origin::Sweep { .. }) => Self::Train,
            0 => Self::Test,
            1 => Self::Validation,
            _ => Self::Train,
        }
    }
}

/// Returns the bucket of a sample's statement. That of the test set is zero.
pub fn bucket(sample: &Sample, seed: u64) -> u64 {
    sample.plan.statement_id().number(seed).0 % BUCKETS
}

/// Samples divided into those that a model is fitted on and those that it is tested on.
pub struct TrainTestSplit<'a> {
    /// The training set and the validation set.
    pub train_set: Vec<&'a Sample>,
    pub test_set: Vec<&'a Sample>,
}

impl<'a> TrainTestSplit<'a> {
    /// Divides `samples`, keeping their order. If the test set would be the larger part, there are
    /// too few statements to spare any, and it is left empty.
    pub fn of(samples: &[&'a Sample], seed: u64) -> Self {
        let (test_set, train_set): (Vec<&Sample>, Vec<&Sample>) =
            samples.iter().partition(|sample| Subset::of(sample, seed) == Subset::Test);
        if train_set.len() < test_set.len() {
            return Self { train_set: samples.to_vec(), test_set: Vec::new() };
        }
        Self { train_set, test_set: subsample(&test_set, MAX_TEST_SAMPLES) }
    }
}
