//! The numbers about a plan node that follow from its facts, and have no place among its attributes.

use crate::util::named_enum;

named_enum! {
    /// A number that [`crate::interpret`] infers. No sample stores it, so the variants may be
    /// reordered or removed. A sample of format 1 has none.
    pub enum Inference {
        /// The entries of a partial index, and the table pages that their rows are on.
        PartialIndexRows = "partial_index_rows",
        PartialIndexTablePages = "partial_index_table_pages",
    }
}
