//! The kinds of plan node, and the families that they fall into.

use crate::util::named_enum;

named_enum! {
    /// A plan node type, split by strategy where the strategies share no code. Each has models of
    /// its own. The first four are *pseudo-operators*, which hold the work that belongs to no node.
    pub enum Operator {
        Startup = "Startup",
        Output = "Output",
        Jit = "JIT",
        Triggers = "Triggers",
        SeqScan = "Seq Scan",
        SampleScan = "Sample Scan",
        IndexScan = "Index Scan",
        IndexOnlyScan = "Index Only Scan",
        BitmapIndexScan = "Bitmap Index Scan",
        BitmapAnd = "BitmapAnd",
        BitmapOr = "BitmapOr",
        BitmapHeapScan = "Bitmap Heap Scan",
        TidScan = "Tid Scan",
        TidRangeScan = "Tid Range Scan",
        SubqueryScan = "Subquery Scan",
        FunctionScan = "Function Scan",
        TableFunctionScan = "Table Function Scan",
        ValuesScan = "Values Scan",
        CteScan = "CTE Scan",
        NamedTuplestoreScan = "Named Tuplestore Scan",
        WorkTableScan = "WorkTable Scan",
        ForeignScan = "Foreign Scan",
        CustomScan = "Custom Scan",
        NestedLoop = "Nested Loop",
        MergeJoin = "Merge Join",
        HashJoin = "Hash Join",
        Hash = "Hash",
        Materialize = "Materialize",
        Memoize = "Memoize",
        Sort = "Sort",
        IncrementalSort = "Incremental Sort",
        Group = "Group",
        Aggregate = "Aggregate",
        GroupAggregate = "GroupAggregate",
        HashAggregate = "HashAggregate",
        MixedAggregate = "MixedAggregate",
        WindowAgg = "WindowAgg",
        Unique = "Unique",
        SetOp = "SetOp",
        HashSetOp = "HashSetOp",
        Gather = "Gather",
        GatherMerge = "Gather Merge",
        LockRows = "LockRows",
        Limit = "Limit",
        Result = "Result",
        ProjectSet = "ProjectSet",
        Append = "Append",
        MergeAppend = "Merge Append",
        RecursiveUnion = "Recursive Union",
        Insert = "Insert",
        Update = "Update",
        Delete = "Delete",
        Merge = "Merge",
    }
}

impl Operator {
    pub fn is_pseudo(self) -> bool {
        matches!(self, Self::Startup | Self::Output | Self::Jit | Self::Triggers)
    }

    pub fn is_join(self) -> bool {
        matches!(self, Self::NestedLoop | Self::MergeJoin | Self::HashJoin)
    }

    /// Returns whether the operator treats its second input differently from its first.
    pub fn has_inner_side(self) -> bool {
        self.is_join() || self == Self::RecursiveUnion
    }

    /// Returns whether the operator reads a table in page order, which the paper calls a Scan.
    pub fn is_full_scan(self) -> bool {
        matches!(self, Self::SeqScan | Self::SampleScan | Self::TidRangeScan)
    }

    /// Returns whether the operator descends an index, which the paper calls a Seek.
    pub fn is_seek(self) -> bool {
        matches!(self, Self::IndexScan | Self::IndexOnlyScan | Self::BitmapIndexScan)
    }

    pub fn reads_table(self) -> bool {
        self.is_full_scan()
            || self.is_seek()
            || matches!(self, Self::BitmapHeapScan | Self::TidScan)
    }

    pub fn is_aggregate(self) -> bool {
        use Operator::*;
        matches!(self, Aggregate | GroupAggregate | HashAggregate | MixedAggregate)
    }

    /// Returns whether the operator makes one row of each group of equal keys.
    pub fn groups(self) -> bool {
        use Operator::*;
        matches!(
            self,
            GroupAggregate | HashAggregate | MixedAggregate | Group | Unique | SetOp | HashSetOp
        )
    }

    pub fn is_gather(self) -> bool {
        matches!(self, Self::Gather | Self::GatherMerge)
    }

    pub fn modifies(self) -> bool {
        matches!(self, Self::Insert | Self::Update | Self::Delete | Self::Merge)
    }

    pub fn hashes(self) -> bool {
        use Operator::*;
        matches!(self, HashJoin | Hash | HashAggregate | MixedAggregate | HashSetOp | Memoize)
    }

    pub fn sorts(self) -> bool {
        matches!(self, Self::Sort | Self::IncrementalSort | Self::MergeAppend | Self::GatherMerge)
    }

    /// Returns whether the operator hands its parent a bitmap instead of rows.
    pub fn builds_bitmap(self) -> bool {
        matches!(self, Self::BitmapIndexScan | Self::BitmapAnd | Self::BitmapOr)
    }

    /// Returns whether the operator reads all of its input, however few rows its parent asks for.
    pub fn blocks(self) -> bool {
        use Operator::*;
        self.modifies()
            || self.builds_bitmap()
            || matches!(self, Sort | Hash | Aggregate | HashAggregate | HashSetOp | BitmapHeapScan)
    }

    /// Returns whether the operator answers a rescan from memory, as long as no parameter of its
    /// input has changed.
    pub fn keeps_result(self) -> bool {
        matches!(self, Self::Sort | Self::Materialize | Self::HashAggregate | Self::HashSetOp)
    }
}
