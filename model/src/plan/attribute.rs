//! The numbers that describe a plan node.

use crate::util::named_enum;

named_enum! {
    /// A number that describes a node before it runs. Flags are 0 or 1, and row counts are as
    /// EXPLAIN prints them: per loop and per process. A *link* is one more than the position of
    /// another node, so that zero means none.
    ///
    /// The server reports most attributes, and [`crate::interpret`] infers the rest.
    pub enum Attribute {
        Rows = "rows",
        /// The rows before the node's filter: tuples fetched, pairs joined, or groups formed.
        ExaminedRows = "examined_rows",
        Width = "width",
        Columns = "columns",
        /// The planner's cost of this node and its inputs.
        TotalCost = "total_cost",
        /// The node evaluates a target list, instead of passing its input row on.
        Projects = "projects",
        /// The last input column that is needed for every input row.
        InputLastColumn = "input_last_column",
        /// The last input column that is needed for every output row.
        OutputLastColumn = "output_last_column",
        /// A link to the nearest inner side or SubPlan, at or above this node, that gets new values
        /// for the parameters that this node uses. Without one, a rescan gives the same rows.
        ParamSource = "param_source",
        ParallelAware = "parallel_aware",

        TableRows = "table_rows",
        TablePages = "table_pages",
        TableColumns = "table_columns",
        AllVisibleShare = "all_visible_share",
        NeverAnalyzed = "never_analyzed",
        /// The size of the buffer pool that holds the table.
        CachePages = "cache_pages",

        IndexPages = "index_pages",
        /// The levels above the index's leaves. For a modified table it is the sum over its
        /// indexes.
        IndexHeight = "index_height",
        /// How closely the table follows the index's order, from 0 to 1.
        IndexCorrelation = "index_correlation",
        /// The table rows that share one key, which the index returns in table order.
        IndexKeyRows = "index_key_rows",
        /// The descents in one scan, which is the product of the lengths of the IN lists.
        IndexDescents = "index_descents",
        /// No condition bounds the leading column, so the whole index is read.
        IndexUnbounded = "index_unbounded",
        IndexNotBtree = "index_not_btree",

        /// The number of join, sort, hash, grouping or index keys.
        Keys = "keys",
        NumericKeys = "numeric_keys",
        /// The keys of variable length, other than numeric ones.
        TextKeys = "text_keys",
        /// The text keys whose order takes a call into the locale library.
        CollatedKeys = "collated_keys",
        /// The [`KeyKind`] of the first key.
        LeadingKey = "leading_key",
        /// The distinct values of the first key, or zero if they are unknown.
        LeadingKeyDistinct = "leading_key_distinct",
        /// How closely the first key follows the order of its table, from 0 to 1.
        LeadingKeyCorrelation = "leading_key_correlation",

        /// The join's [`JoinKind`].
        JoinKind = "join_kind",
        InnerUnique = "inner_unique",
        HasJoinFilter = "has_join_filter",
        /// The share of each side that a merge join leaves unread, as the other side has ended.
        OuterUnread = "outer_unread",
        InnerUnread = "inner_unread",

        /// The groups of an aggregate or an Incremental Sort, a window's partitions, or a Memoize's
        /// keys.
        Groups = "groups",
        GroupingSets = "grouping_sets",
        /// The aggregates and window functions, in three classes by the cost of their state.
        PlainAggregates = "plain_aggregates",
        NumericAggregates = "numeric_aggregates",
        OtherAggregates = "other_aggregates",
        /// The aggregates with DISTINCT or ORDER BY, which sort each group.
        SortingAggregates = "sorting_aggregates",
        /// The node emits aggregate states for a later stage to combine.
        PartialAggregate = "partial_aggregate",
        CombinesAggregates = "combines_aggregates",

        /// The count of a Limit, if it is a constant or a bound parameter. On Output, the rows that
        /// are fetched from a query that is not read to its end.
        LimitRows = "limit_rows",
        OffsetRows = "offset_rows",
        /// The memory that the node may hold before it spills. On Startup it is `work_mem`.
        MemoryLimitBytes = "memory_limit_bytes",
        Workers = "workers",
        /// The leader of a Gather does not run the plan below it.
        LeaderIdle = "leader_idle",
        /// Parameters choose the partitions of an Append each time that it runs.
        RuntimePruning = "runtime_pruning",
        /// A link to the top of the CTE that a CTE Scan reads.
        CteNode = "cte_node",
        /// On the top of a SubPlan: how often it runs for each row of its `ParentSlot`.
        CallsPerRow = "calls_per_row",
        /// On the top of a SubPlan: the [`Slot`](super::Slot) of the parent that calls it.
        ParentSlot = "parent_slot",
        /// On the top of a SubPlan or InitPlan: it is an EXISTS, which wants one row.
        WantsOneRow = "wants_one_row",
        /// On the top of a SubPlan: it is an ANY or ALL, which stops at the first row that decides.
        StopsAtMatch = "stops_at_match",

        Indexes = "indexes",
        UpdatesIndexedColumn = "updates_indexed_column",
        Unlogged = "unlogged",
        /// The triggers that fire for each row. A modifying node has the BEFORE triggers, and the
        /// Triggers pseudo-operator the AFTER ones.
        ForeignKeyTriggers = "foreign_key_triggers",
        UserTriggers = "user_triggers",

        /// On Output: rows are converted to text or to the wire format.
        Formats = "formats",
        /// On Output: rows are written to a new table.
        StoresRows = "stores_rows",
        JitOptimizes = "jit_optimizes",
        JitInlines = "jit_inlines",
        /// The steps in the node's expressions, whether or not a row reaches them.
        ExpressionSteps = "expression_steps",
        /// The conditions in the node's filter.
        Conditions = "conditions",
        /// The conditions that no column statistics cover, so that the planner guesses their
        /// selectivity.
        GuessedConditions = "guessed_conditions",
        /// The guessed conditions that are equalities with a constant.
        GuessedEqualities = "guessed_equalities",
        /// How many times more rows those equalities are likely to keep than the planner guesses.
        GuessFactor = "guess_factor",
        /// The highest correlation with the table's order among the columns in the node's
        /// conditions.
        FilterCorrelation = "filter_correlation",
        /// For a join on a unique key that is sparsely referenced: a link to the key's scan.
        KeyTable = "key_table",
        /// The share of those keys that the other side of the join can refer to.
        KeyCoverage = "key_coverage",
        /// One over the rows that the planner expected, where `clamp_row_est` raised them to one.
        InverseUnclampedRows = "inverse_unclamped_rows",
        /// The distinct combinations of all keys, or zero if they are unknown.
        KeysDistinct = "keys_distinct",
        StartupCost = "startup_cost",
        /// The table that the node modifies is on another server.
        ForeignTable = "foreign_table",
        /// What this server's allocator adds to each row of a sort.
        RowOverheadBytes = "row_overhead_bytes",
        /// The window has no order, so it holds each partition whole.
        WholePartitions = "whole_partitions",
        /// The node's input never runs: it is a Result whose one-time filter is the constant false,
        /// or a LIMIT 0.
        OneTimeFalse = "one_time_false",
        /// The rows that one call of a set-returning function is likely to return.
        SetRows = "set_rows",
        /// The costliest [`KeyKind`] that an aggregate sorts by.
        SortingKey = "sorting_key",
        /// The rows in a window frame whose start moves with the current row.
        FrameRows = "frame_rows",
        /// The aggregates that have to start afresh each time that the frame's start moves.
        RestartingAggregates = "restarting_aggregates",
        /// The TABLESAMPLE method picks whole pages, and leaves the others unread.
        SamplesPages = "samples_pages",
        /// A key such as `date_trunc` merges many values of a column, or a condition leaves only some. `KeysDistinct`
        /// allows for that, and the planner does not.
        BucketedKeys = "bucketed_keys",
        /// The arguments of a scanned function depend on an outer row.
        VaryingArguments = "varying_arguments",
        /// The phases of an aggregate with grouping sets, after the first.
        LaterPhases = "later_phases",
        /// The keys in a window's PARTITION BY.
        PartitionKeys = "partition_keys",
        /// The [`Access`] of the role that asks for an estimate. No sample stores it.
        Access = "access",
        /// The node has a filter, and the plan lacks the path info that gives `ExaminedRows`. That
        /// happens when another extension has made the node or changed its costs.
        ExaminedRowsUnknown = "examined_rows_unknown",

        /// The table's dead rows, and the rows that have changed since it was last analyzed. Both
        /// are from the cumulative statistics, with this backend's own pending changes.
        /// Interpretation drops a count that is usual for a table in service.
        DeadRows = "dead_rows",
        ChangedRows = "changed_rows",
        /// A hash of what is unusual about the node's table, or zero if nothing is. What was
        /// learned in one state is not trusted in another.
        TableState = "table_state",
        /// The share of its table's rows that a parameterized scan's own conditions keep.
        TableShare = "table_share",
        /// The index is read from its highest leading key to its lowest.
        Descending = "descending",
        /// The index returns the nearest neighbours of a value, by an `ORDER BY` operator.
        OrdersByDistance = "orders_by_distance",
        /// The pages in a GIN index's pending list, all of which every search reads.
        PendingPages = "pending_pages",
        /// The planner's cost of a search of a GIN index, in units of `random_page_cost`.
        CostPages = "cost_pages",
        /// The [`IndexMethod`] of the scanned index.
        IndexMethod = "index_method",
        /// The share of its pages that one search of the index visits whatever it looks for.
        IndexVisitedShare = "index_visited_share",
        /// In a sample of the index, the share of entries that point to another table page than
        /// the one before, and the share that point to a page that their leaf has not yet named.
        PageChangeShare = "page_change_share",
        NewPageShare = "new_page_share",
        /// The plan does not show the count of a Limit, or its offset.
        LimitUnknown = "limit_unknown",
        OffsetUnknown = "offset_unknown",
        /// How many ends of a range of partitions parameters set. It is zero for an equality.
        PruningBounds = "pruning_bounds",
        /// The share of an Append's members that are left after pruning by a range.
        UnprunedShare = "unpruned_share",
        /// The share of a run that the node reads before it finds its first row.
        LeadInShare = "lead_in_share",
        /// Factors on the rows that the node examines and on the share that its filter keeps, from
        /// values that the planner did not have. Zero is no factor.
        ExaminedFactor = "examined_factor",
        FilterFactor = "filter_factor",
        /// An index condition compares with an array of unknown length.
        UnknownArray = "unknown_array",
        /// An index condition or the filter takes a range whose end has no value yet.
        UnknownIndexRange = "unknown_index_range",
        UnknownFilterRange = "unknown_filter_range",
        /// For a condition on values beyond those that ANALYZE saw: the rows changed since.
        MayMatchNewRows = "may_match_new_rows",
        /// The filter has a pattern that matches none of the column's statistics.
        UnmatchedPattern = "unmatched_pattern",
        /// The dead rows that one scan of an index meets, for each row of the table that it reads.
        DeadRowsPerRow = "dead_rows_per_row",
        /// The dead rows that one scan of an index meets before its first row.
        LeadingDeadRows = "leading_dead_rows",
        /// The share of all pairs of rows that a join on several columns matches.
        PairSelectivity = "pair_selectivity",
        /// For a scan that looks up a join's key: the rows that the table has for one.
        KeyMatches = "key_matches",
        /// The rows of the table that all of the node's keys come from.
        KeyTableRows = "key_table_rows",
        /// On Triggers, for each modified row: the pages and rows that foreign keys scan for lack
        /// of an index, and the rows that they delete or update in turn.
        ReferrerPages = "referrer_pages",
        ReferrerRows = "referrer_rows",
        CascadedRows = "cascaded_rows",
        /// The keys that one written row adds to GIN indexes.
        InvertedKeys = "inverted_keys",
        /// On Output: the rows are compared with a materialized view's old contents.
        ComparesRows = "compares_rows",
        /// A value that is missing switches a condition of the filter on or off.
        UnknownSwitch = "unknown_switch",
        /// The share of its loops in which a scan descends its index at all.
        SearchedShare = "searched_share",
        /// On a Parallel Hash: what the planner divided its input's rows by. That input was planned for
        /// a number of workers of its own.
        ParallelDivisor = "parallel_divisor",
        /// The share of the values that a scan looks up which its column has at all.
        FoundShare = "found_share",
    }
}

