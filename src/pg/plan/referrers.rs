//! Finds the foreign keys that act when a table's rows are deleted or their keys updated, through
//! all levels of a cascade.

use pgrx::pg_sys::{self, Oid};
use resource_model::facts::{ReferentialAction, Referrer};

use super::catalog_facts::CatalogFacts;
use crate::pg::ffi::catalog::{self, Column, Relation};
use crate::pg::ffi::node::{Node, Ref, follow, list, oids};
use crate::pg::ffi::{compat, constraints};

/// At most this many foreign keys are reported for one node. Guessed.
const MAX_REFERRERS: usize = 200;

/// Lists the foreign keys for a DELETE, or for an UPDATE of the columns `updated`. Each constraint
/// is followed once, so a table that refers to itself counts for one level.
pub fn find(table: Relation, updated: Option<&[i16]>, catalog: &mut CatalogFacts) -> Vec<Referrer> {
    let mut search = Search { catalog, found: Vec::new(), keys: Vec::new() };
    search.add_referrers(table, updated, None);
    let mut at = 0;
    while let Some((referrer, &(_, referring))) = search.found.get(at).zip(search.keys.get(at)) {
        if referrer.action == ReferentialAction::Delete {
            catalog::with_relation(referring, |open| {
                search.add_referrers(open, None, Some(at as u32))
            });
        }
        at += 1;
    }
    search.found
}

struct Search<'c> {
    catalog: &'c mut CatalogFacts,
    found: Vec<Referrer>,
    /// The constraint and the referring table of each of `found`.
    keys: Vec<(Oid, Oid)>,
}

impl Search<'_> {
    fn add_referrers(
        &mut self,
        table: Relation,
        updated: Option<&[i16]>,
        cascades_from: Option<u32>,
    ) {
        let event = if updated.is_some() {
            pg_sys::TRIGGER_TYPE_UPDATE
        } else {
            pg_sys::TRIGGER_TYPE_DELETE
        };
        for trigger in catalog::firing_triggers(table, event) {
            let Some(action) = action_of(trigger.tgfoid) else { continue };
            let key = (trigger.tgconstraint, trigger.tgconstrrelid);
            if self.found.len() == MAX_REFERRERS || self.keys.contains(&key) {
                continue;
            }
            let describe = |referring: Relation| {
                let [columns, referred] = constraints::foreign_key_columns(referring, key.0)?;
                if updated.is_some_and(|updated| !referred.iter().any(|own| updated.contains(own)))
                {
                    return None;
                }
                let [pages, rows] = size(referring);
                Some(Referrer {
                    cascades_from,
                    action,
                    pages: pages as f32,
                    rows: rows as f32,
                    referred_rows: size(table)[1] as f32,
                    column: self
                        .catalog
                        .column_with_skew(Column { relation: key.1, number: *columns.first()? }),
                    has_index: catalog::indexes(referring)
                        .into_iter()
                        .any(|index| finds_key(index, &columns)),
                })
            };
            if let Some(referrer) = catalog::with_relation(key.1, describe).flatten() {
                self.found.push(referrer);
                self.keys.push(key);
            }
        }
    }
}

/// Returns whether a foreign key's query can search the index for a value of `columns`. That query
/// has no other condition, so it can use a partial index only if that leaves out nothing but NULLs.
fn finds_key(index: Oid, columns: &[i16]) -> bool {
    let is_implied = |condition: Node| {
        let test = condition.cast::<pg_sys::NullTest>();
        test.filter(|test| test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL)
            .and_then(|test| follow!(test, arg)?.node().cast::<pg_sys::Var>())
            .is_some_and(|column| columns.contains(&column.varattno))
    };
    let are_implied = |predicate: Node| match predicate.cast::<pg_sys::BoolExpr>() {
        Some(all) if all.boolop == pg_sys::BoolExprType::AND_EXPR => {
            list!(all, args).all(is_implied)
        }
        _ => is_implied(predicate),
    };
    catalog::index_columns(index).first().is_some_and(|first| columns.contains(first))
        && catalog::is_valid_index(index)
        && constraints::index_predicate(index).is_none_or(are_implied)
}

/// Returns what a trigger function does to the rows that refer, if it is one of the server's own.
fn action_of(function: Oid) -> Option<ReferentialAction> {
    use pg_sys::*;
    match function.to_u32() {
        F_RI_FKEY_CASCADE_DEL => Some(ReferentialAction::Delete),
        F_RI_FKEY_CASCADE_UPD
        | F_RI_FKEY_SETNULL_DEL
        | F_RI_FKEY_SETNULL_UPD
        | F_RI_FKEY_SETDEFAULT_DEL
        | F_RI_FKEY_SETDEFAULT_UPD => Some(ReferentialAction::Update),
        F_RI_FKEY_RESTRICT_DEL
        | F_RI_FKEY_RESTRICT_UPD
        | F_RI_FKEY_NOACTION_DEL
        | F_RI_FKEY_NOACTION_UPD => Some(ReferentialAction::Check),
        _ => None,
    }
}

/// Returns the pages and the rows of a table. Those of its partitions come from `pg_class`, so that
/// none has to be locked.
fn size(table: Relation) -> [f64; 2] {
    let pages = catalog::pages(table);
    let (mut total, mut pending) = ([pages, catalog::rows(table, pages)], vec![table.rd_id]);
    while let Some(oid) = pending.pop() {
        match catalog::class(oid, |form| {
            (form.relkind as u8, [f64::from(form.relpages), f64::from(form.reltuples)])
        }) {
            Some((pg_sys::RELKIND_PARTITIONED_TABLE, _)) => {
                // SAFETY: the result is a new list of OIDs.
                pending.extend(oids(unsafe { Ref::new(compat::partitions(oid)) }));
            }
            Some((_, own)) if oid != table.rd_id => {
                total = [0, 1].map(|at| total[at] + own[at].max(0.0))
            }
            _ => {}
        }
    }
    total
}
