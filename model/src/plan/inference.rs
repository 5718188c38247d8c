//! The numbers about a plan node that follow from its facts, and have no place among its attributes.

use crate::util::named_enum;

named_enum! {
    /// A number that [`crate::interpret`] infers. No sample stores it, so the variants may be
    /// reordered or removed. A sample of format 1 has none.
    pub enum Inference {
        /// The entries of a partial index, and the table pages that their rows are on.
        PartialIndexRows = "partial_index_rows",
        PartialIndexTablePages = "partial_index_table_pages",
        /// The entries that one whole scan of a B-tree reads, where its conditions bound only a part
        /// of what they select.
        ScannedEntries = "scanned_entries",
        /// The variance of the log of the rows that a scan finds, from bounds that the plan does not show.
        BoundVariance = "bound_variance",
    }
}