impl Attribute {
    /// Returns whether only [`crate::interpret`] sets the attribute, so that no sample of the
    /// current format stores it.
    pub fn is_inferred(self) -> bool {
        use Attribute::*;
        matches!(
            self,
            IndexCorrelation
                | IndexKeyRows
                | IndexDescents
                | LeadingKeyDistinct
                | LeadingKeyCorrelation
                | PlainAggregates
                | NumericAggregates
                | OtherAggregates
                | CallsPerRow
                | ParentSlot
                | Indexes
                | ForeignKeyTriggers
                | ExpressionSteps
                | Conditions
                | GuessedConditions
                | GuessedEqualities
                | GuessFactor
                | FilterCorrelation
                | KeyTable
                | KeyCoverage
                | KeysDistinct
                | SetRows
                | FrameRows
                | RestartingAggregates
                | BucketedKeys
                | TableState
                | IndexMethod
                | IndexVisitedShare
                | PageChangeShare
                | NewPageShare
                | UnprunedShare
                | LeadInShare
                | ExaminedFactor
                | FilterFactor
                | UnknownArray
                | UnknownIndexRange
                | UnknownFilterRange
                | MayMatchNewRows
                | UnmatchedPattern
                | DeadRowsPerRow
                | LeadingDeadRows
                | PairSelectivity
                | KeyMatches
                | KeyTableRows
                | ReferrerPages
                | ReferrerRows
                | CascadedRows
                | InvertedKeys
                | UnknownSwitch
                | SearchedShare
                | FoundShare
        )
    }
}

