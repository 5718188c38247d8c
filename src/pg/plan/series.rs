//! Works out how far apart two times are: the ends of a series, or two bounds that come from an outer row.
//! The planner has a default for the latter, and before PostgreSQL 18 for the former too.
//!
//! The usual ways of writing such a time are evaluated here, because having the server evaluate them
//! could raise an error or run a user's function. Only the length is reported, so that a sample
//! holds none of the query's dates.

use pgrx::pg_sys::{self, NodeTag};
use resource_model::facts::DateField;

use super::constant::date_field;
use crate::pg::ffi::node::{Node, Ref, call_parts, list, nodes};
use crate::pg::ffi::{catalog, server};

const DAY_MICROSECONDS: f64 = 86_400e6;
/// An end of a series is evaluated through at most this many nested calls. Guessed.
const MAX_CALL_DEPTH: u32 = 8;
/// A parameter is given this many values, which lie this far apart. Derived from the golden section of a year,
/// which also spreads them over a month, a week and a day.
const TRIED_TIMES: u32 = 12;
const TRIED_TIMES_APART_DAYS: f64 = 225.737;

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

/// Returns the mean days between two times that are computed from the same `parameter`, as `p` and
/// `date_trunc('month', p)` are.
pub fn days_apart(times: [Node; 2], parameter: Ref<pg_sys::Param>) -> Option<f64> {
    let is_time = [pg_sys::DATEOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID]
        .contains(&parameter.paramtype);
    let apart = |step: u32| {
        let value = f64::from(step) * TRIED_TIMES_APART_DAYS * DAY_MICROSECONDS;
        let [first, second] =
            times.map(|time| microseconds(time, Some((parameter, value)), MAX_CALL_DEPTH));
        Some((first? - second?).abs() / DAY_MICROSECONDS / f64::from(TRIED_TIMES))
    };
    is_time.then(|| (1..=TRIED_TIMES).map(apart).sum())?
}

/// Evaluates a timestamp, as the time since the server's epoch, or an interval. Time zones are
/// ignored, and all months have the same length. `given` is a parameter with its value.
fn microseconds(
    expression: Node,
    given: Option<(Ref<pg_sys::Param>, f64)>,
    depth: u32,
) -> Option<f64> {
    if let Some(own) = expression.cast::<pg_sys::Param>() {
        let (parameter, value) = given?;
        return ((own.paramkind, own.paramid) == (parameter.paramkind, parameter.paramid))
            .then_some(value);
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
    let of = |&argument: &Node| microseconds(argument, given, depth.checked_sub(1)?);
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
