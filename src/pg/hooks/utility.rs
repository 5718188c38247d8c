//! The `ProcessUtility` hook. It tracks nesting, intercepts EXPLAIN, and stops the background
//! workers before a command that needs a database to have no connections.

use std::ffi::c_char;

use pgrx::pg_sys::{self, NodeTag, ffi::pg_guard_ffi_boundary, panic::pgrx_extern_c_guard};

use super::mode::{HookMode, with_mode};
use super::nesting::{NestingLevel, nested};
use super::{chain, explain, installed};
use crate::pg::ffi::node::{Node, Ref, bytes, follow, list};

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
                    installed().callbacks.annotate,
                    |statement, dest, with_resources| {
                        let enter = |mode: &mut HookMode| {
                            mode.needs_path_info |= with_resources;
                            mode.explained_level = with_resources.then(NestingLevel::one_deeper);
                        };
                        with_mode(enter, || {
                            nested(|| pg_guard_ffi_boundary(|| previous(statement, dest)))
                        });
                    },
                );
            }),
            tag => {
                if matches!(tag, T_DropdbStmt | T_CreatedbStmt | T_AlterDatabaseStmt | T_RenameStmt)
                {
                    pgrx_extern_c_guard(|| {
                        database_needed_exclusively(utility).map(installed().callbacks.stop_workers)
                    });
                }
                nested(|| previous(statement, dest));
            }
        }
    }
}

/// Returns the database that the statement drops, alters, copies or renames. Those commands can
/// fail if anyone else is connected to it.
fn database_needed_exclusively(utility: Node) -> Option<u32> {
    let name = if let Some(drop) = utility.cast::<pg_sys::DropdbStmt>() {
        drop.dbname.cast_const()
    } else if let Some(alter) = utility.cast::<pg_sys::AlterDatabaseStmt>() {
        alter.dbname
    } else if let Some(create) = utility.cast::<pg_sys::CreatedbStmt>() {
        let mut options = list!(create, options).filter_map(Ref::cast::<pg_sys::DefElem>);
        match options
            .find(|option| bytes(follow!(*option, defname)) == b"template" && !option.arg.is_null())
        {
            // SAFETY: `template` is a `DefElem` whose argument is not null.
            Some(template) => unsafe { pg_sys::defGetString(template.as_ptr()) },
            None => c"template1".as_ptr(),
        }
    } else {
        let rename = utility.cast::<pg_sys::RenameStmt>()?;
        (rename.renameType == pg_sys::ObjectType::OBJECT_DATABASE).then_some(rename.subname)?
    };
    // SAFETY: `name` is a C string, and the catalog look-up runs in the statement's transaction.
    Some(unsafe { pg_sys::get_database_oid(name, true) }.to_u32()).filter(|&database| database != 0)
}
