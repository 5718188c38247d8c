//! What the catalog says of a function that a plan calls.

use std::cell::RefCell;
use std::collections::HashMap;

use pgrx::pg_sys::{self, Oid};
use resource_model::Digest;
use resource_model::plan::Step;

use super::price::{self, Price};
use crate::pg::ffi::catalog;
use crate::pg::ffi::node::{Node, follow, nodes};

/// The languages `internal` and `c`, whose OIDs are fixed.
const COMPILED_LANGUAGES: [u32; 2] = [12, 13];

#[derive(Clone, Copy)]
pub struct Call {
    pub price: Price,
    /// For an aggregate whose transition is dearer than most, by how much.
    pub transition: Option<Price>,
    /// See [`price::bytes_per_row`].
    pub bytes_per_row: Option<f64>,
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
    let unknown = Call {
        price: Price::one(Step::Builtin),
        transition: None,
        bytes_per_row: None,
        name: Digest::default(),
        is_equality: false,
    };
    let call = catalog::function(function, |form, arguments| {
        let bytes = catalog::name_bytes(&form.proname);
        let (name, cost) = (String::from_utf8_lossy(bytes), f64::from(form.procost));
        let named = Call {
            name: Digest::default().bytes(bytes),
            is_equality: name.ends_with("eq") && !name.ends_with("regexeq"),
            ..unknown
        };
        if !built_in && !COMPILED_LANGUAGES.contains(&form.prolang.to_u32()) {
            return Call { price: Price::times(Step::Opaque, cost / 100.0), ..named };
        }
        Call {
            price: price::of_function(&name, arguments, form.prorettype, cost),
            transition: price::of_aggregate(&name),
            bytes_per_row: price::bytes_per_row(&name),
            ..named
        }
    });
    let call = call.unwrap_or(unknown);
    if built_in {
        BUILT_IN.with_borrow_mut(|known| known.insert(function, call));
    }
    call
}

pub fn name_of(function: Oid) -> Option<String> {
    catalog::function(function, |form, _| {
        String::from_utf8_lossy(catalog::name_bytes(&form.proname)).into_owned()
    })
}

/// The name of the function that an operator or a call stands for, and its arguments.
pub fn named_call(expression: Node<'_>) -> Option<(String, Vec<Node<'_>>)> {
    let (function, arguments) = match expression.cast::<pg_sys::OpExpr>() {
        Some(operator) => (operator.opfuncid, follow!(operator, args)),
        None => {
            expression.cast::<pg_sys::FuncExpr>().map(|call| (call.funcid, follow!(call, args)))?
        }
    };
    Some((name_of(function)?, nodes(arguments).collect()))
}
