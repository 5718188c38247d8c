//! Which operator each of the server's plan nodes is.

use pgrx::pg_sys::{self, AggStrategy, CmdType, NodeTag, SetOpStrategy};
use resource_model::plan::Operator;

use crate::pg::ffi::node::Ref;

pub fn of(plan: Ref<pg_sys::Plan>) -> Operator {
    if let Some(agg) = plan.cast::<pg_sys::Agg>() {
        return match agg.aggstrategy {
            AggStrategy::AGG_PLAIN => Operator::Aggregate,
            AggStrategy::AGG_SORTED => Operator::GroupAggregate,
            AggStrategy::AGG_HASHED => Operator::HashAggregate,
            _ => Operator::MixedAggregate,
        };
    }
    if let Some(modify) = plan.cast::<pg_sys::ModifyTable>() {
        return match modify.operation {
            CmdType::CMD_INSERT => Operator::Insert,
            CmdType::CMD_UPDATE => Operator::Update,
            CmdType::CMD_DELETE => Operator::Delete,
            _ => Operator::Merge,
        };
    }
    if let Some(set) = plan.cast::<pg_sys::SetOp>() {
        let hashed = set.strategy == SetOpStrategy::SETOP_HASHED;
        return if hashed { Operator::HashSetOp } else { Operator::SetOp };
    }
    match plan.type_ {
        NodeTag::T_SeqScan => Operator::SeqScan,
        NodeTag::T_SampleScan => Operator::SampleScan,
        NodeTag::T_IndexScan => Operator::IndexScan,
        NodeTag::T_IndexOnlyScan => Operator::IndexOnlyScan,
        NodeTag::T_BitmapIndexScan => Operator::BitmapIndexScan,
        NodeTag::T_BitmapAnd => Operator::BitmapAnd,
        NodeTag::T_BitmapOr => Operator::BitmapOr,
        NodeTag::T_BitmapHeapScan => Operator::BitmapHeapScan,
        NodeTag::T_TidScan => Operator::TidScan,
        NodeTag::T_TidRangeScan => Operator::TidRangeScan,
        NodeTag::T_SubqueryScan => Operator::SubqueryScan,
        NodeTag::T_FunctionScan => Operator::FunctionScan,
        NodeTag::T_TableFuncScan => Operator::TableFunctionScan,
        NodeTag::T_ValuesScan => Operator::ValuesScan,
        NodeTag::T_CteScan => Operator::CteScan,
        NodeTag::T_NamedTuplestoreScan => Operator::NamedTuplestoreScan,
        NodeTag::T_WorkTableScan => Operator::WorkTableScan,
        NodeTag::T_ForeignScan => Operator::ForeignScan,
        NodeTag::T_NestLoop => Operator::NestedLoop,
        NodeTag::T_MergeJoin => Operator::MergeJoin,
        NodeTag::T_HashJoin => Operator::HashJoin,
        NodeTag::T_Hash => Operator::Hash,
        NodeTag::T_Material => Operator::Materialize,
        NodeTag::T_Memoize => Operator::Memoize,
        NodeTag::T_Sort => Operator::Sort,
        NodeTag::T_IncrementalSort => Operator::IncrementalSort,
        NodeTag::T_Group => Operator::Group,
        NodeTag::T_WindowAgg => Operator::WindowAgg,
        NodeTag::T_Unique => Operator::Unique,
        NodeTag::T_Gather => Operator::Gather,
        NodeTag::T_GatherMerge => Operator::GatherMerge,
        NodeTag::T_LockRows => Operator::LockRows,
        NodeTag::T_Limit => Operator::Limit,
        NodeTag::T_Result => Operator::Result,
        NodeTag::T_ProjectSet => Operator::ProjectSet,
        NodeTag::T_Append => Operator::Append,
        NodeTag::T_MergeAppend => Operator::MergeAppend,
        NodeTag::T_RecursiveUnion => Operator::RecursiveUnion,
        // Custom Scan is the one node type left, and also stands for any that a later server adds.
        _ => Operator::CustomScan,
    }
}
