//! Reports the size and the state of a table that a node reads or writes.

use pgrx::pg_sys;
use resource_model::Values;
use resource_model::plan::Attribute;

use super::environment::Environment;
use crate::pg::ffi::catalog::{self, Column, Relation};
use crate::pg::ffi::compat;
use crate::pg::ffi::node::follow;

/// The visibility map is counted if over this share of the rows has changed, and the table has at
/// most this many pages, for which the map has 32. Both are guessed.
const MIN_CHANGED_SHARE: f64 = 0.01;
const MAX_MAPPED_PAGES: f64 = 1e6;
/// Derived from `MaxHeapTuplesPerPage`.
const MAX_PAGE_TUPLES: f64 = 291.0;
/// Derived from `MAX_BUFFERS_TO_EXTEND_BY`.
const MAX_UNUSED_PAGES: usize = 64;
/// A table counts as never analyzed if this many of its columns have no statistics. Guessed.
const MAX_CHECKED_COLUMNS: usize = 4;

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
    attributes.flag(Attribute::NeverAnalyzed, pages > 0.0 && !has_statistics(table));
    describe_changes(table, pages, attributes);
    attributes.set(
        Attribute::CachePages,
        if is_temporary { environment.temp_pages } else { environment.shared_pages },
    );
}

/// Reports the table's dead rows, and the rows that have changed since ANALYZE.
///
/// The cumulative statistics alone would mislead. A backend reports its changes up to a second
/// late, so those that it made just before VACUUM or ANALYZE are counted after it. A count is
/// therefore cut to what the table's pages allow.
fn describe_changes(table: Relation, pages: f64, attributes: &mut Values<Attribute>) {
    let Some(form) = follow!(table, rd_rel).filter(|_| pages > 0.0) else { return };
    let [mut dead, changed] = compat::dead_and_changed_rows(table).map(|count| count.max(0) as f64);
    let rows = attributes.get(Attribute::TableRows);
    if dead.max(changed) > MIN_CHANGED_SHARE * rows
        && pages <= MAX_MAPPED_PAGES
        && catalog::is_heap(table)
    {
        let all_visible = catalog::all_visible_pages(table).min(pages);
        attributes.set(Attribute::AllVisibleShare, all_visible / pages);
        dead = dead.min((pages - all_visible) * MAX_PAGE_TUPLES);
    }
    let added = if form.relpages > 0 { (rows - f64::from(form.reltuples)).max(0.0) } else { 0.0 };
    attributes.set(Attribute::DeadRows, dead);
    attributes.set(Attribute::ChangedRows, added + changed.min(dead));
}

/// Leaves the unused pages at the end of a table out of its all-visible share. A bulk load adds pages ahead from
/// PostgreSQL 16 on, and VACUUM neither marks nor truncates so few.
pub fn discount_unused_pages(table: Relation, attributes: &mut Values<Attribute>) {
    let pages = attributes.get(Attribute::TablePages);
    let visible = (pages * attributes.get(Attribute::AllVisibleShare)).round();
    if catalog::is_heap(table) && visible > 0.0 {
        let last_pages = (visible as u32..pages as u32).rev().take(MAX_UNUSED_PAGES);
        let is_unused = |&page: &u32| {
            catalog::is_recorded_empty(table, page)
                && catalog::count_all_visible(table, [page].into_iter()) == 0
        };
        let unused = last_pages.take_while(is_unused).count();
        if unused > 0 {
            attributes.set(Attribute::AllVisibleShare, visible / (pages - unused as f64));
        }
    }
}

/// Returns a bit for each of the table's first 64 columns, which is set if its length varies.
pub fn variable_columns(table: Relation) -> u64 {
    let columns = catalog::attributes(table).iter().zip(0..u64::BITS);
    columns.filter(|(column, _)| column.attlen < 0).map(|(_, position)| 1 << position).sum()
}

/// Returns whether ANALYZE has left statistics for any of the table's first columns.
fn has_statistics(table: Relation) -> bool {
    let columns = catalog::attributes(table).iter().filter(|column| !column.attisdropped);
    columns.take(MAX_CHECKED_COLUMNS).any(|column| {
        Column { relation: table.rd_id, number: column.attnum }.statistics().is_some()
    })
}
