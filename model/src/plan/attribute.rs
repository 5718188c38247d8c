use crate::util::named_enum;

named_enum! {
    /// Something known about a node before it runs. Flags are 0 or 1, and row counts are as
    /// EXPLAIN prints them: per loop and per process.
    pub enum Attribute {
        Rows = "rows",
        /// Rows before the node's filter: tuples fetched, pairs joined, or groups formed.
        ExaminedRows = "examined_rows",
        Width = "width",
        Columns = "columns",
        /// The planner's cost of this node and its inputs.
        TotalCost = "total_cost",
        /// Evaluates a target list, instead of passing its input row on.
        Projects = "projects",
        /// The last input column that is needed for every input row.
        InputLastColumn = "input_last_column",
        /// The last input column that is needed for every output row.
        OutputLastColumn = "output_last_column",
        /// One more than the position of the nearest inner side or SubPlan above whose
        /// parameters this node depends on; zero when a rescan gives the same rows.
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
        /// Levels above the leaves; for a modified table, levels summed over its indexes.
        IndexHeight = "index_height",
        /// How closely the table follows the index's order, from 0 to 1.
        IndexCorrelation = "index_correlation",
        /// Table rows that share one key; the index returns those in table order.
        IndexKeyRows = "index_key_rows",
        /// Descents per scan: the product of the lengths of the IN lists.
        IndexDescents = "index_descents",
        /// No condition bounds the leading column, so the whole index is read.
        IndexUnbounded = "index_unbounded",
        IndexNotBtree = "index_not_btree",

        /// Join, sort, hash, grouping or index columns.
        Keys = "keys",
        NumericKeys = "numeric_keys",
        /// Keys of variable length other than numeric, compared byte by byte.
        TextKeys = "text_keys",
        /// Text keys whose order takes a call into the locale library.
        CollatedKeys = "collated_keys",
        /// What kind of key comes first: a [`KeyKind`](super::KeyKind).
        LeadingKey = "leading_key",
        /// Distinct values of the first key, where statistics tell.
        LeadingKeyDistinct = "leading_key_distinct",
        /// How closely the first key follows the order of its table, from 0 to 1.
        LeadingKeyCorrelation = "leading_key_correlation",

        /// A [`JoinKind`](super::JoinKind).
        JoinKind = "join_kind",
        InnerUnique = "inner_unique",
        HasJoinFilter = "has_join_filter",
        /// The share of each side that a merge join leaves unread, as the other side has ended.
        OuterUnread = "outer_unread",
        InnerUnread = "inner_unread",

        /// Groups of an aggregate or an Incremental Sort, a window's partitions, or a Memoize's keys.
        Groups = "groups",
        GroupingSets = "grouping_sets",
        /// Aggregates or window functions, by the cost of their state.
        PlainAggregates = "plain_aggregates",
        NumericAggregates = "numeric_aggregates",
        OtherAggregates = "other_aggregates",
        /// Aggregates with DISTINCT or ORDER BY, which sort each group.
        SortingAggregates = "sorting_aggregates",
        /// Emits aggregate states for a later stage to combine.
        PartialAggregate = "partial_aggregate",
        CombinesAggregates = "combines_aggregates",

        /// Rows that a Limit returns, or that the client fetched, when known.
        LimitRows = "limit_rows",
        OffsetRows = "offset_rows",
        /// What the node may hold before it spills; on Startup, `work_mem`.
        MemoryLimitBytes = "memory_limit_bytes",
        Workers = "workers",
        LeaderIdle = "leader_idle",
        RuntimePruning = "runtime_pruning",
        /// One more than the position of the CTE that a CTE Scan reads.
        CteNode = "cte_node",
        /// On the root of a SubPlan: evaluations for each row of the [`Slot`] that holds it.
        CallsPerRow = "calls_per_row",
        /// On the root of a SubPlan: which [`Slot`] of the parent holds it.
        ParentSlot = "parent_slot",
        /// On the root of a SubPlan or InitPlan: EXISTS, which wants one row.
        WantsOneRow = "wants_one_row",
        /// On the root of a SubPlan: ANY or ALL, which stops at the first row that decides.
        StopsAtMatch = "stops_at_match",

        Indexes = "indexes",
        UpdatesIndexedColumn = "updates_indexed_column",
        Unlogged = "unlogged",
        ForeignKeyTriggers = "foreign_key_triggers",
        UserTriggers = "user_triggers",

        /// On Output: rows are converted to text or to the wire format.
        Formats = "formats",
        /// On Output: rows are written to a new table.
        StoresRows = "stores_rows",
        JitOptimizes = "jit_optimizes",
        JitInlines = "jit_inlines",
        /// Steps in the node's expressions, whether or not a row reaches them.
        ExpressionSteps = "expression_steps",
        /// Conditions in the node's filter.
        Conditions = "conditions",
        /// Those of them that no column statistics cover, whose selectivity is a guess.
        GuessedConditions = "guessed_conditions",
        /// Those of them that are equalities with a constant, and how many times more rows than
        /// the planner's guess they are likely to keep.
        GuessedEqualities = "guessed_equalities",
        GuessFactor = "guess_factor",
        /// How closely any column that the node's conditions bound follows its table's order.
        FilterCorrelation = "filter_correlation",
        /// For a join clause on a unique key: one more than the position of the key's scan, and
        /// the share of the keys that the other side can refer to.
        KeyTable = "key_table",
        KeyCoverage = "key_coverage",
        /// One over the rows that the planner expected, where it rounded them up to one.
        InverseUnclampedRows = "inverse_unclamped_rows",
        /// Distinct combinations of all keys, where statistics tell.
        KeysDistinct = "keys_distinct",
        StartupCost = "startup_cost",
        /// The table that the node modifies is on another server.
        ForeignTable = "foreign_table",
        /// What this server's allocator adds to each row of a sort.
        RowOverheadBytes = "row_overhead_bytes",
        /// The window has no order, so it holds each partition whole.
        WholePartitions = "whole_partitions",
        /// A Result whose one-time filter is the constant false, so that its input never runs.
        OneTimeFalse = "one_time_false",
        /// Rows that a call of a set-returning function is likely to give, by its arguments.
        SetRows = "set_rows",
        /// The dearest [`KeyKind`](super::KeyKind) that an aggregate sorts by.
        SortingKey = "sorting_key",
        /// Rows in a window frame whose start moves, and the aggregates that then start afresh.
        FrameRows = "frame_rows",
        RestartingAggregates = "restarting_aggregates",
        /// A sample of whole pages, which leaves the others unread.
        SamplesPages = "samples_pages",
        /// A key puts many values of a column together, which only `KeysDistinct` allows for.
        BucketedKeys = "bucketed_keys",
        /// The arguments of a scanned function depend on a row further out.
        VaryingArguments = "varying_arguments",
    }
}

const _: () = assert!(Attribute::COUNT <= 128);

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
    /// Key types, from the cheapest to compare to the dearest.
    pub enum KeyKind {
        Fixed = "fixed",
        Numeric = "numeric",
        Text = "text",
        Collated = "collated",
    }
}
