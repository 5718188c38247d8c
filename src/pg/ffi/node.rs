//! Checked views of the server's node trees, so that code which only reads them needs no `unsafe`.

use std::ops::Deref;

use pgrx::pg_sys::{self, NodeTag};

/// A borrowed struct of the server's. The invariant is that it is valid for `'a`, and that each of
/// its pointer fields is null or points to another such struct.
pub struct Ref<'a, T>(&'a T);

impl<T> Clone for Ref<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ref<'_, T> {}

impl<T> Deref for Ref<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0
    }
}

impl<'a, T> Ref<'a, T> {
    /// # Safety
    /// `pointer` is null or meets the type's invariant, and nothing writes to it while it is read.
    pub unsafe fn new(pointer: *const T) -> Option<Self> {
        // SAFETY: a pointer that is not null is to a struct that stays valid and unchanged for
        // `'a`.
        unsafe { pointer.as_ref() }.map(Self)
    }

    /// # Safety
    /// `pointer` was read from this struct.
    pub unsafe fn reach<U>(self, pointer: *const U) -> Option<Ref<'a, U>> {
        // SAFETY: the invariant extends to every pointer field.
        unsafe { Ref::new(pointer) }
    }

    /// # Safety
    /// `pointer` was read from this struct, which says that it has `count` elements.
    pub unsafe fn reach_array<U>(self, pointer: *const U, count: i32) -> &'a [U] {
        match usize::try_from(count) {
            // SAFETY: the array belongs to this struct, so its `count` elements are valid for `'a`.
            Ok(count) if !pointer.is_null() => unsafe {
                std::slice::from_raw_parts(pointer, count)
            },
            _ => &[],
        }
    }

    pub fn as_ptr(self) -> *mut T {
        std::ptr::from_ref(self.0).cast_mut()
    }
}

/// Follows a pointer field of a [`Ref`].
macro_rules! follow {
    ($from:expr, $($field:ident).+) => {{
        let from = $from;
        #[allow(unused_unsafe, reason = "the macro is also used inside unsafe blocks")]
        // SAFETY: the pointer is a field of `from`.
        let reached = unsafe { from.reach(from.$($field).+.cast_const()) };
        reached
    }};
}

/// Lists the nodes in a `List` field of a [`Ref`].
macro_rules! list {
    ($from:expr, $($field:ident).+) => {
        $crate::pg::ffi::node::nodes($crate::pg::ffi::node::follow!($from, $($field).+))
    };
}

/// Returns an array field of a [`Ref`] as a slice, given the field that holds its length.
macro_rules! array {
    ($from:expr, $($field:ident).+, $($count:ident).+) => {{
        let from = $from;
        #[allow(unused_unsafe, reason = "the macro is also used inside unsafe blocks")]
        // SAFETY: both are fields of `from`, which the server's headers declare as a pair.
        let reached = unsafe { from.reach_array(from.$($field).+.cast_const(), from.$($count).+ as i32) };
        reached
    }};
}

pub(in crate::pg) use {array, follow, list};

pub type Node<'a> = Ref<'a, pg_sys::Node>;

/// A struct that starts with a [`NodeTag`].
///
/// # Safety
/// Every node with one of `TAGS` starts with this struct.
pub unsafe trait Tagged {
    const TAGS: &'static [NodeTag];
}

macro_rules! tagged {
    ($($name:ident: $($tag:ident)|*),+ $(,)?) => {$(
        // SAFETY: the server's headers give each of these tags to this struct, or to one that
        // starts with it.
        unsafe impl Tagged for pg_sys::$name {
            const TAGS: &'static [NodeTag] = &[$(NodeTag::$tag),*];
        }
    )+};
}
pub(super) use tagged;

