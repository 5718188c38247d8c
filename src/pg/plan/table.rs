//! Facts about the tables and indexes that a node reads or writes.

use pgrx::pg_sys::{self, CmdType, Oid};
use resource_model::Values;
use resource_model::plan::Attribute;

use super::constant::array_length;
use super::environment::Environment;
use super::expression::UNKNOWN_ARRAY_LENGTH;
use crate::pg::ffi::catalog::{self, Column, ColumnStatistics, Relation};
use crate::pg::ffi::node::{Node, Ref, array, flattened, follow, integers, list, operands};

/// Bits of `pg_trigger.tgtype`.
const ROW: i16 = 1;
const BEFORE: i16 = 1 << 1;
const INSERT: i16 = 1 << 2;
const DELETE: i16 = 1 << 3;
const UPDATE: i16 = 1 << 4;

/// Which partitions a statement will write to is not known. This is the height from 100,000 rows on.
const PARTITION_INDEX_HEIGHT: f64 = 2.0;

pub fn describe_table(
    table: Relation,
    environment: &Environment,
    attributes: &mut Values<Attribute>,
) {
    let Some(form) = follow!(table, rd_rel) else { return };
    let pages = catalog::pages(table);
    let temporary = form.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP;
    attributes.set(Attribute::TablePages, pages);
    attributes.set(Attribute::TableRows, catalog::rows(table, pages));
    attributes.set(Attribute::TableColumns, f64::from(form.relnatts));
    attributes
        .set(Attribute::AllVisibleShare, (f64::from(form.relallvisible) / pages.max(1.0)).min(1.0));
    attributes.flag(Attribute::NeverAnalyzed, form.reltuples < 0.0 && pages > 0.0);
    attributes.set(
        Attribute::CachePages,
        if temporary { environment.temp_pages } else { environment.shared_pages },
    );
}

/// Needs the table's facts. `conditions` refer to index columns by their position.
pub fn describe_index(
    index: Oid,
    table: Oid,
    conditions: &[Node],
    attributes: &mut Values<Attribute>,
) {
    let rows = attributes.get(Attribute::TableRows);
    let built = catalog::with_relation(index, |index| {
        (catalog::pages(index), catalog::btree_height(index))
    });
    // A hypothetical index is taken for a B-tree on a narrow key.
    let (pages, height) =
        built.unwrap_or((rows / 350.0 + 1.0, Some(likely_height(rows / 350.0, rows))));
    attributes.set(Attribute::IndexPages, pages);
    attributes.set(Attribute::IndexHeight, height.unwrap_or(0.0));
    attributes.flag(Attribute::IndexNotBtree, height.is_none());
    attributes.set(Attribute::Keys, conditions.len() as f64);

    let arrays =
        conditions.iter().filter_map(|condition| condition.cast::<pg_sys::ScalarArrayOpExpr>());
    let lengths = arrays.map(|test| {
        list!(test, args).nth(1).and_then(array_length).unwrap_or(UNKNOWN_ARRAY_LENGTH)
    });
    attributes.set(Attribute::IndexDescents, lengths.product());
    let bounds_first_column = |&condition: &Node| {
        let subject = operands(condition).into_iter().flat_map(flattened).next();
        let subject = subject.and_then(|node| {
            node.cast::<pg_sys::RelabelType>()
                .map_or(Some(node), |relabel| follow!(relabel, arg).map(Ref::node))
        });
        subject.and_then(Ref::cast::<pg_sys::Var>).is_none_or(|var| var.varattno == 1)
    };
    attributes.flag(
        Attribute::IndexUnbounded,
        height.is_some() && !conditions.is_empty() && !conditions.iter().any(bounds_first_column),
    );

    let keys = catalog::index_columns(index);
    let statistics = |position: usize| match keys[position] {
        // ANALYZE files the statistics of an expression under its index.
        0 => Column { relation: index, number: position as i16 + 1 }.statistics(),
        number => Column { relation: table, number }.statistics(),
    };
    let all: Vec<_> = (0..keys.len()).map(statistics).collect();
    if let Some(Some(leading)) = all.first() {
        attributes.set(Attribute::IndexCorrelation, leading.correlation);
        // Last keys that follow the table's order, as a timestamp often does, leave rows in that order.
        let follows_table =
            |key: &&Option<ColumnStatistics>| key.is_some_and(|key| key.correlation > 0.95);
        let deciding = &all[..all.len() - all[1..].iter().rev().take_while(follows_table).count()];
        let distinct: f64 = deciding
            .iter()
            .map(|key| key.map_or(rows, |key| key.distinct(rows)).max(1.0))
            .product();
        attributes.set(Attribute::IndexKeyRows, (rows / distinct).max(1.0));
    }
}