// `Values` holds 128 keys, and the tests need one that no attribute has. So a new fact has to be a
// `Detail`, and a new guess an `Inference`.
const _: () = assert!(Attribute::COUNT < 128);

named_enum! {
    /// How much of what was learned from the workload a role may be given for a node. Each variant
    /// allows less than the one before it.
    pub enum Access {
        /// The role may read all data, so it also gets what was learned over all tables together.
        AllTables = "all tables",
        /// The role may read every table that has the name of the node's table, in any schema.
        Namesakes = "namesakes",
        /// The role may read the node's table, so it gets what was learned with the same literals.
        /// Only those digests include the schema.
        OwnTable = "own table",
        Nothing = "nothing",
    }
}

impl Access {
    pub fn allows(self, needed: Self) -> bool {
        self as u8 <= needed as u8
    }

    /// Returns the access to a result that comes from both.
    #[must_use]
    pub fn least(self, other: Self) -> Self {
        if self.allows(other) { other } else { self }
    }
}

named_enum! {
    /// An index's access method. A sample of format 1 has `Other` for all.
    pub enum IndexMethod {
        Other = "other",
        Btree = "btree",
        Hash = "hash",
        Gist = "gist",
        SpGist = "spgist",
        Gin = "gin",
        Brin = "brin",
    }
}

named_enum! {
    pub enum JoinKind {
        Inner = "Inner",
        Left = "Left",
        Right = "Right",
        Full = "Full",
        Semi = "Semi",
        Anti = "Anti",
        RightSemi = "Right Semi",
        RightAnti = "Right Anti",
    }
}

named_enum! {
    /// The types of keys, from the cheapest to compare to the costliest.
    pub enum KeyKind {
        Fixed = "fixed",
        Numeric = "numeric",
        Text = "text",
        Collated = "collated",
    }
}
