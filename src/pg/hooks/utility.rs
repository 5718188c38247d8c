//! The `ProcessUtility` hook. It tracks nesting, and intercepts EXPLAIN and DROP DATABASE.

use std::ffi::c_char;

use pgrx::pg_sys::{self, NodeTag, ffi::pg_guard_ffi_boundary, panic::pgrx_extern_c_guard};

use super::mode::{HookMode, with_mode};
use super::nesting::{NestingLevel, nested};
use super::{chain, drop_database, explain};
use crate::CALLBACKS;
use crate::pg::ffi::node::Ref;
use crate::pg::watch::{Work, watched};

/// Implements `ProcessUtility_hook`.
#[allow(clippy::too_many_arguments, reason = "the server's signature")]
pub unsafe extern "C-unwind" fn process(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    read_only_tree: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    dest: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    use NodeTag::*;
    // SAFETY: the previous hook gets this hook's arguments, or the copies that `explain::run`
    // makes of them. The statement may be freed while it runs, so it is read only before that.
    // This frame holds nothing to drop.
    unsafe {
        let previous = move |statement, dest| {
            chain!(prev_utility(
                statement,
                text,
                read_only_tree,
                context,
                parameters,
                environment,
                dest,
                completion
            ));
        };
        let Some(utility) = Ref::new((*statement).utilityStmt) else {
            return previous(statement, dest);
        };
        match utility.tag() {
            // Each of these only wraps a query, which therefore does not count as nested.
            T_ExecuteStmt | T_DeclareCursorStmt | T_CreateTableAsStmt | T_RefreshMatViewStmt => {
                previous(statement, dest)
            }
            T_CopyStmt
                if utility.cast::<pg_sys::CopyStmt>().is_some_and(|copy| !copy.query.is_null()) =>
            {
                previous(statement, dest);
            }
            T_ExplainStmt => pgrx_extern_c_guard(|| {
                explain::run(
                    statement,
                    dest,
                    CALLBACKS.annotate,
                    |statement, dest, with_resources| {
                        let enter = |mode: &mut HookMode| {
                            mode.explained_level = with_resources.then(NestingLevel::one_deeper);
                        };
                        with_mode(enter, || {
                            nested(|| pg_guard_ffi_boundary(|| previous(statement, dest)))
                        });
                    },
                );
            }),
            T_DropdbStmt => pgrx_extern_c_guard(|| {
                drop_database::watching(|| {
                    nested(|| pg_guard_ffi_boundary(|| previous(statement, dest)))
                });
            }),
            // A FETCH is watched as a run of its cursor. The others must work under any limit.
            T_FetchStmt | T_TransactionStmt | T_VariableSetStmt | T_VariableShowStmt => {
                nested(|| previous(statement, dest))
            }
            _ => nested(|| watched(Work::Other, || previous(statement, dest))),
        }
    }
}
