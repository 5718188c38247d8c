//! Keeps a probe from calling a volatile function or a foreign server.
//!
//! The server calls `object_access_hook` whenever it prepares a call, in a plan or in the body of a
//! function. So a function that is declared STABLE cannot hide a volatile one.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, ObjectAccessType, Oid, ffi::pg_guard_ffi_boundary};

use super::Refusal;
use crate::error::Failure;
use crate::pg::ffi::catalog;
use crate::pg::ffi::node::{Ref, list};

/// These are declared STABLE, but assign a transaction ID.
const ASSIGNING_FUNCTIONS: [u32; 2] = [pg_sys::F_TXID_CURRENT, pg_sys::F_PG_CURRENT_XACT_ID];

/// The one address by which our hook is recognised.
static HOOK: unsafe extern "C-unwind" fn(ObjectAccessType::Type, Oid, Oid, i32, *mut c_void) =
    on_access;

thread_local! {
    static IS_INSTALLED: Cell<bool> = const { Cell::new(false) };
    /// While our hook is in the chain, this holds the one that it has replaced.
    static PREVIOUS: Cell<Option<pg_sys::object_access_hook_type>> = const { Cell::new(None) };
    /// What the guard has refused. It is kept here, because a function may catch the error.
    static REFUSAL: RefCell<Option<Refusal>> = const { RefCell::new(None) };
}

/// The guard, which is installed until this is dropped.
pub(super) struct Guard(());

impl Guard {
    pub fn install() -> Self {
        REFUSAL.set(None);
        IS_INSTALLED.set(true);
        if PREVIOUS.get().is_none() {
            // SAFETY: only the backend's one thread uses the variable.
            let previous = unsafe { (&raw mut pg_sys::object_access_hook).replace(Some(HOOK)) };
            PREVIOUS.set(Some(previous));
        }
        Self(())
    }

    pub fn has_refused(&self) -> bool {
        REFUSAL.with_borrow(Option::is_some)
    }

    pub fn refusal(&self) -> Option<Refusal> {
        REFUSAL.take()
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        IS_INSTALLED.set(false);
        // SAFETY: only the backend's one thread uses the variable.
        unsafe {
            // A library that was loaded meanwhile may have put its own hook on top of this one,
            // which then stays in the chain.
            if pg_sys::object_access_hook.is_some_and(|top| std::ptr::fn_addr_eq(top, HOOK)) {
                pg_sys::object_access_hook = PREVIOUS.take().flatten();
            }
        }
    }
}

pub(super) fn is_installed() -> bool {
    IS_INSTALLED.get()
}

/// Raises an error if a probe is running, and a function in it starts a plan with a foreign table.
pub fn check_nested_plan(statement: Ref<pg_sys::PlannedStmt>) {
    if is_installed() && has_foreign_table(statement) {
        refuse(Refusal::ForeignTable);
    }
}

/// Also finds one whose scan was pruned when the plan was started, as a write still connects for it.
pub(super) fn has_foreign_table(statement: Ref<pg_sys::PlannedStmt>) -> bool {
    let mut entries = list!(statement, rtable).filter_map(Ref::cast::<pg_sys::RangeTblEntry>);
    entries.any(|entry| entry.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE)
}

fn refuse(refusal: Refusal) -> ! {
    REFUSAL.set(Some(refusal));
    Failure::not_in_a_probe().raise()
}

#[pg_guard]
unsafe extern "C-unwind" fn on_access(
    access: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: i32,
    argument: *mut c_void,
) {
    let is_volatile = || {
        ASSIGNING_FUNCTIONS.contains(&object.to_u32())
            || catalog::function(object, |form, _| form.provolatile as u8)
                == Some(pg_sys::PROVOLATILE_VOLATILE)
    };
    if access == ObjectAccessType::OAT_FUNCTION_EXECUTE && is_installed() && is_volatile() {
        refuse(Refusal::Volatile(catalog::function_name(object).unwrap_or_default()));
    }
    if let Some(Some(previous)) = PREVIOUS.get() {
        // SAFETY: these are the hook's own arguments, and the closure holds nothing to drop.
        unsafe { pg_guard_ffi_boundary(|| previous(access, class, object, part, argument)) };
    }
}
