//! The facts and expressions of each kind of plan node.

mod keys;

use pgrx::pg_sys::{self, Oid};
use resource_model::plan::{Attribute, Operator, Slot};

use super::constant::integer_constant;
use super::expression::{Reader, Signature};
use super::table::{self, RowTriggers};
use super::tree::TreeNode;
use super::{function, path_info, statistics};
use crate::pg::ffi::node::{Node, Ref, array, flattened, follow, list, operands};
use crate::pg::ffi::{catalog, compat};

/// Bits of `Agg.aggsplit`.
const COMBINES: u32 = 0x01;
const SKIPS_FINAL: u32 = 0x02;

/// What a node's description leaves for the plan as a whole.
#[derive(Default)]
pub struct Remainder {
    pub after_triggers: RowTriggers,
    /// The range table index of the scan that [`Attribute::KeyTable`] is to point to.
    pub key_table: Option<u32>,
}

pub fn describe<'a>(source: TreeNode<'a>, reader: Reader<'_, 'a>) -> Remainder {
    let mut describer = Describer {
        source,
        reader,
        filter: Vec::new(),
        condition: Signature::default(),
        remainder: Remainder::default(),
    };
    describer.common();
    describer.scan();
    describer.join();
    describer.grouping();
    describer.ordering();
    describer.control();
    describer.modification();
    describer.finish()
}

struct Describer<'r, 'a> {
    source: TreeNode<'a>,
    reader: Reader<'r, 'a>,
    /// Conditions that are evaluated before the plan's own `qual`.
    filter: Vec<Node<'a>>,
    condition: Signature,
    remainder: Remainder,
}