tagged! {
    // These supertypes list no tags, so a node can be cast from them but not to them.
    Node:, Expr:, Plan:, PlanState:, Path:,

    List: T_List | T_IntList, RawStmt: T_RawStmt, Query: T_Query, PlannedStmt: T_PlannedStmt,
    RangeTblEntry: T_RangeTblEntry, ExplainStmt: T_ExplainStmt, ExecuteStmt: T_ExecuteStmt,
    CreateTableAsStmt: T_CreateTableAsStmt, DeclareCursorStmt: T_DeclareCursorStmt,
    RefreshMatViewStmt: T_RefreshMatViewStmt, CopyStmt: T_CopyStmt, PrepareStmt: T_PrepareStmt,
    String: T_String, DefElem: T_DefElem,

    Var: T_Var, Const: T_Const, Param: T_Param, TargetEntry: T_TargetEntry, FuncExpr: T_FuncExpr,
    OpExpr: T_OpExpr | T_DistinctExpr | T_NullIfExpr, ScalarArrayOpExpr: T_ScalarArrayOpExpr,
    BoolExpr: T_BoolExpr, RelabelType: T_RelabelType, CaseExpr: T_CaseExpr, CaseWhen: T_CaseWhen,
    ArrayExpr: T_ArrayExpr, Aggref: T_Aggref, WindowFunc: T_WindowFunc, SubPlan: T_SubPlan,
    NullTest: T_NullTest, NestLoopParam: T_NestLoopParam, RangeTblFunction: T_RangeTblFunction,
    CoerceViaIO: T_CoerceViaIO, RowExpr: T_RowExpr, CoerceToDomain: T_CoerceToDomain,
    MergeAction: T_MergeAction, WithCheckOption: T_WithCheckOption, TableFunc: T_TableFunc,
    ForeignKeyCacheInfo: T_ForeignKeyCacheInfo,

    Scan: T_SeqScan | T_SampleScan | T_IndexScan | T_IndexOnlyScan | T_BitmapIndexScan
        | T_BitmapHeapScan | T_TidScan | T_TidRangeScan | T_SubqueryScan | T_FunctionScan
        | T_TableFuncScan | T_ValuesScan | T_CteScan | T_NamedTuplestoreScan | T_WorkTableScan
        | T_ForeignScan | T_CustomScan,
    IndexScan: T_IndexScan, IndexOnlyScan: T_IndexOnlyScan, BitmapIndexScan: T_BitmapIndexScan,
    BitmapHeapScan: T_BitmapHeapScan, FunctionScan: T_FunctionScan, ValuesScan: T_ValuesScan,
    CteScan: T_CteScan, TidScan: T_TidScan, TidRangeScan: T_TidRangeScan, SampleScan: T_SampleScan,
    Join: T_NestLoop | T_MergeJoin | T_HashJoin, NestLoop: T_NestLoop, MergeJoin: T_MergeJoin,
    HashJoin: T_HashJoin, Hash: T_Hash, Memoize: T_Memoize, Sort: T_Sort | T_IncrementalSort,
    Group: T_Group, Agg: T_Agg, WindowAgg: T_WindowAgg, Unique: T_Unique, SetOp: T_SetOp,
    Gather: T_Gather, GatherMerge: T_GatherMerge, Limit: T_Limit, Result: T_Result,
    Append: T_Append, SubqueryScan: T_SubqueryScan, CustomScan: T_CustomScan, ForeignScan: T_ForeignScan,
    PartitionedRelPruneInfo: T_PartitionedRelPruneInfo, PartitionPruneInfo: T_PartitionPruneInfo,
    PartitionPruneStepOp: T_PartitionPruneStepOp, TableFuncScan: T_TableFuncScan,
    MergeAppend: T_MergeAppend, RecursiveUnion: T_RecursiveUnion, ModifyTable: T_ModifyTable,

    SubPlanState: T_SubPlanState, AppendState: T_AppendState, MergeAppendState: T_MergeAppendState,
    BitmapAndState: T_BitmapAndState, BitmapOrState: T_BitmapOrState,
    SubqueryScanState: T_SubqueryScanState, CustomScanState: T_CustomScanState,
    ModifyTableState: T_ModifyTableState, GatherState: T_GatherState, HashState: T_HashState,
    GatherMergeState: T_GatherMergeState, HashJoinState: T_HashJoinState, SortState: T_SortState,
    AggState: T_AggState, MaterialState: T_MaterialState, CteScanState: T_CteScanState,
    IndexScanState: T_IndexScanState, IndexOnlyScanState: T_IndexOnlyScanState,
    ScanState: T_SeqScanState | T_SampleScanState | T_IndexScanState | T_IndexOnlyScanState
        | T_BitmapHeapScanState | T_TidScanState | T_TidRangeScanState,

    PlanInvalItem: T_PlanInvalItem, MinMaxAggInfo: T_MinMaxAggInfo, MinMaxAggPath: T_MinMaxAggPath,
    CustomPath: T_CustomPath, RestrictInfo: T_RestrictInfo, IndexPath: T_IndexPath,
    IndexClause: T_IndexClause,
    JoinPath: T_NestPath | T_MergePath | T_HashPath, MergePath: T_MergePath, HashPath: T_HashPath,
    AppendPath: T_AppendPath, MergeAppendPath: T_MergeAppendPath, MaterialPath: T_MaterialPath,
    MemoizePath: T_MemoizePath, UniquePath: T_UniquePath, GatherPath: T_GatherPath,
    GatherMergePath: T_GatherMergePath, ProjectionPath: T_ProjectionPath,
    ProjectSetPath: T_ProjectSetPath, SortPath: T_SortPath | T_IncrementalSortPath,
    GroupPath: T_GroupPath, UpperUniquePath: T_UpperUniquePath, AggPath: T_AggPath,
    GroupingSetsPath: T_GroupingSetsPath, WindowAggPath: T_WindowAggPath,
    LockRowsPath: T_LockRowsPath, ModifyTablePath: T_ModifyTablePath, LimitPath: T_LimitPath,
}

