//! Reports the nodes that decide which rows or processes run: Gather, Limit, Result and Append.

use pgrx::pg_sys;
use resource_model::facts::{Branch, Detail};
use resource_model::plan::Attribute;

use super::Describer;
use crate::pg::ffi::node::{Ref, flattened, follow, list, nodes, oids};
use crate::pg::ffi::{catalog, compat};

impl Describer<'_, '_, '_> {
    pub(super) fn control(&mut self) {
        let plan = self.plan;
        if let Some(gather) = plan.cast::<pg_sys::Gather>() {
            self.gather(gather.num_workers, gather.single_copy);
        } else if let Some(merge) = plan.cast::<pg_sys::GatherMerge>() {
            self.gather(merge.num_workers, false);
        } else if let Some(limit) = plan.cast::<pg_sys::Limit>() {
            self.report(
                (limit.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES)
                    .then_some(Detail::WithTies),
            );
            let (count, offset) = (follow!(limit, limitCount), follow!(limit, limitOffset));
            let [rows, skipped] = [count, offset].map(|value| self.reader.scope.integer(value?));
            self.set(Attribute::LimitRows, rows.unwrap_or(0) as f64);
            self.set(Attribute::OffsetRows, skipped.unwrap_or(0) as f64);
            for (attribute, value) in
                [(Attribute::LimitUnknown, count), (Attribute::OffsetUnknown, offset)]
            {
                self.flag(attribute, value.is_some_and(|value| !self.reader.scope.is_known(value)));
            }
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
        if self.prunes_at_run_time() {
            self.flag(Attribute::RuntimePruning, true);
            self.set(Attribute::PruningBounds, self.pruning_bounds());
        }
    }

    /// Counts the ends of a range that the node's pruning steps set.
    fn pruning_bounds(&self) -> f64 {
        let info = compat::prune_info(self.plan, self.reader.scope.statement);
        let tables = info
            .into_iter()
            .flat_map(|info| list!(info, prune_infos))
            .flat_map(|hierarchy| nodes(hierarchy.cast()));
        let steps =
            tables.filter_map(Ref::cast::<pg_sys::PartitionedRelPruneInfo>).flat_map(|table| {
                list!(table, initial_pruning_steps).chain(list!(table, exec_pruning_steps))
            });
        let mut ends = [false; 2];
        for step in steps.filter_map(Ref::cast::<pg_sys::PartitionPruneStepOp>) {
            // Hashing has the same strategy number as "less than", but its function returns bigint.
            let result = oids(follow!(step, cmpfns))
                .next()
                .and_then(|own| catalog::function(own, |form, _| form.prorettype));
            match u32::from(step.opstrategy) {
                _ if result != Some(pg_sys::INT4OID) => {}
                pg_sys::BTLessStrategyNumber | pg_sys::BTLessEqualStrategyNumber => ends[1] = true,
                pg_sys::BTGreaterStrategyNumber | pg_sys::BTGreaterEqualStrategyNumber => {
                    ends[0] = true
                }
                _ => {}
            }
        }
        ends.into_iter().map(f64::from).sum()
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
