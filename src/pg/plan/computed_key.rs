//! Reports what the statistics of a column say of a sort or grouping key that is computed from it.

use std::collections::HashMap;

use pgrx::pg_sys::{self, Datum, Oid};
use resource_model::facts::{Detail, KeyResults};

use super::constant::{digest_datum, integer_datum};
use super::matches::may_run_on_statistics;
use super::scope::Scope;
use super::{harmless, lineage};
use crate::pg::ffi::catalog;
use crate::pg::ffi::node::{Node, Ref, call_parts, descendants};
use crate::pg::ffi::rights;

/// A key is searched for its column through at most this many nodes. Guessed.
const MAX_SEARCHED_NODES: usize = 10;

/// Returns the details that come before those of a key, which is an `entry` of the target list of `input`.
/// Several nodes of a plan often have the same key.
pub fn describe<'a>(
    input: Ref<'a, pg_sys::Plan>,
    entry: Node<'a>,
    scope: &mut Scope<'_, 'a>,
) -> Vec<Detail> {
    let (_, key) = lineage::computed_by(input, entry, scope);
    if key.cast::<pg_sys::Var>().is_some() {
        return Vec::new();
    }
    if !scope.computed_keys.contains_key(&key.as_ptr()) {
        let found = (time_span(key, scope), results(key, scope));
        scope.computed_keys.insert(key.as_ptr(), found);
    }
    let (span, results) = scope.computed_keys[&key.as_ptr()].clone();
    // The first member of an Append may have other results than the rest. Only those of times can be extended.
    let results =
        results.filter(|_| span.is_some() || !lineage::passes_append(input, entry, scope));
    span.into_iter().chain(results.map(Detail::KeyResults)).collect()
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
    // Each result has the number of bounds that gave it, and whether any other value did.
    let mut seen: HashMap<Option<u64>, (u32, bool)> = HashMap::new();
    let (mut values, mut last_bound, mut is_cyclic) = (0.0, None, false);
    let mut numbers = Some(Vec::new());
    let count = |result: Option<Datum>, is_bound: bool| {
        // SAFETY: the layout is that of the result's type.
        let digest = result.map(|value| unsafe { digest_datum(value, length, by_value) }.0);
        let (bounds, is_common) = seen.entry(digest).or_default();
        is_cyclic |= is_bound && last_bound.replace(digest) != Some(digest) && *bounds > 0;
        (*bounds, *is_common, values) =
            (*bounds + u32::from(is_bound), *is_common || !is_bound, values + 1.0);
        if let Some(value) = result {
            // SAFETY: the result is of that type.
            match (&mut numbers, unsafe { whole_number(value, type_oid) }) {
                (Some(numbers), Some(number)) => numbers.push(number),
                _ => numbers = None,
            }
        }
    };
    // SAFETY: the key is harmless, its column has that type, and no result is kept.
    unsafe { column.each_result(key, count) }?;
    let bounds = seen.values().map(|own| own.0).sum();
    // ANALYZE keeps no value over a kilobyte, so a column without a histogram may have more than it lists.
    let is_covered = bounds > 0 || (1.0..=values + 1.0).contains(&column.statistics()?.n_distinct);
    is_covered.then(|| KeyResults {
        distinct: seen.len() as u32,
        bounds,
        lone_bounds: seen.values().filter(|&&own| own == (1, false)).count() as u32,
        is_cyclic,
        whole_number_bits: numbers
            .and_then(|all| steps_between(&all))
            .map(|steps| (steps as f64 + 1.0).log2().ceil() as u8),
    })
}

/// Returns how many steps lie from the least number to the greatest. A step is the greatest common divisor of
/// their differences.
fn steps_between(numbers: &[i64]) -> Option<u64> {
    let least = *numbers.iter().min()?;
    let distances = || numbers.iter().map(|own| own.abs_diff(least));
    let divisor = |mut a: u64, mut b: u64| {
        while b != 0 {
            (a, b) = (b, a % b);
        }
        a
    };
    let widest = distances().max()?;
    let steps = widest / distances().fold(0, divisor).max(1);
    // The histogram of an evenly filled column has a step of its own, which says nothing of the key.
    Some(if steps == numbers.len() as u64 - 1 { widest } else { steps })
}

/// Reads a number that has no fraction, or a time in the units that it is stored in.
///
/// # Safety
/// `value` is of that type.
unsafe fn whole_number(value: Datum, type_oid: Oid) -> Option<i64> {
    let whole =
        |own: f64| (own.fract() == 0.0 && own.abs() < i64::MAX as f64).then_some(own as i64);
    match type_oid {
        pg_sys::FLOAT8OID => whole(f64::from_bits(value.value() as u64)),
        // SAFETY: the value is a numeric, and this conversion raises no error.
        pg_sys::NUMERICOID => whole(unsafe {
            pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(value)])
        }?),
        pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => integer_datum(value, pg_sys::INT8OID),
        _ => integer_datum(value, type_oid),
    }
}
