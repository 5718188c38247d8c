//! Reports a node that modifies a table: what it evaluates for each row, and the table's indexes,
//! constraints and triggers.

use pgrx::pg_sys::{self, CmdType};
use resource_model::facts::{Branch, Command, Detail, MatchKind, MergeAction, Operation};
use resource_model::plan::{Attribute, IndexMethod};

use super::Describer;
use crate::pg::ffi::catalog::{self, Relation};
use crate::pg::ffi::node::{Node, Ref, array, descendants, follow, integers, list, nodes};
use crate::pg::ffi::{compat, constraints, index, toast};
use crate::pg::plan::index::key_columns;
use crate::pg::plan::{referrers, table};

/// A smaller B-tree seldom has the three levels from which on the server remembers its last leaf. Guessed.
const MIN_APPENDED_PAGES: i32 = 50;

impl<'a> Describer<'_, '_, 'a> {
    pub(super) fn modification(&mut self) {
        let Some(modify) = self.plan.cast::<pg_sys::ModifyTable>() else { return };
        self.read_actions(modify);
        let Some(target) = self.state.cast().and_then(target_of) else { return };
        let Some(form) = follow!(target, rd_rel) else { return };
        self.name_table(target.rd_id);
        table::describe_table(
            target,
            &self.reader.scope.environment,
            &mut self.reader.node.attributes,
        );
        self.flag(Attribute::ForeignTable, form.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE);
        self.flag(
            Attribute::Unlogged,
            form.relpersistence as u8 != pg_sys::RELPERSISTENCE_PERMANENT,
        );

        let assigned = list!(modify, updateColnosLists).next().and_then(Ref::cast::<pg_sys::List>);
        let merged = merge_actions(modify).flat_map(|own| integers(follow!(own, updateColnos)));
        let assigned: Vec<i16> = integers(assigned)
            .chain(merged)
            .chain(integers(follow!(modify, onConflictCols)))
            .map(|column| column as i16)
            .collect();
        self.indexes(target, &assigned, modify.operation);
        if modify.operation != CmdType::CMD_DELETE {
            self.reader.read_stored(constraints::row_expressions(target));
        }
        self.report([written_table(target, modify)]);
        if !assigned.is_empty() {
            let [all, hot] = compat::updates(target).map(|count| count as f32);
            self.report([Detail::PastUpdates { all, hot }]);
        }
        let actions = actions(modify);
        match command(modify.operation) {
            Some(command) if actions.is_empty() => self.triggers(target, command, &assigned, 0),
            _ => self.choice_of_actions(target, &actions, &assigned),
        }
    }

    /// Reports the actions that a row may take, and the triggers of each command among them.
    fn choice_of_actions(&mut self, table: Relation, actions: &[MergeAction], assigned: &[i16]) {
        self.report(actions.iter().copied().map(Detail::MergeAction));
        let mut reported_events = 0;
        for command in actions.iter().filter_map(|action| action.command) {
            if reported_events & event(command) == 0 {
                self.report([Detail::TriggersOf(command)]);
                self.triggers(table, command, assigned, reported_events);
                reported_events |= event(command);
            }
        }
    }

    /// Reads RETURNING, ON CONFLICT, the actions of a MERGE, and the checks of views and policies.
    fn read_actions(&mut self, modify: Ref<'a, pg_sys::ModifyTable>) {
        let checks = of_first_partition(follow!(modify, withCheckOptionLists))
            .filter_map(Ref::cast::<pg_sys::WithCheckOption>);
        self.reader.read(checks.filter_map(|check| follow!(check, qual)), Branch::EveryInputRow);
        self.actions = self
            .reader
            .read(of_first_partition(follow!(modify, returningLists)), Branch::EveryInputRow);

        let merges = merge_actions(modify);
        let count = merges.clone().count().max(1) as u32;
        let merged =
            merges.flat_map(|action| list!(action, targetList).chain(follow!(action, qual)));
        let conflicting = list!(modify, onConflictSet).chain(follow!(modify, onConflictWhere));
        let actions = self.reader.read(merged.chain(conflicting), Branch::Action { count });
        self.actions.form = self.actions.form.with(actions.form);
        self.actions.literals = self.actions.literals.with(actions.literals);
    }

