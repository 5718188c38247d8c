//! Reads the SQL/JSON expressions. PostgreSQL 16 has the constructors, and 17 adds the queries and JSON_TABLE.

#![allow(unused_imports, unused_variables, reason = "older versions lack these nodes")]

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::pg::ffi::catalog;
use crate::pg::ffi::node::{Node, Ref, Tagged, follow, list, tagged};

#[cfg(not(feature = "pg15"))]
tagged! { JsonConstructorExpr: T_JsonConstructorExpr }
#[cfg(not(any(feature = "pg15", feature = "pg16")))]
tagged! { JsonExpr: T_JsonExpr }

/// Returns the function that does the work of a SQL/JSON expression, and the arguments that it would get.
pub fn json_call(expression: Node<'_>) -> Option<(Oid, Vec<Node<'_>>)> {
    #[cfg(not(feature = "pg15"))]
    if let Some(built) =
        expression.cast::<pg_sys::JsonConstructorExpr>().filter(|own| own.func.is_null())
    {
        let is_binary = catalog::expression_type(expression) == pg_sys::JSONBOID;
        let function = if is_binary {
            pg_sys::F_JSONB_BUILD_ARRAY_ANY
        } else {
            pg_sys::F_JSON_BUILD_ARRAY_ANY
        };
        return Some((function.into(), list!(built, args).collect()));
    }
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    if let Some(query) = expression.cast::<pg_sys::JsonExpr>() {
        let arguments = [follow!(query, formatted_expr), follow!(query, path_spec)];
        let arguments = arguments.into_iter().flatten().chain(list!(query, passing_values));
        return Some((pg_sys::F_JSONB_PATH_QUERY_FIRST.into(), arguments.collect()));
    }
    None
}

/// Returns the document of a JSON_TABLE, and the expressions of its columns.
pub fn json_table_parts(call: Ref<'_, pg_sys::TableFunc>) -> Option<(Node<'_>, Vec<Node<'_>>)> {
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    if let Some(query) = follow!(call, docexpr).and_then(Ref::cast::<pg_sys::JsonExpr>) {
        return Some((follow!(query, formatted_expr)?, list!(call, colvalexprs).collect()));
    }
    None
}
