//! Reports the nodes that decide which rows or processes run (Gather, Limit, Result, Append), and
//! those that modify a table.

use pgrx::pg_sys;
use resource_model::facts::Branch;
use resource_model::plan::Attribute;

use super::Describer;
use crate::pg::ffi::compat;
use crate::pg::ffi::node::{Ref, flattened, follow};
use crate::pg::plan::table;

impl Describer<'_, '_, '_> {
    pub(super) fn control(&mut self) {
        let plan = self.plan;
        if let Some(gather) = plan.cast::<pg_sys::Gather>() {
            self.gather(gather.num_workers, gather.single_copy);
        } else if let Some(merge) = plan.cast::<pg_sys::GatherMerge>() {
            self.gather(merge.num_workers, false);
        } else if let Some(limit) = plan.cast::<pg_sys::Limit>() {
            let (count, offset) = (follow!(limit, limitCount), follow!(limit, limitOffset));
            let [rows, skipped] = [count, offset].map(|value| self.reader.scope.integer(value?));
            self.set(Attribute::LimitRows, rows.unwrap_or(0) as f64);
            self.set(Attribute::OffsetRows, skipped.unwrap_or(0) as f64);
            self.flag(Attribute::OneTimeFalse, rows == Some(0));
            self.condition = self.reader.read(count.into_iter().chain(offset), Branch::Seldom);
        } else if let Some(result) = plan.cast::<pg_sys::Result>() {
            let filter = follow!(result, resconstantqual);
            let mut constants =
                filter.into_iter().flat_map(flattened).filter_map(Ref::cast::<pg_sys::Const>);
            self.flag(
                Attribute::OneTimeFalse,
                constants.any(|constant| constant.constvalue.value() == 0),
            );
            self.condition = self.reader.read(filter, Branch::OneTimeFilter);
        }
        self.flag(Attribute::RuntimePruning, self.prunes_at_run_time());
    }

    pub(super) fn modification(&mut self) {
        let Some(modify) = self.plan.cast::<pg_sys::ModifyTable>() else { return };
        if let Some(target) = self.state.cast().and_then(table::target_of) {
            self.name_table(target.rd_id);
            table::describe_target(target, modify, &mut self.reader);
        }
    }

    fn gather(&mut self, workers: i32, single_copy: bool) {
        self.set(Attribute::Workers, f64::from(workers));
        self.flag(
            Attribute::LeaderIdle,
            single_copy || !self.reader.scope.environment.leader_participates,
        );
    }

    /// An Append lists its valid members when it starts, unless parameters decide them on each run.
    fn prunes_at_run_time(&self) -> bool {
        let state = self.state;
        let append = state
            .cast::<pg_sys::AppendState>()
            .map(|node| (node.as_prune_state, node.as_valid_subplans));
        let merge = state
            .cast::<pg_sys::MergeAppendState>()
            .map(|node| (node.ms_prune_state, node.ms_valid_subplans));
        append.or(merge).is_some_and(|(pruning, valid_members)| {
            !pruning.is_null()
                && (valid_members.is_null()
                    || follow!(state, state).is_some_and(compat::skips_pruning))
        })
    }
}