    fn indexes(&mut self, table: Relation, assigned: &[i16], operation: CmdType::Type) {
        for oid in catalog::indexes(table) {
            let Some(form) = catalog::class(oid, |form| *form) else { continue };
            let method = index::method(form.relam);
            let may_append = operation == CmdType::CMD_INSERT
                && method == IndexMethod::Btree
                && form.relpages >= MIN_APPENDED_PAGES
                && catalog::with_relation(oid, index::is_descending) == Some(false);
            let key = (may_append || method == IndexMethod::Gin)
                .then(|| key_columns(oid, table.rd_id).next())
                .flatten();
            let column = key.map(|key| self.reader.scope.catalog.column(key));
            let is_partitioned = form.relkind as u8 == pg_sys::RELKIND_PARTITIONED_INDEX;
            self.report([Detail::ModifiedIndex {
                is_partitioned,
                pages: form.relpages as u32,
                rows: form.reltuples,
                method,
                column,
            }]);
            if operation == CmdType::CMD_DELETE {
                continue;
            }
            let expressions = constraints::index_expressions(oid);
            let used = expressions
                .iter()
                .flat_map(|&own| descendants(own))
                .filter_map(Ref::cast::<pg_sys::Var>);
            let mut columns =
                catalog::index_columns(oid).into_iter().chain(used.map(|var| var.varattno));
            if columns.any(|column| assigned.contains(&column)) {
                self.flag(Attribute::UpdatesIndexedColumn, true);
            }
            self.reader.read_stored(expressions);
        }
    }

    /// Reports the triggers and the foreign keys that `command` fires while the statement runs. A user's
    /// trigger that is also for one of `reported_events` is left out.
    fn triggers(
        &mut self,
        table: Relation,
        command: Command,
        assigned: &[i16],
        reported_events: u32,
    ) {
        let (mut foreign_key, mut user) = (0, 0);
        for trigger in catalog::firing_triggers(table, event(command)) {
            let is = |kind: u32| trigger.tgtype as u32 & kind != 0;
            let is_for_each_row = is(pg_sys::TRIGGER_TYPE_ROW);
            let is_after = !is(pg_sys::TRIGGER_TYPE_BEFORE | pg_sys::TRIGGER_TYPE_INSTEAD);
            if trigger.tgisinternal && catalog::is_built_in(trigger.tgfoid) {
                foreign_key +=
                    u32::from(command != Command::Update || changes_key(table, &trigger, assigned));
                continue;
            }
            if is(reported_events) {
                continue;
            }
            match (is_for_each_row, is_after) {
                (true, true) => user += 1,
                (true, false) => self.reader.node.attributes.add(Attribute::UserTriggers, 1.0),
                (false, _) => {}
            }
            let function = self.reader.scope.catalog.function(trigger.tgfoid);
            self.reader.report_for_each_input_row(Operation::Trigger {
                function,
                is_for_each_row,
                is_after,
            });
        }
        self.report([Detail::AfterTriggers { foreign_key, user }]);
        if command != Command::Insert {
            let updated = (command == Command::Update).then_some(assigned);
            let found = referrers::find(table, updated, &mut self.reader.scope.catalog);
            self.report(found.into_iter().map(Detail::Referrer));
        }
    }
}

/// Lists the actions of a MERGE, or of the MERGE that does the same as an INSERT with ON CONFLICT.
fn actions(modify: Ref<pg_sys::ModifyTable>) -> Vec<MergeAction> {
    let insert = MergeAction {
        kind: MatchKind::NotInTarget,
        command: Some(Command::Insert),
        is_conditional: false,
    };
    let update = MergeAction {
        kind: MatchKind::Matched,
        command: Some(Command::Update),
        is_conditional: !modify.onConflictWhere.is_null(),
    };
    match modify.onConflictAction {
        pg_sys::OnConflictAction::ONCONFLICT_NOTHING => vec![insert],
        pg_sys::OnConflictAction::ONCONFLICT_UPDATE => vec![insert, update],
        _ => merge_actions(modify)
            .map(|action| MergeAction {
                kind: compat::match_kind(action),
                command: command(action.commandType),
                is_conditional: !action.qual.is_null(),
            })
            .collect(),
    }
}

