//! Reports the nodes that group, sort or cache rows by keys.

use pgrx::pg_sys::{self, AggSplit};
use resource_model::facts::{Branch, Detail, FrameEdge, Ranking, Relation};
use resource_model::plan::{Attribute, Operator};

use super::Describer;
use crate::pg::ffi::compat;
use crate::pg::ffi::node::{Node, Ref, array, binary_operator, follow, list};
use crate::pg::plan::comparison::relation;
use crate::pg::plan::constant::integer_constant;

impl<'a> Describer<'_, '_, 'a> {
    pub(super) fn grouping(&mut self) {
        let plan = self.plan;
        if let Some(agg) = plan.cast::<pg_sys::Agg>() {
            self.aggregation(agg);
        } else if let Some(group) = plan.cast::<pg_sys::Group>() {
            self.key_columns(array!(group, grpColIdx, numCols));
        } else if let Some(unique) = plan.cast::<pg_sys::Unique>() {
            self.key_columns(array!(unique, uniqColIdx, numCols));
        } else if let Some(set) = plan.cast::<pg_sys::SetOp>() {
            self.key_columns(compat::set_operation_keys(set));
            self.set(Attribute::ExaminedRows, set.numGroups as f64);
        } else if let Some(union) = plan.cast::<pg_sys::RecursiveUnion>() {
            self.key_columns(array!(union, dupColIdx, numCols));
        } else if let Some(window) = plan.cast::<pg_sys::WindowAgg>() {
            self.window(window);
        } else if let Some(memoize) = plan.cast::<pg_sys::Memoize>() {
            self.key_expressions(list!(memoize, param_exprs));
            self.condition = self.reader.read(list!(memoize, param_exprs), Branch::Seldom);
            self.set(Attribute::Groups, f64::from(memoize.est_entries));
        }
    }

    pub(super) fn ordering(&mut self) {
        let plan = self.plan;
        if let Some(sort) = plan.cast::<pg_sys::Sort>() {
            self.key_columns(array!(sort, sortColIdx, numCols));
            self.set(Attribute::RowOverheadBytes, compat::SORT_ROW_OVERHEAD_BYTES);
            if self.reader.node.operator == Operator::IncrementalSort
                && let Some(input) = follow!(plan, lefttree)
            {
                // The plan does not keep the planner's number of groups. But
                // `cost_incremental_sort` charges the first group to the start-up cost, and all of
                // them to the total cost.
                let (first, all) =
                    (plan.startup_cost - input.startup_cost, plan.total_cost - input.startup_cost);
                self.set(Attribute::Groups, (all / first).clamp(1.0, input.plan_rows.max(1.0)));
            }
        } else if let Some(merge) = plan.cast::<pg_sys::MergeAppend>() {
            self.key_columns(array!(merge, sortColIdx, numCols));
        } else if let Some(merge) = plan.cast::<pg_sys::GatherMerge>() {
            self.key_columns(array!(merge, sortColIdx, numCols));
        }
    }

    fn aggregation(&mut self, agg: Ref<'a, pg_sys::Agg>) {
        let later_phases = list!(agg, chain).filter_map(Ref::cast::<pg_sys::Agg>);
        let phases = std::iter::once(agg).chain(later_phases.clone());
        let sets: usize = phases.clone().map(|phase| list!(phase, groupingSets).count()).sum();
        let groups: f64 = phases.map(|phase| phase.numGroups as f64).sum();
        self.key_columns(array!(agg, grpColIdx, numCols));
        self.set(Attribute::LaterPhases, later_phases.count() as f64);
        self.set(Attribute::GroupingSets, sets as f64);
        self.set(Attribute::Groups, groups);
        self.set(Attribute::ExaminedRows, if self.plan.qual.is_null() { 0.0 } else { groups });
        self.flag(Attribute::PartialAggregate, agg.aggsplit == AggSplit::AGGSPLIT_INITIAL_SERIAL);
        self.flag(Attribute::CombinesAggregates, agg.aggsplit == AggSplit::AGGSPLIT_FINAL_DESERIAL);
    }

    fn window(&mut self, window: Ref<'a, pg_sys::WindowAgg>) {
        self.key_columns(
            &[array!(window, partColIdx, partNumCols), array!(window, ordColIdx, ordNumCols)]
                .concat(),
        );
        self.set(Attribute::PartitionKeys, f64::from(window.partNumCols));
        self.flag(Attribute::WholePartitions, window.ordNumCols == 0);

        let has = |option: u32| window.frameOptions as u32 & option != 0;
        let edge = |offset: Option<Node>, unbounded: u32, current_row: u32, preceding: u32| {
            match integer_constant(offset).filter(|_| has(pg_sys::FRAMEOPTION_ROWS)) {
                _ if has(unbounded) => FrameEdge::Unbounded,
                _ if has(current_row) => FrameEdge::Rows(0),
                Some(rows) if has(preceding) => FrameEdge::Rows(rows.saturating_neg()),
                Some(rows) => FrameEdge::Rows(rows),
                None => FrameEdge::UnknownOffset,
            }
        };
        let start = edge(
            follow!(window, startOffset),
            pg_sys::FRAMEOPTION_START_UNBOUNDED_PRECEDING,
            pg_sys::FRAMEOPTION_START_CURRENT_ROW,
            pg_sys::FRAMEOPTION_START_OFFSET_PRECEDING,
        );
        let end = edge(
            follow!(window, endOffset),
            pg_sys::FRAMEOPTION_END_UNBOUNDED_FOLLOWING,
            pg_sys::FRAMEOPTION_END_CURRENT_ROW,
            pg_sys::FRAMEOPTION_END_OFFSET_PRECEDING,
        );
        self.report([Detail::WindowFrame { start, end }]);
        let ends_with_peers =
            has(pg_sys::FRAMEOPTION_END_CURRENT_ROW) && !has(pg_sys::FRAMEOPTION_ROWS);
        self.report((ends_with_peers && window.ordNumCols > 0).then_some(Detail::PeerFrame));
        // A lower window has to pass all its rows on to the one above it.
        let conditions = list!(window, runConditionOrig).filter(|_| window.topWindow);
        let tightest = conditions.filter_map(run_condition).min_by_key(|&(_, last)| last);
        self.report(tightest.map(|(ranking, last)| Detail::RunCondition { ranking, last }));
    }
}

/// Returns the last `row_number`, `rank` or `dense_rank` that a run condition lets through. These only rise, so
/// the planner makes such a condition only of an upper bound.
fn run_condition(condition: Node) -> Option<(Ranking, i64)> {
    let (test, sides) = binary_operator(condition)?;
    let ranking =
        match sides.into_iter().find_map(Ref::cast::<pg_sys::WindowFunc>)?.winfnoid.to_u32() {
            pg_sys::F_ROW_NUMBER => Ranking::RowNumber,
            pg_sys::F_RANK_ => Ranking::Rank,
            pg_sys::F_DENSE_RANK_ => Ranking::DenseRank,
            _ => return None,
        };
    let bound = sides.into_iter().find_map(|side| integer_constant(Some(side)))?;
    let is_strict =
        matches!(relation(test.opno, pg_sys::INT8OID)?, Relation::Less | Relation::Greater);
    Some((ranking, bound.saturating_sub(is_strict.into())))
}
