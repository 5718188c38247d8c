//! Finds out whether computing a parameter's value would run a volatile function.
//!
//! `contain_volatile_functions` is not enough, because it does not look into the constraints of a
//! domain, and those also run for a domain inside an array, a range or a composite type.

use std::collections::HashSet;

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::pg::ffi::node::{Node, Ref, descendants};
use crate::pg::ffi::{catalog, compat, constraints};

/// Returns whether making a value of the type from text runs a volatile function.
pub fn input_is_volatile(type_oid: Oid) -> bool {
    Search { types: vec![type_oid] }.finds_volatile_type()
}

/// Returns whether evaluating the expression runs a volatile function. It must have been through
/// `expression_planner`, which fills in the default arguments of its functions.
pub fn is_volatile(expression: Node) -> bool {
    let mut search = Search { types: Vec::new() };
    search.calls_volatile(expression) || search.finds_volatile_type()
}

struct Search {
    /// The types whose input functions and constraints are still to be checked.
    types: Vec<Oid>,
}

impl Search {
    /// Checks the expression's own functions, and adds the types that it makes values of.
    fn calls_volatile(&mut self, expression: Node) -> bool {
        use NodeTag::*;
        for node in descendants(expression) {
            if matches!(node.tag(), T_CoerceToDomain | T_CoerceViaIO | T_FuncExpr)
                || compat::is_json_query(node.tag())
            {
                self.types.push(catalog::expression_type(node));
            }
        }
        // SAFETY: the function only reads the tree and the catalogs.
        unsafe { pg_sys::contain_volatile_functions(expression.as_ptr()) }
    }

    fn finds_volatile_type(mut self) -> bool {
        // A domain's constraint may cast to that domain again.
        let mut seen = HashSet::new();
        while let Some(type_oid) = self.types.pop() {
            if seen.insert(type_oid) && self.is_volatile_itself(type_oid) {
                return true;
            }
        }
        false
    }

    /// Checks one type, and adds the types that it is made of.
    fn is_volatile_itself(&mut self, type_oid: Oid) -> bool {
        let Some(form) = catalog::type_of(type_oid, |form| {
            (form.typtype as u8, form.typinput, form.typbasetype, form.typelem, form.typrelid)
        }) else {
            return false;
        };
        let (kind, input, base, element, relation) = form;
        self.types.extend([base, element]);
        // SAFETY: the type exists, and each look-up is made only for a type of its kind.
        unsafe {
            match kind {
                pg_sys::TYPTYPE_RANGE => self.types.push(pg_sys::get_range_subtype(type_oid)),
                pg_sys::TYPTYPE_MULTIRANGE => {
                    self.types.push(pg_sys::get_multirange_range(type_oid))
                }
                _ if relation != pg_sys::InvalidOid => {
                    let columns = Ref::new(pg_sys::lookup_rowtype_tupdesc_copy(type_oid, -1));
                    self.types.extend(
                        columns
                            .into_iter()
                            .flat_map(compat::attributes)
                            .map(|column| column.atttypid),
                    );
                }
                pg_sys::TYPTYPE_DOMAIN
                    if constraints::domain_checks(type_oid)
                        .into_iter()
                        .any(|check| self.calls_volatile(check)) =>
                {
                    return true;
                }
                _ => {}
            }
        }
        catalog::function(input, |form, _| form.provolatile as u8)
            == Some(pg_sys::PROVOLATILE_VOLATILE)
    }
}
