//! Learned row corrections: where the planner's row counts were wrong before, and by how much.
//!
//! A node has up to two uncertain quantities: the rows that it examines, and the selectivity of
//! its filter. To correct them,
//!
//! 1. `walk.rs` visits the nodes from the leaves up, and rescales each to its corrected inputs;
//! 2. `prior.rs` gives a quantity's mean and variance before any training;
//! 3. `levels.rs` gives its seven keys, from the most general to the most specific;
//! 4. [`RowCorrections::correct`] lets the correction under each key update the prior in turn,
//!    by the arithmetic in `stats/correction.rs`.
//!
//! Training, in `train/row_corrections.rs`, makes the same walk with the actual row counts. A node
//! is therefore compared with what the planner would have expected from its actual inputs, and one
//! error is not learned again at every node above it.

pub(crate) mod levels;
pub(crate) mod prior;
pub(crate) mod walk;

use serde::{Deserialize, Serialize};

pub use walk::{CorrectedRows, RowVariance};

use crate::plan::{PlanTree, Signature};
use crate::sample::PartialRun;
use crate::stats::correction::Correction;
use crate::util::digest_map::DigestMap;
use levels::{LEVEL_COUNT, LEVELS};

/// The fitted corrections.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RowCorrections {
    /// One map for each level of `levels.rs`.
    pub(crate) levels: [DigestMap<Correction>; LEVEL_COUNT],
    /// Whether the general levels, and the variances of all corrections, are restrained. They are not in a model of format 1, whose other
    /// corrections and intervals were fitted without that. It is stored in a section of its own.
    #[serde(skip)]
    pub(crate) is_restrained: bool,
}

impl RowCorrections {
    /// Returns the corrected row counts of every node. With `allow_empty`, a node that most likely
    /// returns no rows gets exactly zero.
    pub fn correct(
        &self,
        tree: &PlanTree,
        signatures: &[Signature],
        allow_empty: bool,
        partial: Option<&PartialRun>,
    ) -> CorrectedRows {
        walk::bottom_up(tree, allow_empty, partial, |at, quantity, prior, _| {
            let signature = &signatures[at];
            let keys = levels::keys(tree.node(at), signature, quantity);
            // All levels are looked up before any is used, so that their cache misses overlap.
            let corrections: [_; LEVEL_COUNT] = std::array::from_fn(|level| {
                let is_allowed = signature.access.allows(LEVELS[level].needs);
                self.levels[level].get(keys[level]).copied().filter(|_| is_allowed)
            });
            let expected = prior.log_ratio(prior.expected_rows);
            let found =
                LEVELS.iter().zip(corrections).filter_map(|(level, own)| Some((level, own?)));
            Some(found.fold(prior.estimate(), |before, (level, correction)| {
                let assumed = self.is_restrained.then_some(level.prior_stddev);
                let after = correction.update(before, expected, signature.log_table_rows, assumed);
                if self.is_restrained {
                    level.pooling.restrain(before, after, &correction, tree.node(at))
                } else {
                    after
                }
            }))
        })
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.levels.iter().flat_map(DigestMap::values).all(Correction::is_valid)
    }
}
