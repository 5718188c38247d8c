//! Works out how far apart two times are: the ends of a series, or two bounds that come from an outer row.
//! The planner has a default for the latter, and before PostgreSQL 18 for the former too.
//!
//! The usual ways of writing such a time are evaluated here, because having the server evaluate them
//! could raise an error or run a user's function. Only the length is reported, so that a sample
//! holds none of the query's dates.

use pgrx::pg_sys::{self, NodeTag};
use resource_model::facts::DateField;

use super::constant::date_field;
use crate::pg::ffi::node::{Node, Ref, call_parts, descendants, list, nodes};
use crate::pg::ffi::{catalog, server};

const DAY_MICROSECONDS: f64 = 86_400e6;
/// An end of a series is evaluated through at most this many nested calls. Guessed.
const MAX_CALL_DEPTH: u32 = 8;
/// A time is searched for its parameter through at most this many nodes. Guessed.
const MAX_SEARCHED_NODES: usize = 20;

/// Returns `(stop - start) / step` for `generate_series` over timestamps. Returns `None` for any
/// other call, and if an argument is not known before the statement runs.
pub fn steps_between_ends(call: Ref<pg_sys::FuncExpr>) -> Option<f64> {
    let is_of_dates = [pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID].contains(&call.funcresulttype);
    if !is_of_dates || catalog::function_name(call.funcid)? != "generate_series" {
        return None;
    }
    let mut arguments =
        list!(call, args).map(|argument| microseconds(argument, None, MAX_CALL_DEPTH));
    let (start, stop, step) = (arguments.next()??, arguments.next()??, arguments.next()??);
    Some((stop - start) / step).filter(|steps| steps.is_finite())
}

/// Returns the days between two times that are computed from the same parameter, as `p` and `p + '1 day'` are.
pub fn days_apart(times: [Node; 2]) -> Option<f64> {
    let [first, second] = times.map(|time| {
        let mut parts = descendants(time).take(MAX_SEARCHED_NODES);
        let parameter = parts.find_map(Ref::cast::<pg_sys::Param>)?;
        let id = (parameter.paramkind, parameter.paramid);
        Some((id, microseconds(time, Some(parameter.node()), MAX_CALL_DEPTH)?))
    });
    let (first, second) = first.zip(second).filter(|(first, second)| first.0 == second.0)?;
    Some((first.1 - second.1).abs() / DAY_MICROSECONDS)
}

/// Evaluates a timestamp, as the time since the server's epoch, or an interval. Time zones are
/// ignored, and all months have the same length. The node `origin` counts as the epoch if it is a date or a time.
fn microseconds(expression: Node, origin: Option<Node>, depth: u32) -> Option<f64> {
    if origin.is_some_and(|own| own.as_ptr() == expression.as_ptr()) {
        let times = [pg_sys::DATEOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID];
        return times.contains(&catalog::expression_type(expression)).then_some(0.0);
    }
    let now = server::statement_start() as f64;
    if expression.tag() == NodeTag::T_SQLValueFunction {
        let is_date = catalog::expression_type(expression) == pg_sys::DATEOID;
        return Some(if is_date { truncated(now, 1.0) } else { now });
    }
    if let Some(constant) = expression.cast::<pg_sys::Const>() {
        return constant_microseconds(constant);
    }
    let (function, arguments) = call_parts(expression)?;
    let arguments: Vec<Node> = nodes(arguments).collect();
    let of = |&argument: &Node| microseconds(argument, origin, depth.checked_sub(1)?);
    match (catalog::function_name(function)?.as_str(), &arguments[..]) {
        ("now", []) => Some(now),
        ("timestamp" | "timestamptz", [moment]) => of(moment),
        ("date", [moment]) => Some(truncated(of(moment)?, 1.0)),
        ("date_trunc", [field, moment]) => {
            Some(truncated(of(moment)?, date_field(*field)?.period_days()?))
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

fn constant_microseconds(constant: Ref<pg_sys::Const>) -> Option<f64> {
    let value = (!constant.constisnull).then_some(constant.constvalue)?;
    match constant.consttype {
        pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some(value.value() as i64 as f64),
        // An integer is a number of days that is added to a date.
        pg_sys::DATEOID | pg_sys::INT4OID => {
            Some(f64::from(value.value() as i32) * DAY_MICROSECONDS)
        }
        pg_sys::INTERVALOID => {
            // SAFETY: the constant is an interval, which is passed by reference and never toasted.
            let span = unsafe { value.cast_mut_ptr::<pg_sys::Interval>().read_unaligned() };
            let days = f64::from(span.day) + DateField::MONTH_DAYS * f64::from(span.month);
            Some(span.time as f64 + days * DAY_MICROSECONDS)
        }
        _ => None,
    }
}

fn truncated(moment: f64, period_days: f64) -> f64 {
    moment - moment.rem_euclid(period_days * DAY_MICROSECONDS)
}
