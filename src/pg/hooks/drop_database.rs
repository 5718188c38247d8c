//! Finds the point at which DROP DATABASE has checked its permissions and locked the database, but
//! has not yet terminated anyone.
//!
//! The server calls `object_access_hook` there. That hook is installed only during the command,
//! because its presence slows every function call's start-up and turns off a search path cache.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, ObjectAccessType, Oid, ffi::pg_guard_ffi_boundary};

use crate::CALLBACKS;
use crate::pg::ffi::server;

thread_local! {
    static PREVIOUS: Cell<pg_sys::object_access_hook_type> = const { Cell::new(None) };
}

/// Runs a DROP DATABASE, and calls `Callbacks::on_dropping_database` if it is permitted. The caller
/// must be guarded.
pub fn watching(command: impl FnOnce()) {
    struct Restore;
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: only the backend's one thread uses the variable.
            unsafe { pg_sys::object_access_hook = PREVIOUS.take() };
        }
    }
    // SAFETY: only the backend's one thread uses the variable. The command fires no trigger and
    // calls no function, so it cannot be entered again while the hook is installed.
    PREVIOUS.set(unsafe { (&raw mut pg_sys::object_access_hook).replace(Some(on_access)) });
    let _restore = Restore;
    command();
}

#[pg_guard]
unsafe extern "C-unwind" fn on_access(
    access: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: i32,
    argument: *mut c_void,
) {
    if let Some(previous) = PREVIOUS.get() {
        // SAFETY: the hook's own arguments are passed on, and the closure holds nothing to drop.
        unsafe { pg_guard_ffi_boundary(|| previous(access, class, object, part, argument)) };
    }
    if access == ObjectAccessType::OAT_DROP
        && class == pg_sys::DatabaseRelationId
        && object.to_u32() != server::database_id()
    {
        (CALLBACKS.on_dropping_database)(object.to_u32());
    }
}
