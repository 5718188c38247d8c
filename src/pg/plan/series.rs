//! The length of a series of dates, which the planner takes for 1,000 before PostgreSQL 18.
//!
//! The usual ways of writing its ends are worked out here. Having the server evaluate them could
//! raise an error, or run a user's function, where the statement itself would not.

use pgrx::pg_sys::{self, NodeTag};

use super::constant::text_constant;
use super::function::{name_of, named_call};
use crate::pg::ffi::node::{Node, list};
use crate::pg::ffi::{catalog, server};

const DAY_MICROSECONDS: f64 = 86_400e6;
const MONTH_DAYS: f64 = 365.25 / 12.0;
const MAX_DEPTH: u32 = 8;

/// `None` for any other call, and if an argument is not known before the statement runs.
pub fn length(call: Node) -> Option<f64> {
    let call = call.cast::<pg_sys::FuncExpr>()?;
    let is_of_dates = [pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID].contains(&call.funcresulttype);
    if !is_of_dates || name_of(call.funcid)? != "generate_series" {
        return None;
    }
    let mut arguments = list!(call, args).map(|argument| microseconds(argument, MAX_DEPTH));
    let (first, last, step) = (arguments.next()??, arguments.next()??, arguments.next()??);
    // With a little to spare, as months are not all of one length.
    Some(((last - first) / step + 1.1).floor())
        .filter(|rows| rows.is_finite())
        .map(|rows| rows.max(1.0))
}

/// Of a moment since the server's epoch, or of a span. Time zones are ignored.
fn microseconds(expression: Node, depth: u32) -> Option<f64> {
    let now = server::statement_start() as f64;
    if expression.tag() == NodeTag::T_SQLValueFunction {
        let is_date = catalog::expression_type(expression) == pg_sys::DATEOID;
        return Some(if is_date { truncated(now, 1.0) } else { now });
    }
    if let Some(constant) = expression.cast::<pg_sys::Const>() {
        let value = (!constant.constisnull).then_some(constant.constvalue)?;
        return match constant.consttype {
            pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some(value.value() as i64 as f64),
            pg_sys::DATEOID | pg_sys::INT4OID => {
                Some(f64::from(value.value() as i32) * DAY_MICROSECONDS)
            }
            pg_sys::INTERVALOID => {
                // SAFETY: the constant is an interval, which is passed by reference and never toasted.
                let span = unsafe { value.cast_mut_ptr::<pg_sys::Interval>().read_unaligned() };
                Some(
                    span.time as f64
                        + (f64::from(span.day) + MONTH_DAYS * f64::from(span.month))
                            * DAY_MICROSECONDS,
                )
            }
            _ => None,
        };
    }
    let (name, arguments) = named_call(expression)?;
    let of = |&argument: &Node| microseconds(argument, depth.checked_sub(1)?);
    match (name.as_str(), &arguments[..]) {
        ("now", []) => Some(now),
        ("timestamp" | "timestamptz", [moment]) => of(moment),
        ("date", [moment]) => Some(truncated(of(moment)?, 1.0)),
        ("date_trunc", [period, moment]) => Some(truncated(of(moment)?, days_in(*period)?)),
        (name, [moment, span]) if name.ends_with("_pl_interval") || name == "date_pli" => {
            Some(of(moment)? + of(span)?)
        }
        (name, [moment, span]) if name.ends_with("_mi_interval") || name == "date_mii" => {
            Some(of(moment)? - of(span)?)
        }
        _ => None,
    }
}

fn truncated(moment: f64, days: f64) -> f64 {
    moment - moment.rem_euclid(days * DAY_MICROSECONDS)
}

/// The length of the period that the first argument of `date_trunc` names.
pub fn days_in(period: Node) -> Option<f64> {
    Some(match &text_constant(period)?.to_ascii_lowercase()[..] {
        b"year" => 12.0 * MONTH_DAYS,
        b"quarter" => 3.0 * MONTH_DAYS,
        b"month" => MONTH_DAYS,
        b"week" => 7.0,
        b"day" => 1.0,
        b"hour" => 1.0 / 24.0,
        b"minute" => 1.0 / 1440.0,
        _ => return None,
    })
}
