//! What kind of work a call of a function is.

use std::cell::RefCell;
use std::collections::HashMap;

use pgrx::pg_sys::{self, Oid};
use resource_model::Digest;
use resource_model::plan::Step;

use crate::pg::catalog;

/// The languages `internal` and `c`, whose OIDs are fixed.
const COMPILED_LANGUAGES: [u32; 2] = [12, 13];

#[derive(Clone, Copy)]
pub struct Call {
    pub step: Step,
    /// How many such steps the call is worth.
    pub count: f64,
    /// The function's name, which survives a dump and restore where its OID may not.
    pub name: Digest,
    pub is_equality: bool,
}

thread_local! {
    /// Built-in functions only, which do not change and are few.
    static BUILT_IN: RefCell<HashMap<Oid, Call>> = RefCell::default();
}

pub fn call_of(function: Oid) -> Call {
    if let Some(call) = BUILT_IN.with_borrow(|known| known.get(&function).copied()) {
        return call;
    }
    let built_in = function.to_u32() < pg_sys::FirstNormalObjectId;
    let call = catalog::function(function, |form, arguments| {
        let name = catalog::name_bytes(&form.proname);
        let cost = f64::from(form.procost);
        let (step, count) = if built_in || COMPILED_LANGUAGES.contains(&form.prolang.to_u32()) {
            classify(&String::from_utf8_lossy(name), arguments, form.prorettype, cost)
        } else {
            (Step::Opaque, cost / 100.0)
        };
        let is_equality = name.ends_with(b"eq") && !name.ends_with(b"regexeq");
        Call { step, count, name: Digest::default().bytes(name), is_equality }
    });
    let call = call.unwrap_or(Call {
        step: Step::Builtin,
        count: 1.0,
        name: Digest::default(),
        is_equality: false,
    });
    if built_in {
        BUILT_IN.with_borrow_mut(|known| known.insert(function, call));
    }
    call
}

fn classify(name: &str, arguments: &[Oid], result: Oid, cost: f64) -> (Step, f64) {
    let involves = |types: &[Oid]| arguments.iter().chain([&result]).any(|oid| types.contains(oid));
    let mentions = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
    let ends_in = |parts: &[&str]| parts.iter().any(|part| name.ends_with(part));
    let is_text =
        involves(&[pg_sys::TEXTOID, pg_sys::BPCHAROID, pg_sys::VARCHAROID, pg_sys::BYTEAOID]);
    let compares = result == pg_sys::BOOLOID;

    let step = if cost > 1.0 {
        return (Step::Builtin, cost);
    } else if mentions(&["regex", "similar"]) {
        Step::Regex
    } else if mentions(&["iclike", "icnlike"]) {
        return (Step::CaseFold, 1.5);
    } else if mentions(&["like"]) {
        Step::Like
    } else if is_text && matches!(name, "lower" | "upper" | "initcap") {
        Step::CaseFold
    } else if involves(&[pg_sys::JSONBOID]) {
        Step::Json
    } else if involves(&[pg_sys::JSONOID]) {
        // Unlike jsonb, it is parsed anew by every call.
        return (Step::Json, 8.0);
    } else if name == "md5" || name.starts_with("sha") || name.starts_with("to_") {
        return (Step::Convert, 5.0);
    } else if mentions(&["extract", "date_part", "date_trunc", "_interval", "timezone"])
        || name == "age"
    {
        Step::Convert
    } else if involves(&[pg_sys::NUMERICOID]) {
        match () {
            () if compares => Step::NumericCompare,
            () if ends_in(&["div", "mod"]) => Step::NumericDivide,
            () if ends_in(&["sqrt", "ln", "log", "exp", "pow", "power"]) => {
                return (Step::NumericDivide, 8.0);
            }
            () if matches!(name, "float8" | "float4") || involves(&[pg_sys::FLOAT8OID]) => {
                return (Step::Convert, 3.0);
            }
            () => Step::NumericArithmetic,
        }
    } else if is_text {
        match () {
            () if compares && ends_in(&["eq", "ne"]) => Step::TextCompare,
            () if compares && ends_in(&["lt", "le", "gt", "ge"]) => Step::CollatedCompare,
            () => Step::TextFunction,
        }
    } else if arguments.iter().chain([&result]).any(|&oid| catalog::has_variable_length(oid)) {
        Step::Builtin
    } else {
        Step::Fixed
    };
    (step, 1.0)
}

/// The work of turning one value of a type into text.
pub fn output_of(type_oid: Oid) -> (Step, f64) {
    match type_oid {
        pg_sys::NUMERICOID => (Step::NumericArithmetic, 1.0),
        pg_sys::FLOAT4OID | pg_sys::FLOAT8OID | pg_sys::DATEOID | pg_sys::TIMEOID => {
            (Step::Convert, 1.0)
        }
        pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID | pg_sys::INTERVALOID => (Step::Convert, 2.0),
        pg_sys::JSONBOID => (Step::Json, 6.0),
        pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID | pg_sys::JSONOID => {
            (Step::TextCompare, 1.0)
        }
        _ if catalog::has_variable_length(type_oid) => (Step::Builtin, 4.0),
        _ => (Step::Fixed, 4.0),
    }
}
