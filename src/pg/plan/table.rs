//! Reports the tables and indexes that a node reads or writes.

use pgrx::pg_sys::{self, CmdType, Oid};
use resource_model::Values;
use resource_model::facts::Detail;
use resource_model::plan::Attribute;

use super::constant::array_length;
use super::environment::Environment;
use super::expression::Reader;
use crate::pg::ffi::catalog::{self, Column, Relation};
use crate::pg::ffi::node::{Node, Ref, array, flattened, follow, integers, list, operands};

pub fn describe_table(
    table: Relation,
    environment: &Environment,
    attributes: &mut Values<Attribute>,
) {
    let Some(form) = follow!(table, rd_rel) else { return };
    let pages = catalog::pages(table);
    let is_temporary = form.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP;
    attributes.set(Attribute::TablePages, pages);
    attributes.set(Attribute::TableRows, catalog::rows(table, pages));
    attributes.set(Attribute::TableColumns, f64::from(form.relnatts));
    attributes
        .set(Attribute::AllVisibleShare, (f64::from(form.relallvisible) / pages.max(1.0)).min(1.0));
    attributes.flag(Attribute::NeverAnalyzed, form.reltuples < 0.0 && pages > 0.0);
    attributes.set(
        Attribute::CachePages,
        if is_temporary { environment.temp_pages } else { environment.shared_pages },
    );
}

/// Reports the index that a node scans. `conditions` refer to its columns by their positions in it.
pub fn describe_index(index: Oid, table: Oid, conditions: &[Node], reader: &mut Reader) {
    let built = catalog::with_relation(index, |index| {
        (catalog::pages(index), catalog::btree_height(index))
    });
    let attributes = &mut reader.node.attributes;
    if let Some((pages, height)) = built {
        attributes.set(Attribute::IndexPages, pages);
        attributes.set(Attribute::IndexHeight, height.unwrap_or(0.0));
        attributes.flag(Attribute::IndexNotBtree, height.is_none());
    }
    attributes.set(Attribute::Keys, conditions.len() as f64);
    let is_unbounded = !attributes.has(Attribute::IndexNotBtree)
        && !conditions.is_empty()
        && !conditions.iter().copied().any(may_bound_first_column);
    attributes.flag(Attribute::IndexUnbounded, is_unbounded);

    let key = |(number, position)| match number {
        // ANALYZE keeps the statistics of an indexed expression under the index itself.
        0 => Column { relation: index, number: position },
        _ => Column { relation: table, number },
    };
    let keys = catalog::index_columns(index).into_iter().zip(1..).map(key);
    let arrays =
        conditions.iter().filter_map(|condition| condition.cast::<pg_sys::ScalarArrayOpExpr>());
    reader.facts.details.push(Detail::ScannedIndex {
        is_hypothetical: built.is_none(),
        keys: keys.map(|key| reader.scope.catalog.column(key)).collect(),
        array_lengths: arrays.map(|test| list!(test, args).nth(1).and_then(array_length)).collect(),
    });
}

fn may_bound_first_column(condition: Node) -> bool {
    let subject = operands(condition).into_iter().flat_map(flattened).next();
    let subject = subject.and_then(|node| {
        node.cast::<pg_sys::RelabelType>()
            .map_or(Some(node), |relabel| follow!(relabel, arg).map(Ref::node))
    });
    subject.and_then(Ref::cast::<pg_sys::Var>).is_none_or(|var| var.varattno == 1)
}

/// Returns the table that a modifying node writes to, or the first of several partitions.
pub fn target_of(state: Ref<'_, pg_sys::ModifyTableState>) -> Option<Relation<'_>> {
    let first = array!(state, resultRelInfo, mt_nrels).first()?;
    // SAFETY: the pointer is read from an array of `state`, which keeps the relation open.
    unsafe { state.reach(first.ri_RelationDesc.cast_const()) }
}

/// Reports a modified table, with its indexes and its triggers.
pub fn describe_target(table: Relation, modify: Ref<pg_sys::ModifyTable>, reader: &mut Reader) {
    let Some(form) = follow!(table, rd_rel) else { return };
    let attributes = &mut reader.node.attributes;
    describe_table(table, &reader.scope.environment, attributes);
    attributes.flag(Attribute::ForeignTable, form.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE);
    attributes
        .flag(Attribute::Unlogged, form.relpersistence as u8 != pg_sys::RELPERSISTENCE_PERMANENT);

    let assigned = list!(modify, updateColnosLists).next().and_then(Ref::cast::<pg_sys::List>);
    let assigned: Vec<i16> = integers(assigned).map(|column| column as i16).collect();
    for index in catalog::indexes(table) {
        reader.facts.details.extend(catalog::class(index, |form| Detail::ModifiedIndex {
            is_partitioned: form.relkind as u8 == pg_sys::RELKIND_PARTITIONED_INDEX,
            pages: form.relpages as u32,
            rows: form.reltuples,
        }));
        if catalog::index_columns(index).iter().any(|column| assigned.contains(column)) {
            attributes.flag(Attribute::UpdatesIndexedColumn, true);
        }
    }
    describe_triggers(table, modify.operation, reader);
}

/// Counts the row-level triggers that fire while the statement runs. MERGE counts as an UPDATE.
fn describe_triggers(table: Relation, command: CmdType::Type, reader: &mut Reader) {
    let event = match command {
        CmdType::CMD_INSERT => pg_sys::TRIGGER_TYPE_INSERT,
        CmdType::CMD_DELETE => pg_sys::TRIGGER_TYPE_DELETE,
        _ => pg_sys::TRIGGER_TYPE_UPDATE,
    };
    let (mut foreign_key, mut user) = (0, 0);
    for trigger in catalog::triggers(table) {
        let is = |kind: u32| trigger.tgtype as u32 & kind != 0;
        let is_enabled = trigger.tgenabled as u8 != pg_sys::TRIGGER_DISABLED;
        if !(is_enabled && is(event) && is(pg_sys::TRIGGER_TYPE_ROW)) || trigger.tginitdeferred {
            continue;
        }
        if is(pg_sys::TRIGGER_TYPE_BEFORE) {
            reader.node.attributes.add(Attribute::UserTriggers, 1.0);
        } else if trigger.tgisinternal {
            foreign_key += 1;
        } else {
            user += 1;
        }
    }
    reader.facts.details.push(Detail::AfterTriggers { foreign_key, user });
}