impl<'a, T: Tagged> Ref<'a, T> {
    pub fn node(self) -> Node<'a> {
        // SAFETY: a tagged struct starts with its tag, which is all that a `Node` is.
        Ref(unsafe { &*self.as_ptr().cast() })
    }

    pub fn tag(self) -> NodeTag {
        self.node().type_
    }

    pub fn cast<U: Tagged>(self) -> Option<Ref<'a, U>> {
        // SAFETY: the tag says that the node starts with a `U`.
        U::TAGS.contains(&self.tag()).then(|| Ref(unsafe { &*self.as_ptr().cast() }))
    }
}

impl<'a> Node<'a> {
    /// Casts to a supertype such as `Plan`, which has too many tags for [`Ref::cast`] to check.
    ///
    /// # Safety
    /// The node starts with a `U`.
    pub unsafe fn assume<U>(self) -> Ref<'a, U> {
        // SAFETY: the node starts with a `U`, which is valid for as long as the node is.
        Ref(unsafe { &*self.as_ptr().cast() })
    }
}

fn cells(list: Option<Ref<'_, pg_sys::List>>, tag: NodeTag) -> &[pg_sys::ListCell] {
    list.filter(|list| list.type_ == tag).map_or(&[], |list| array!(list, elements, length))
}

/// Lists the nodes of a list, without its null entries.
pub fn nodes(
    list: Option<Ref<'_, pg_sys::List>>,
) -> impl DoubleEndedIterator<Item = Node<'_>> + Clone {
    // SAFETY: the cells of a `T_List` hold pointers, which belong to the list's tree.
    cells(list, NodeTag::T_List)
        .iter()
        .filter_map(|cell| unsafe { Ref::new(cell.ptr_value.cast()) })
}