/// Lists the WHEN clauses of a MERGE.
fn merge_actions(
    modify: Ref<'_, pg_sys::ModifyTable>,
) -> impl Iterator<Item = Ref<'_, pg_sys::MergeAction>> + Clone {
    of_first_partition(follow!(modify, mergeActionLists)).filter_map(Ref::cast)
}

/// `lists` has one list for each partition, of which the first stands for all.
fn of_first_partition(
    lists: Option<Ref<'_, pg_sys::List>>,
) -> impl Iterator<Item = Node<'_>> + Clone {
    nodes(nodes(lists).next().and_then(Ref::cast))
}

fn command(kind: CmdType::Type) -> Option<Command> {
    match kind {
        CmdType::CMD_INSERT => Some(Command::Insert),
        CmdType::CMD_UPDATE => Some(Command::Update),
        CmdType::CMD_DELETE => Some(Command::Delete),
        _ => None,
    }
}

/// Returns the command's bit in a trigger's `tgtype`.
fn event(command: Command) -> u32 {
    match command {
        Command::Insert => pg_sys::TRIGGER_TYPE_INSERT,
        Command::Update => pg_sys::TRIGGER_TYPE_UPDATE,
        Command::Delete => pg_sys::TRIGGER_TYPE_DELETE,
    }
}

fn written_table(table: Relation, modify: Ref<pg_sys::ModifyTable>) -> Detail {
    let has_after_triggers =
        follow!(table, trigdesc).is_some_and(|triggers| match modify.operation {
            CmdType::CMD_INSERT => triggers.trig_insert_after_row,
            CmdType::CMD_DELETE => triggers.trig_delete_after_row,
            _ => triggers.trig_update_after_row,
        });
    let writes_all_values = matches!(modify.operation, CmdType::CMD_INSERT | CmdType::CMD_DELETE);
    let toast = writes_all_values.then(|| toast::of(table.rd_id, true)).flatten();
    Detail::WrittenTable {
        fill_percent: catalog::fill_percent(table),
        has_after_triggers,
        unique_indexes: catalog::indexes(table)
            .into_iter()
            .filter(|&own| catalog::is_unique_index(own))
            .count() as u32,
        checks_conflicts: modify.onConflictAction != pg_sys::OnConflictAction::ONCONFLICT_NONE,
        toast_pages: toast.map_or(0.0, |own| own.pages as f32),
        toast_pages_per_value: toast.map_or(0.0, |own| own.pages_per_value as f32),
    }
}

/// Returns whether an update assigns to a column of the foreign key that `trigger` checks, on
/// whichever side of that key `table` is.
fn changes_key(table: Relation, trigger: &pg_sys::Trigger, assigned: &[i16]) -> bool {
    let columns_of =
        |referring: Relation| constraints::foreign_key_columns(referring, trigger.tgconstraint);
    let columns = if trigger.tgfoid.to_u32() == pg_sys::F_RI_FKEY_CHECK_UPD {
        columns_of(table).map(|[referring, _]| referring)
    } else {
        catalog::with_relation(trigger.tgconstrrelid, columns_of)
            .flatten()
            .map(|[_, referred]| referred)
    };
    columns.is_some_and(|columns| columns.iter().any(|column| assigned.contains(column)))
}

/// Returns the table that a modifying node writes to, or the first of several partitions.
fn target_of(state: Ref<'_, pg_sys::ModifyTableState>) -> Option<Relation<'_>> {
    let first = array!(state, resultRelInfo, mt_nrels).first()?;
    // SAFETY: the pointer is read from an array of `state`, which keeps the relation open.
    unsafe { state.reach(first.ri_RelationDesc.cast_const()) }
}
