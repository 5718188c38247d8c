//! The length of a series of dates, which the planner takes for 1,000 before PostgreSQL 18.
//!
//! The usual ways of writing its ends are worked out here. Having the server evaluate them could
//! raise an error, or run a user's function, where the statement itself would not.

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::pg::node::{Node, list};
use crate::pg::{catalog, server};

const DAY_MICROSECONDS: f64 = 86_400e6;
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
    Some(((last - first) / step).round() + 1.0)
        .filter(|rows| rows.is_finite())
        .map(|rows| rows.max(1.0))
}

fn name_of(function: Oid) -> Option<String> {
    catalog::function(function, |form, _| {
        String::from_utf8_lossy(catalog::name_bytes(&form.proname)).into_owned()
    })
}

/// Of a moment since the server's epoch, or of a span. Time zones and truncation are ignored.
fn microseconds(expression: Node, depth: u32) -> Option<f64> {
    if expression.tag() == NodeTag::T_SQLValueFunction {
        return Some(server::statement_start() as f64);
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
                        + (f64::from(span.day) + 30.44 * f64::from(span.month)) * DAY_MICROSECONDS,
                )
            }
            _ => None,
        };
    }
    let (function, arguments): (Oid, Vec<Node>) = match expression.cast::<pg_sys::OpExpr>() {
        Some(operator) => (operator.opfuncid, list!(operator, args).collect()),
        None => expression
            .cast::<pg_sys::FuncExpr>()
            .map(|call| (call.funcid, list!(call, args).collect()))?,
    };
    let of = |&argument: &Node| microseconds(argument, depth.checked_sub(1)?);
    match (name_of(function)?.as_str(), &arguments[..]) {
        ("now", []) => Some(server::statement_start() as f64),
        ("date" | "timestamp" | "timestamptz", [moment]) | ("date_trunc", [_, moment]) => {
            of(moment)
        }
        (name, [moment, span]) if name.ends_with("_pl_interval") || name == "date_pli" => {
            Some(of(moment)? + of(span)?)
        }
        (name, [moment, span]) if name.ends_with("_mi_interval") || name == "date_mii" => {
            Some(of(moment)? - of(span)?)
        }
        _ => None,
    }
}
