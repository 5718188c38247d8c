//! The hook on statements that are not planned.

use std::ffi::c_char;

use pgrx::pg_sys::{self, NodeTag, ffi::pg_guard_ffi_boundary, panic::pgrx_extern_c_guard};

use super::nesting::{self, nested};
use super::{chain, explain, installed};
use crate::pg::ffi::node::{Node, Ref, bytes, follow, list};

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
    // SAFETY: the arguments are the hook's own or stand in for them, the statement is read before
    // it runs and may free itself, and this frame holds nothing to drop.
    unsafe {
        let previous = move |statement, dest| {
            chain!(utility(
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
            // These are a query in another form, which counts as the statement itself.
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
                    installed().policy.annotate,
                    |statement, dest, with_resources| {
                        let enter = |mode: &mut nesting::HookMode| {
                            mode.wants_notes |= with_resources;
                            mode.explained = with_resources.then(nesting::Place::below);
                        };
                        nesting::under(enter, || {
                            nested(|| pg_guard_ffi_boundary(|| previous(statement, dest)))
                        });
                    },
                );
            }),
            tag => {
                if matches!(tag, T_DropdbStmt | T_CreatedbStmt | T_AlterDatabaseStmt | T_RenameStmt)
                {
                    pgrx_extern_c_guard(|| {
                        database_to_vacate(utility).map(installed().policy.vacate)
                    });
                }
                nested(|| previous(statement, dest));
            }
        }
    }
}

/// The database that the statement can only drop, copy, move or rename while nobody is connected.
fn database_to_vacate(utility: Node) -> Option<u32> {
    let name = if let Some(drop) = utility.cast::<pg_sys::DropdbStmt>() {
        drop.dbname.cast_const()
    } else if let Some(alter) = utility.cast::<pg_sys::AlterDatabaseStmt>() {
        alter.dbname
    } else if let Some(create) = utility.cast::<pg_sys::CreatedbStmt>() {
        let mut options = list!(create, options).filter_map(Ref::cast::<pg_sys::DefElem>);
        match options
            .find(|option| bytes(follow!(*option, defname)) == b"template" && !option.arg.is_null())
        {
            // SAFETY: an option with a value.
            Some(template) => unsafe { pg_sys::defGetString(template.as_ptr()) },
            None => c"template1".as_ptr(),
        }
    } else {
        let rename = utility.cast::<pg_sys::RenameStmt>()?;
        (rename.renameType == pg_sys::ObjectType::OBJECT_DATABASE).then_some(rename.subname)?
    };
    // SAFETY: a catalog look-up by a C string, inside the statement's transaction.
    Some(unsafe { pg_sys::get_database_oid(name, true) }.to_u32()).filter(|&database| database != 0)
}