impl<'a> Describer<'_, 'a> {
    fn set(&mut self, attribute: Attribute, value: f64) {
        self.reader.node.attributes.set(attribute, value);
    }

    fn flag(&mut self, attribute: Attribute, on: bool) {
        self.reader.node.attributes.flag(attribute, on);
    }

    fn name_table(&mut self, table: Oid) {
        let name = self.reader.scope.name(table);
        (self.reader.node.relation, self.reader.node.literals) = (name.relation, name.schema);
    }

    fn common(&mut self) {
        let TreeNode { plan, state, .. } = self.source;
        self.set(Attribute::Rows, plan.plan_rows);
        self.set(Attribute::Width, f64::from(plan.plan_width));
        self.set(
            Attribute::Columns,
            follow!(plan, targetlist).map_or(0.0, |list| f64::from(list.length)),
        );
        self.set(Attribute::StartupCost, plan.startup_cost);
        self.set(Attribute::TotalCost, plan.total_cost);
        self.flag(Attribute::ParallelAware, plan.parallel_aware);
        self.flag(
            Attribute::Projects,
            !state.ps_ProjInfo.is_null() || self.reader.node.operator == Operator::ProjectSet,
        );

        use Operator::*;
        let environment = &self.reader.scope.environment;
        let limit = match self.reader.node.operator {
            operator if operator.hashes() => environment.hash_mem_bytes,
            Sort | IncrementalSort | Materialize | FunctionScan | TableFunctionScan | CteScan
            | WindowAgg | RecursiveUnion => environment.work_mem_bytes,
            _ => 0.0,
        };
        self.set(Attribute::MemoryLimitBytes, limit);
        if plan.cast::<pg_sys::Scan>().is_some()
            || matches!(self.reader.node.operator, HashJoin | MergeJoin)
        {
            let note = path_info::find(plan);
            self.set(Attribute::ExaminedRows, plan.plan_rows * note.examined_per_row);
            self.set(Attribute::InverseUnclampedRows, note.rarity);
            self.set(Attribute::OuterUnread, note.unread[0]);
            self.set(Attribute::InnerUnread, note.unread[1]);
        }
    }

    fn scan(&mut self) {
        let TreeNode { plan, state, .. } = self.source;
        let Some(scan) = plan.cast::<pg_sys::Scan>() else { return };
        if let Some(table) = self.reader.scope.table(scan.scanrelid) {
            self.name_table(table);
            let (environment, attributes) =
                (&self.reader.scope.environment, &mut self.reader.node.attributes);
            match state
                .cast::<pg_sys::ScanState>()
                .and_then(|state| follow!(state, ss_currentRelation))
            {
                Some(open) => table::describe_table(open, environment, attributes),
                None => drop(catalog::with_relation(table, |open| {
                    table::describe_table(open, environment, attributes)
                })),
            }
            self.index(table);
        }
        // Only index conditions narrow what these scans fetch; the rest is evaluated once.
        let arguments: Vec<Node> = if let Some(scan) = plan.cast::<pg_sys::FunctionScan>() {
            let calls = list!(scan, functions).filter_map(Ref::cast::<pg_sys::RangeTblFunction>);
            self.flag(
                Attribute::VaryingArguments,
                calls.clone().any(|call| !call.funcparams.is_null()),
            );
            let calls = calls.filter_map(|call| follow!(call, funcexpr));
            self.condition = self.reader.each(calls, Slot::Input, 1.0);
            return;
        } else if let Some(scan) = plan.cast::<pg_sys::ValuesScan>() {
            list!(scan, values_lists).collect()
        } else if let Some(scan) = plan.cast::<pg_sys::TidScan>() {
            list!(scan, tidquals).collect()
        } else if let Some(scan) = plan.cast::<pg_sys::TidRangeScan>() {
            list!(scan, tidrangequals).collect()
        } else if let Some(scan) = plan.cast::<pg_sys::SampleScan>() {
            let Some(sample) = follow!(scan, tablesample) else { return };
            let method = function::name_of(sample.tsmhandler);
            self.flag(Attribute::SamplesPages, method.as_deref() != Some("bernoulli"));
            list!(sample, args).collect()
        } else {
            return;
        };
        let rows = self.reader.node.get(Attribute::ExaminedRows).max(plan.plan_rows).max(1.0);
        self.condition = self.reader.each(arguments.into_iter(), Slot::Input, 1.0 / rows);
    }

    fn index(&mut self, table: Oid) {
        let plan = self.source.plan;
        let (index, conditions): (Oid, Vec<Node>) = if let Some(scan) =
            plan.cast::<pg_sys::IndexScan>()
        {
            (scan.indexid, list!(scan, indexqual).collect())
        } else if let Some(scan) = plan.cast::<pg_sys::IndexOnlyScan>() {
            (scan.indexid, list!(scan, indexqual).collect())
        } else if let Some(scan) = plan.cast::<pg_sys::BitmapIndexScan>() {
            (scan.indexid, list!(scan, indexqual).collect())
        } else {
            if let Some(scan) = plan.cast::<pg_sys::BitmapHeapScan>() {
                // Rechecks are rare, but they say which rows the bitmap stands for.
                let last_column = self.reader.node.get(Attribute::InputLastColumn);
                self.condition = self.reader.each(list!(scan, bitmapqualorig), Slot::Input, 0.0);
                self.set(Attribute::InputLastColumn, last_column);
                self.search_conditions(list!(scan, bitmapqualorig));
            }
            return;
        };
        table::describe_index(index, table, &conditions, &mut self.reader.node.attributes);
        self.search_conditions(conditions.iter().copied());
        self.condition = self.reader.each(conditions.into_iter(), Slot::Input, 1.0);
        self.reader.node.index = self.reader.scope.name(index).relation;
        self.set(Attribute::InputLastColumn, 0.0);
    }

    /// Each is a join clause with a nested loop's outer side, or else narrows the scan.
    fn search_conditions(&mut self, conditions: impl Iterator<Item = Node<'a>>) {
        for condition in conditions {
            if operands(condition)
                .into_iter()
                .flat_map(flattened)
                .any(|side| self.reader.scope.source_of(side).as_ptr() != side.as_ptr())
            {
                self.join_clause(condition);
            } else {
                statistics::describe_order(
                    condition,
                    self.reader.scope,
                    &mut self.reader.node.attributes,
                );
            }
        }
    }

    fn join_clause(&mut self, clause: Node<'a>) {
        if let Some((key_table, coverage)) = statistics::key_coverage(clause, self.reader.scope) {
            self.remainder.key_table = Some(key_table);
            self.set(Attribute::KeyCoverage, coverage);
        }
    }

    fn join(&mut self) {
        let plan = self.source.plan;
        if let Some(hash) = plan.cast::<pg_sys::Hash>() {
            self.keys(list!(hash, hashkeys));
            self.reader.each(list!(hash, hashkeys), Slot::Input, 1.0);
        }
        let Some(join) = plan.cast::<pg_sys::Join>() else { return };
        let kind = compat::join_kind(join.jointype);
        self.set(Attribute::JoinKind, kind as usize as f64);
        self.flag(Attribute::InnerUnique, join.inner_unique);
        self.flag(Attribute::HasJoinFilter, !join.joinqual.is_null());
        self.filter.extend(list!(join, joinqual));
        list!(join, joinqual).for_each(|clause| self.join_clause(clause));

        let clauses: Vec<Node> = if let Some(hash) = plan.cast::<pg_sys::HashJoin>() {
            list!(hash, hashclauses).collect()
        } else if let Some(merge) = plan.cast::<pg_sys::MergeJoin>() {
            list!(merge, mergeclauses).collect()
        } else {
            let parameters = plan
                .cast::<pg_sys::NestLoop>()
                .into_iter()
                .flat_map(|join| list!(join, nestParams));
            for parameter in parameters.filter_map(Ref::cast::<pg_sys::NestLoopParam>) {
                if let Some(value) = follow!(parameter, paramval) {
                    self.reader.scope.sources.insert(parameter.paramno, value.node());
                    self.reader.needs_column(Slot::Input, value.varattno);
                    self.reader.node.attributes.add(Attribute::Keys, 1.0);
                }
            }
            return;
        };
        clauses.iter().for_each(|&clause| self.join_clause(clause));
        let clauses = clauses.iter().filter_map(|clause| clause.cast::<pg_sys::OpExpr>());
        self.keys(clauses.clone().filter_map(|clause| list!(clause, args).next()));
        // The two sides are read as a set, so that swapping them leaves the signature alone.
        self.condition =
            self.reader.each(clauses.flat_map(|clause| list!(clause, args)), Slot::Input, 0.5);
    }

    fn grouping(&mut self) {
        let plan = self.source.plan;
        if let Some(agg) = plan.cast::<pg_sys::Agg>() {
            let phases =
                std::iter::once(agg).chain(list!(agg, chain).filter_map(Ref::cast::<pg_sys::Agg>));
            let sets: usize = phases.clone().map(|phase| list!(phase, groupingSets).count()).sum();
            let groups: f64 = phases.map(|phase| phase.numGroups as f64).sum();
            self.key_columns(array!(agg, grpColIdx, numCols));
            if !agg.chain.is_null() {
                // Those were the keys of its first phase alone.
                self.flag(Attribute::BucketedKeys, false);
            }
            self.set(Attribute::GroupingSets, sets as f64);
            self.set(Attribute::Groups, groups);
            self.set(Attribute::ExaminedRows, if plan.qual.is_null() { 0.0 } else { groups });
            self.flag(Attribute::PartialAggregate, agg.aggsplit & SKIPS_FINAL != 0);
            self.flag(Attribute::CombinesAggregates, agg.aggsplit & COMBINES != 0);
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
            self.key_columns(
                &[array!(window, partColIdx, partNumCols), array!(window, ordColIdx, ordNumCols)]
                    .concat(),
            );
            self.flag(Attribute::WholePartitions, window.ordNumCols == 0);
            self.set(Attribute::FrameRows, moving_frame_rows(window));
            if window.partNumCols > 0 {
                self.set(Attribute::Groups, self.reader.node.get(Attribute::LeadingKeyDistinct));
            }
        } else if let Some(memoize) = plan.cast::<pg_sys::Memoize>() {
            self.keys(list!(memoize, param_exprs));
            self.condition = self.reader.each(list!(memoize, param_exprs), Slot::Input, 0.0);
            self.set(Attribute::Groups, f64::from(memoize.est_entries));
        }
    }

    fn ordering(&mut self) {
        let plan = self.source.plan;
        if let Some(sort) = plan.cast::<pg_sys::Sort>() {
            self.key_columns(array!(sort, sortColIdx, numCols));
            self.set(Attribute::RowOverheadBytes, compat::SORT_ROW_OVERHEAD_BYTES);
            if let Some(input) = follow!(plan, lefttree)
                .filter(|_| self.reader.node.operator == Operator::IncrementalSort)
            {
                // Its start-up cost is that of the first group, and its total that of all of them.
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

    fn control(&mut self) {
        let TreeNode { plan, state, .. } = self.source;
        let gather =
            plan.cast::<pg_sys::Gather>().map(|gather| (gather.num_workers, gather.single_copy));
        if let Some((workers, single_copy)) =
            gather.or(plan.cast::<pg_sys::GatherMerge>().map(|merge| (merge.num_workers, false)))
        {
            self.set(Attribute::Workers, f64::from(workers));
            self.flag(
                Attribute::LeaderIdle,
                single_copy || !self.reader.scope.environment.leader_participates,
            );
        } else if let Some(limit) = plan.cast::<pg_sys::Limit>() {
            let (count, offset) = (follow!(limit, limitCount), follow!(limit, limitOffset));
            self.set(Attribute::LimitRows, integer_constant(count).unwrap_or(0.0));
            self.set(Attribute::OffsetRows, integer_constant(offset).unwrap_or(0.0));
            self.condition = self.reader.each(count.into_iter().chain(offset), Slot::Input, 0.0);
        } else if let Some(result) = plan.cast::<pg_sys::Result>() {
            let conditions = follow!(result, resconstantqual).into_iter().flat_map(flattened);
            let mut constants = conditions.filter_map(Ref::cast::<pg_sys::Const>);
            self.flag(
                Attribute::OneTimeFalse,
                constants.any(|constant| constant.constvalue.value() == 0),
            );
            self.condition = self.reader.each(
                follow!(result, resconstantqual).into_iter(),
                Slot::Output,
                1.0 / plan.plan_rows.max(1.0),
            );
        }
        // The valid members are listed at the start, unless parameters decide them on each run.
        let append = state
            .cast::<pg_sys::AppendState>()
            .map(|node| (node.as_prune_state, node.as_valid_subplans));
        let merge = state
            .cast::<pg_sys::MergeAppendState>()
            .map(|node| (node.ms_prune_state, node.ms_valid_subplans));
        let prunes = append.or(merge).is_some_and(|(pruning, valid)| {
            !pruning.is_null()
                && (valid.is_null() || follow!(state, state).is_some_and(compat::skips_pruning))
        });
        self.flag(Attribute::RuntimePruning, prunes);
    }

    fn modification(&mut self) {
        let TreeNode { plan, state, .. } = self.source;
        let Some(modify) = plan.cast::<pg_sys::ModifyTable>() else { return };
        if let Some(target) = state.cast().and_then(table::target_of) {
            self.name_table(target.rd_id);
            self.flag(
                Attribute::ForeignTable,
                follow!(target, rd_rel)
                    .is_some_and(|form| form.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE),
            );
            table::describe_table(
                target,
                &self.reader.scope.environment,
                &mut self.reader.node.attributes,
            );
            self.remainder.after_triggers =
                table::describe_target(target, modify, &mut self.reader.node.attributes);
            // Nothing about the estimate depends on this table's statistics.
            self.flag(Attribute::NeverAnalyzed, false);
        }
    }

    fn finish(mut self) -> Remainder {
        let plan = self.source.plan;
        self.filter.extend(list!(plan, qual));
        let selectivity = plan.plan_rows / self.rows_before_filter().max(1.0);
        let filter = self.reader.filter(&self.filter, selectivity);
        let output = if self.reader.node.has(Attribute::Projects) {
            self.reader.each(list!(plan, targetlist), Slot::Output, 1.0)
        } else {
            Signature::default()
        };
        let node = self.reader.node;
        (node.condition, node.filter) = (self.condition.form, filter.form);
        node.literals = node.literals.with(self.condition.literals).with(filter.literals);
        node.output = output.form.then(output.literals);
        self.remainder
    }

    /// Roughly, and only to guess how far evaluation gets through the filter.
    fn rows_before_filter(&self) -> f64 {
        let (plan, node) = (self.source.plan, &self.reader.node);
        let rows_of = |side: Option<Ref<pg_sys::Plan>>| side.map_or(1.0, |side| side.plan_rows);
        match node.operator {
            Operator::SeqScan => node.get(Attribute::TableRows),
            Operator::NestedLoop => {
                rows_of(follow!(plan, lefttree)) * rows_of(follow!(plan, righttree))
            }
            Operator::BitmapHeapScan => rows_of(follow!(plan, lefttree)),
            _ if node.has(Attribute::ExaminedRows) => node.get(Attribute::ExaminedRows),
            _ => 4.0 * plan.plan_rows,
        }
    }
}

/// The rows in a frame whose start moves with the current row, and zero for any other.
fn moving_frame_rows(window: Ref<pg_sys::WindowAgg>) -> f64 {
    /// Where an end is given by value, or not at all.
    const UNKNOWN_REACH: f64 = 10.0;
    let has = |option: u32| window.frameOptions as u32 & option != 0;
    if has(pg_sys::FRAMEOPTION_START_UNBOUNDED_PRECEDING) {
        return 0.0;
    }
    let reach = |offset: Option<Node>, current_row: u32, inward: u32| {
        let known = integer_constant(offset).filter(|_| has(pg_sys::FRAMEOPTION_ROWS));
        let rows = known.map_or(UNKNOWN_REACH, |rows| if has(inward) { -rows } else { rows });
        if has(current_row) { 0.0 } else { rows }
    };
    let back = reach(
        follow!(window, startOffset),
        pg_sys::FRAMEOPTION_START_CURRENT_ROW,
        pg_sys::FRAMEOPTION_START_OFFSET_FOLLOWING,
    );
    let ahead = reach(
        follow!(window, endOffset),
        pg_sys::FRAMEOPTION_END_CURRENT_ROW,
        pg_sys::FRAMEOPTION_END_OFFSET_PRECEDING,
    );
    (back + 1.0 + ahead).max(1.0)
}