pub fn nth(list: Option<Ref<'_, pg_sys::List>>, index: usize) -> Option<Node<'_>> {
    // SAFETY: the cells of a `T_List` hold pointers, which belong to the list's tree.
    cells(list, NodeTag::T_List)
        .get(index)
        .and_then(|cell| unsafe { Ref::new(cell.ptr_value.cast()) })
}

pub fn integers(list: Option<Ref<'_, pg_sys::List>>) -> impl Iterator<Item = i32> {
    // SAFETY: the cells of a `T_IntList` hold integers.
    cells(list, NodeTag::T_IntList).iter().map(|cell| unsafe { cell.int_value })
}

pub fn oids(list: Option<Ref<'_, pg_sys::List>>) -> impl Iterator<Item = pg_sys::Oid> {
    // SAFETY: the cells of a `T_OidList` hold OIDs.
    cells(list, NodeTag::T_OidList).iter().map(|cell| unsafe { cell.oid_value })
}

/// Lists the members of a `Bitmapset`.
pub fn members(set: Option<Ref<'_, pg_sys::Bitmapset>>) -> impl Iterator<Item = i32> {
    // SAFETY: `words` has `nwords` elements.
    let words =
        set.map_or(&[][..], |set| unsafe { set.reach_array(set.words.as_ptr(), set.nwords) });
    let bits = pg_sys::bitmapword::BITS as i32;
    (words.iter().zip(0..).filter(|(word, _)| **word != 0)).flat_map(move |(word, at)| {
        (0..bits).filter(move |bit| word >> bit & 1 == 1).map(move |bit| at * bits + bit)
    })
}

/// Returns the direct operands of any expression.
pub fn operands(expression: Node<'_>) -> Vec<Node<'_>> {
    unsafe extern "C-unwind" fn collect(
        node: *mut pg_sys::Node,
        into: *mut std::ffi::c_void,
    ) -> bool {
        // SAFETY: `into` is the vector below, and `node` belongs to the expression's tree.
        unsafe { (*into.cast::<Vec<Node>>()).extend(Ref::new(node)) };
        false
    }
    let mut found: Vec<Node> = Vec::new();
    // SAFETY: the walker only reads the tree, and `collect` does not descend.
    unsafe {
        pg_sys::expression_tree_walker(expression.as_ptr(), Some(collect), (&raw mut found).cast())
    };
    found
}

/// Lists an expression and all the expressions inside it, each before its operands.
pub fn descendants(expression: Node<'_>) -> impl Iterator<Item = Node<'_>> {
    let mut pending = vec![expression];
    std::iter::from_fn(move || {
        let next = pending.pop()?;
        pending.extend(operands(next));
        Some(next)
    })
}

/// Returns an expression without the binary-compatible casts around it.
pub fn without_relabel(mut expression: Node<'_>) -> Option<Node<'_>> {
    while let Some(relabel) = expression.cast::<pg_sys::RelabelType>() {
        expression = follow!(relabel, arg)?.node();
    }
    Some(expression)
}

/// Returns the items of a list, or else the node itself.
pub fn flattened(node: Node<'_>) -> Vec<Node<'_>> {
    node.cast().map_or_else(|| vec![node], |list| nodes(Some(list)).collect())
}

/// Returns the bytes of a C string field, in the server's encoding.
pub fn bytes(first: Option<Ref<'_, std::ffi::c_char>>) -> &[u8] {
    // SAFETY: every `char *` field of a node is a C string.
    first.map_or(&[], |first| unsafe { std::ffi::CStr::from_ptr(first.as_ptr()) }.to_bytes())
}

/// Returns `left OP right` with its two operands.
pub fn binary_operator(expression: Node<'_>) -> Option<(Ref<'_, pg_sys::OpExpr>, [Node<'_>; 2])> {
    let operator = expression.cast::<pg_sys::OpExpr>()?;
    let mut sides = list!(operator, args);
    Some((operator, [sides.next()?, sides.next()?]))
}

/// Returns the function that an operator or a call stands for, and the list of its arguments.
pub fn call_parts(expression: Node<'_>) -> Option<(pg_sys::Oid, Option<Ref<'_, pg_sys::List>>)> {
    match expression.cast::<pg_sys::OpExpr>() {
        Some(operator) => Some((operator.opfuncid, follow!(operator, args))),
        None => {
            expression.cast::<pg_sys::FuncExpr>().map(|call| (call.funcid, follow!(call, args)))
        }
    }
}
