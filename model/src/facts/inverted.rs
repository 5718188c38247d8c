//! What a GIN index holds for one search. Only counts are kept, and none of the keys.

use serde::{Deserialize, Serialize};

/// The keys of a search, and a test of the rows that have them on a sample of the table's pages.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct InvertedSearch {
    pub keys: Vec<InvertedKey>,
    /// The table rows whose keys are still in the pending list, and so in none of these counts.
    pub pending_rows: f32,
    /// The sum of the rows of the rarest keys without any of which no row can match.
    pub candidates: f32,
    /// The part of that sum that is on the sampled pages.
    pub tested_candidates: u32,
    /// The rows on those pages that the index would return, and the pages that have any.
    pub matching_rows: u32,
    pub matching_pages: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct InvertedKey {
    /// The rows that have the key. For a large posting tree it is scaled up from a few leaves.
    pub rows: f32,
    /// The pages that a look-up of the key reads in the entry tree.
    pub entry_pages: u32,
    /// The pages of its posting trees, likewise scaled up.
    pub posting_pages: f32,
}
