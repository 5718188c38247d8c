//! The numbers about a plan node that follow from its facts, and have no place among its attributes.

use crate::util::named_enum;

named_enum! {
    /// A number that [`crate::interpret`] infers. No sample stores it, so the variants may be
    /// reordered or removed. A sample of format 1 has none.
    pub enum Inference {
        /// The entries of a partial index.
        PartialIndexRows = "partial_index_rows",
        /// The table pages that a scan of an index is confined to, and the rows on them that it may find.
        RegionPages = "region_pages",
        RegionRows = "region_rows",
        /// For a scan below an Append: the pages of all that node's tables, as a multiple of its own.
        AppendedPagesFactor = "appended_pages_factor",
        /// The rows of the one key that a scan of a B-tree asks for, if it finds them in table order.
        SoughtKeyRows = "sought_key_rows",
        /// If the listed values on one leaf share a descent: the part of the index that the list's values lie in.
        ListedShare = "listed_share",
        /// How often the first entries that a scan of a B-tree reads move to another table page.
        FirstPageChangeShare = "first_page_change_share",
        /// The entries that one whole scan of a B-tree reads, where its conditions bound only a part
        /// of what they select.
        ScannedEntries = "scanned_entries",
        /// The variance of the log of the rows that a scan finds, from bounds that the plan does not show.
        BoundVariance = "bound_variance",
        /// If the columns of a scan's equalities depend on each other: the most rows that those keep, the factor
        /// on the rows that the scan returns, and the factor on those that its index finds.
        DependentRows = "dependent_rows",
        DependenceFactor = "dependence_factor",
        IndexDependenceFactor = "index_dependence_factor",
        /// A value in the statistics passes all the conditions of a scan, so it is not empty.
        HasKnownMatch = "has_known_match",
        /// All the conditions of a filter are on one column, whose statistics the planner had for them.
        FiltersOneColumn = "filters_one_column",
        /// The most rows that one value of an Incremental Sort's first key has, as a multiple of the mean.
        LargestGroupFactor = "largest_group_factor",
        /// For a join from a unique key, a look-up of its values or a cascade: how unevenly rows refer to
        /// it. See [`Catalog::skew`](crate::facts::Catalog::skew).
        KeySkew = "key_skew",
        /// For such a join or look-up: the rows of the key's table, and whether that is on the inner side.
        ReferencedKeys = "referenced_keys",
        KeyIsInner = "key_is_inner",
        /// The entries that an index has for one value of a unique key of several columns, on average.
        LookupEntries = "lookup_entries",
        /// A join or a look-up compares its two sides by the equalities of one key, and in no other way.
        JoinsByKeyAlone = "joins_by_key_alone",
        /// For such a node whose searched key is not unique: the share of the other side's rows whose key the searched
        /// table has, the rows that it has for each such key, and its rows that the conditions on the key leave.
        MatchableShare = "matchable_share",
        RowsPerFoundKey = "rows_per_found_key",
        MatchableRows = "matchable_rows",
        /// In the worst case of an assumption: an anti join finds no match for any row.
        FindsNoMatch = "finds_no_match",
        /// On Triggers: the foreign key checks for each modified row that scan a table for lack of an index.
        ScanningChecks = "scanning_checks",
        /// The share of each page of the modified table that `fillfactor` keeps free for updates.
        SpareShare = "spare_share",
        /// The share of its pages that have room for one new version besides.
        RoomyPageShare = "roomy_page_share",
        /// How often an UPDATE or a DELETE visits an old row again, for a trigger or for RETURNING.
        Refetches = "refetches",
        UniqueIndexes = "unique_indexes",
        /// The levels of the table's B-trees that an INSERT of rising keys does not descend.
        SkippedLevels = "skipped_levels",
        /// The shares of a MERGE's input rows that take each kind of action, or none. They add up to 1.
        InsertedShare = "inserted_share",
        UpdatedShare = "updated_share",
        DeletedShare = "deleted_share",
        SkippedShare = "skipped_share",
        /// The share of those rows whose old version is fetched to choose the action.
        FetchedShare = "fetched_share",
        /// On Triggers: the factor on the work of foreign keys if all rows of a MERGE take an action that has any.
        MostFiringsFactor = "most_firings_factor",
        /// An INSERT first searches a unique index for each row.
        ChecksConflicts = "checks_conflicts",
        /// The share of the written rows that have a value in a TOAST table, and the pages of one.
        ToastedShare = "toasted_share",
        ToastedPages = "toasted_pages",
        /// For a hash join or a look-up, from 0 to 1: how nearly its keys come in order, and how nearly the rows
        /// that they find are in table order.
        KeyOrder = "key_order",
        FoundRowOrder = "found_row_order",
        /// The most distinct values that those keys can have, and the position of their scan plus one.
        SoughtKeys = "sought_keys",
        KeySource = "key_source",
        /// The share of the comparisons in a descent of the index that a key of variable length decides.
        TextKeyShare = "text_key_share",
        /// The columns of variable length among those that the node deforms for each input row, and among
        /// those that it deforms only for a row that it returns.
        VariableInputColumns = "variable_input_columns",
        VariableOutputColumns = "variable_output_columns",
        /// The width of the node's keys together.
        KeyBytes = "key_bytes",
        /// The most distinct values that an aggregate with DISTINCT or ORDER BY sorts.
        SortedValues = "sorted_values",
        /// The most rows that a window's run condition lets through in one run.
        RunConditionRows = "run_condition_rows",
        /// A Limit has WITH TIES, so that a Sort below it has to keep every row.
        KeepsTies = "keeps_ties",
        /// For a frame that ends with the current row's peers: the share of all rows that are a row's peers.
        PeerShare = "peer_share",
        /// A join's equalities with an operand that is no table column, and the rows of the table whose unique
        /// key such an operand is compared with.
        ComputedKeys = "computed_keys",
        UniqueKeyRows = "unique_key_rows",
        /// For an equality of two such operands: see [`TracedKey`].
        OuterKeyValues = "outer_key_values",
        OuterKeyNullShare = "outer_key_null_share",
        OuterKeyTableRows = "outer_key_table_rows",
        InnerKeyValues = "inner_key_values",
        InnerKeyNullShare = "inner_key_null_share",
        InnerKeyTableRows = "inner_key_table_rows",
        /// The descents that a skip scan makes for each value of its lists.
        SkipDescents = "skip_descents",
        /// On Output: a table with these columns needs a TOAST table.
        HasLongColumns = "has_long_columns",
    }
}

/// The inferences about the table column that one side of a join's computed key comes from.
pub struct TracedKey {
    pub values: Inference,
    pub null_share: Inference,
    pub table_rows: Inference,
}

impl TracedKey {
    /// The outer side, and the inner one.
    pub const SIDES: [Self; 2] = [
        Self {
            values: Inference::OuterKeyValues,
            null_share: Inference::OuterKeyNullShare,
            table_rows: Inference::OuterKeyTableRows,
        },
        Self {
            values: Inference::InnerKeyValues,
            null_share: Inference::InnerKeyNullShare,
            table_rows: Inference::InnerKeyTableRows,
        },
    ];
}
