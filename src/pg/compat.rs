//! Server functions that pgrx does not bind, and whatever differs between major versions.

use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

mod raw {
    use pgrx::pg_sys::{Oid, Relation};

    unsafe extern "C-unwind" {
        pub fn _bt_getrootheight(index: Relation) -> i32;
        pub fn lc_collate_is_c(collation: Oid) -> bool;
        pub fn check_stack_depth();
    }
}

/// Raises its error by `longjmp`, with no unwinding: the caller must hold nothing to drop.
pub use raw::check_stack_depth as check_stack_depth_unguarded;

/// # Safety
/// `index` is an open B-tree index.
pub unsafe fn btree_height(index: pg_sys::Relation) -> i32 {
    // SAFETY: the caller's promise; the closure holds nothing to drop.
    unsafe { pg_guard_ffi_boundary(|| raw::_bt_getrootheight(index)) }
}

/// Whether ordering text under `collation` takes a call into the locale library.
pub fn is_locale_collation(collation: pg_sys::Oid) -> bool {
    // SAFETY: the function takes any collation that exists, and plans hold no others.
    collation != pg_sys::InvalidOid
        && unsafe { !pg_guard_ffi_boundary(|| raw::lc_collate_is_c(collation)) }
}

pub fn nanoseconds(time: pg_sys::instr_time) -> f64 {
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}
