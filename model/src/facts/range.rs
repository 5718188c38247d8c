//! What a B-tree or a GiST index holds for one search. Only counts are kept, and none of the keys.

use serde::{Deserialize, Serialize};

use super::Tally;

/// The entries within a scan's bounds, and the table pages that they point to. The counts that are no whole
/// numbers are scaled up from the leaves that were read. Entries that are marked as dead are left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RangeSample {
    /// The ranges of the index, one for each combination of listed values.
    pub ranges: u32,
    /// Some of their leaves were not read.
    pub is_partial: bool,
    /// Some matches are only candidates, which the scan tests again on their rows.
    pub is_rechecked: bool,
    /// The leaves of a B-tree that have any of the entries, or all the pages that a GiST search reads.
    pub index_pages: f32,
    pub entries: f32,
    /// The entries that also meet the conditions on later keys.
    pub matches: f32,
    /// The matches that point to another table page than the one before them.
    pub page_visits: f32,
    /// The sum over the leaves of the table pages that each one's matches point to.
    pub leaf_pages: f32,
    /// The leaves that were read and had a match, and their part of that sum.
    pub sampled_leaves: u32,
    pub sampled_leaf_pages: u32,
    /// The table pages of those leaves, with each once for each range, and once in all.
    pub sampled_range_pages: u32,
    pub sampled_pages: u32,
    /// The table pages from the first of those to the last.
    pub page_span: u32,
    /// Some of the matches, and those of them whose page is all-visible.
    pub visible: Tally,
}
