//! How many values an expression has that puts many values of a column together. The planner
//! takes it to have as many as the column.

use pgrx::pg_sys;

use super::constant::{integer_constant, text_constant};
use super::{function, series};
use crate::pg::ffi::node::{Node, Ref, follow, list};

/// Dates are taken to span three years.
const DAYS: f64 = 3.0 * 365.25;
/// A part of a text, where too few would hide a spill, and too many cost little.
const SOME: f64 = 1000.0;

pub fn buckets(key: Node) -> Option<f64> {
    if let Some(case) = key.cast::<pg_sys::CaseExpr>() {
        let whens = list!(case, args).filter_map(Ref::cast::<pg_sys::CaseWhen>);
        let results = whens.map(|when| follow!(when, result)).chain([follow!(case, defresult)]);
        return results.map(|result| result?.node().cast::<pg_sys::Const>().map(|_| 1.0)).sum();
    }
    let (name, arguments) = function::named_call(key)?;
    let mut arguments = arguments.into_iter();
    match name.as_str() {
        "date" | "to_char" => Some(DAYS),
        "date_trunc" => Some(DAYS / series::days_in(arguments.next()?)?),
        "extract" | "date_part" => values_of_field(arguments.next()?),
        "int4mod" | "int8mod" | "mod" => integer_constant(arguments.nth(1)).map(f64::abs),
        "width_bucket" => integer_constant(arguments.nth(3)),
        "split_part" | "left" | "right" | "substr" | "substring" | "length" => Some(SOME),
        _ => None,
    }
}

fn values_of_field(field: Node) -> Option<f64> {
    Some(match &text_constant(field)?.to_ascii_lowercase()[..] {
        b"year" | b"isoyear" | b"quarter" => 4.0,
        b"dow" | b"isodow" => 7.0,
        b"month" => 12.0,
        b"hour" => 24.0,
        b"day" => 31.0,
        b"week" => 53.0,
        b"minute" => 60.0,
        b"doy" => 366.0,
        _ => return None,
    })
}
