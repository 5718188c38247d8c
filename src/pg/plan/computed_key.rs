//! Reports what the statistics of a column say of a sort or grouping key that is computed from it.

use std::collections::HashMap;

use pgrx::pg_sys::{self, Datum, Oid};
use resource_model::facts::{Detail, KeyResults};

use super::constant::{digest_datum, integer_datum};
use super::harmless;
use super::matches::may_run_on_statistics;
use super::scope::Scope;
use crate::pg::ffi::catalog;
use crate::pg::ffi::node::{Node, call_parts, descendants};
use crate::pg::ffi::rights;

/// A key is searched for its column through at most this many nodes. Guessed.
const MAX_SEARCHED_NODES: usize = 10;

/// Returns the details that come before the key's own. Several nodes of a plan often have the same key.
pub fn describe<'a>(key: Node<'a>, scope: &mut Scope<'_, 'a>) -> Vec<Detail> {
    if scope.column(key).is_some() {
        return Vec::new();
    }
    if let Some(known) = scope.computed_keys.get(&key.as_ptr()) {
        return known.clone();
    }
    let details: Vec<Detail> = [time_span(key, scope), results(key, scope).map(Detail::KeyResults)]
        .into_iter()
        .flatten()
        .collect();
    scope.computed_keys.insert(key.as_ptr(), details.clone());
    details
}

/// Reports the column of dates or times that a key is a function of, perhaps through casts.
fn time_span<'a>(key: Node<'a>, scope: &mut Scope<'_, 'a>) -> Option<Detail> {
    call_parts(key)?;
    let mut columns = descendants(key).take(MAX_SEARCHED_NODES).filter_map(|own| scope.origin(own));
    let (table, column) = columns.next().filter(|_| columns.next().is_none())?;
    let days = column.span_days().filter(|_| rights::may_read(column.relation))?;
    let scan = scope.scan_position(table)?;
    Some(Detail::TimeSpan { column: scope.catalog.column(column), scan, days: days as f32 })
}

/// Runs a harmless key on the values in its column's statistics.
fn results<'a>(key: Node<'a>, scope: &mut Scope<'_, 'a>) -> Option<KeyResults> {
    let column = harmless::only_column(key, |reference| scope.column(reference))?;
    let type_oid = catalog::expression_type(key);
    let (length, by_value) =
        catalog::type_of(type_oid, |form| (i32::from(form.typlen), form.typbyval))?;
    if !may_run_on_statistics(&[key], true, column, scope) {
        return None;
    }
    // Each result has its count, and whether a bound gave it first.
    let mut seen = HashMap::new();
    let (mut bounds, mut range) = (0, Some([f64::INFINITY, f64::NEG_INFINITY]));
    let count = |result: Option<Datum>, is_bound: bool| {
        // SAFETY: the layout is that of the result's type.
        let digest = result.map(|value| unsafe { digest_datum(value, length, by_value) }.0);
        seen.entry(digest).or_insert((0, is_bound)).0 += 1;
        bounds += u32::from(is_bound);
        if let Some(value) = result {
            let number = whole_number(value, type_oid);
            range = range.zip(number).map(|([least, most], own)| [least.min(own), most.max(own)]);
        }
    };
    // SAFETY: the key is harmless, its column has that type, and no result is kept.
    unsafe { column.each_result(key, count) }?;
    Some(KeyResults {
        distinct: seen.len() as u32,
        bounds,
        lone_bounds: seen.values().filter(|&&own| own == (1, true)).count() as u32,
        whole_numbers: range.map(|[least, most]| (most - least + 1.0).max(1.0) as f32),
    })
}

fn whole_number(value: Datum, type_oid: Oid) -> Option<f64> {
    match type_oid {
        pg_sys::FLOAT8OID => {
            Some(f64::from_bits(value.value() as u64)).filter(|own| own.fract() == 0.0)
        }
        _ => integer_datum(value, type_oid).map(|own| own as f64),
    }
}