/// Levels above the leaves of a B-tree that is not opened to ask.
fn likely_height(pages: f64, rows: f64) -> f64 {
    // One page is the metapage.
    let fanout = (rows / pages.max(1.0)).clamp(50.0, 300.0);
    (pages - 1.0).max(1.0).log(fanout).ceil()
}

/// Triggers that fire for each modified row.
#[derive(Clone, Copy, Default)]
pub struct RowTriggers {
    pub foreign_keys: f64,
    pub user: f64,
}

/// Describes the indexes and BEFORE triggers of a modified table, and returns its AFTER triggers.
pub fn describe_target(
    table: Relation,
    modify: Ref<pg_sys::ModifyTable>,
    attributes: &mut Values<Attribute>,
) -> RowTriggers {
    let assigned = list!(modify, updateColnosLists).next().and_then(Ref::cast::<pg_sys::List>);
    let assigned: Vec<i16> = integers(assigned).map(|column| column as i16).collect();
    let mut changes_key = false;
    for index in catalog::indexes(table) {
        let height = catalog::class(index, |form| {
            if form.relkind as u8 == pg_sys::RELKIND_PARTITIONED_INDEX {
                PARTITION_INDEX_HEIGHT
            } else {
                likely_height(f64::from(form.relpages), f64::from(form.reltuples))
            }
        });
        attributes.add(Attribute::Indexes, 1.0);
        attributes.add(Attribute::IndexHeight, height.unwrap_or(0.0));
        changes_key |= catalog::index_columns(index).iter().any(|column| assigned.contains(column));
    }
    attributes.flag(Attribute::UpdatesIndexedColumn, changes_key);
    let logged = follow!(table, rd_rel)
        .is_some_and(|form| form.relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT);
    attributes.flag(Attribute::Unlogged, !logged);

    let event = match modify.operation {
        CmdType::CMD_INSERT => INSERT,
        CmdType::CMD_DELETE => DELETE,
        _ => UPDATE,
    };
    let mut after = RowTriggers::default();
    for trigger in catalog::triggers(table) {
        let enabled = trigger.tgenabled as u8 != pg_sys::TRIGGER_DISABLED;
        if !enabled
            || trigger.tginitdeferred
            || trigger.tgtype & event == 0
            || trigger.tgtype & ROW == 0
        {
            continue;
        }
        if trigger.tgtype & BEFORE != 0 {
            attributes.add(Attribute::UserTriggers, 1.0);
        } else if !trigger.tgisinternal {
            after.user += 1.0;
        } else if event != UPDATE || changes_key {
            // An update checks a foreign key only if it changes the key, and keys are indexed.
            after.foreign_keys += 1.0;
        }
    }
    after
}

/// The table that a modifying node writes to; the first, when there are several partitions.
pub fn target_of(state: Ref<'_, pg_sys::ModifyTableState>) -> Option<Relation<'_>> {
    let first = array!(state, resultRelInfo, mt_nrels).first()?;
    // SAFETY: the array belongs to `state`.
    unsafe { state.reach(first.ri_RelationDesc.cast_const()) }
}
