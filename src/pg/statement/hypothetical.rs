//! Lets the planner see HypoPG's indexes, which it offers only while an EXPLAIN is running.

use std::cell::Cell;
use std::ffi::c_char;

use pgrx::{pg_guard, pg_sys};

use crate::pg::ffi::spi;

thread_local! {
    /// The closure that our `ExplainOneQuery_hook` is to run, and the previous hook.
    static PENDING: Cell<Option<(*mut (), pg_sys::ExplainOneQuery_hook_type)>> = const { Cell::new(None) };
}

/// Runs `work`. If HypoPG is loaded, this starts a dummy EXPLAIN and runs `work` from its
/// `ExplainOneQuery_hook`.
pub fn as_if_explaining<T>(work: impl FnOnce() -> T) -> T {
    struct RestoreHook;
    impl Drop for RestoreHook {
        fn drop(&mut self) {
            restore_hook();
        }
    }

    // SAFETY: the name is a C string, and the result is only compared with null.
    if unsafe { pg_sys::GetConfigOption(c"hypopg.enabled".as_ptr(), true, false) }.is_null() {
        return work();
    }
    let (mut work, mut result) = (Some(work), None);
    {
        let mut once = || result = work.take().map(|work| work());
        let mut once: &mut dyn FnMut() = &mut once;
        // SAFETY: only this thread uses the hook, which is restored before `once` is dropped.
        let previous =
            unsafe { (&raw mut pg_sys::ExplainOneQuery_hook).replace(Some(explain_one_query)) };
        PENDING.set(Some(((&raw mut once).cast(), previous)));
        let _restore = RestoreHook;
        spi::run(c"EXPLAIN SELECT", &[]);
    }
    result.expect("EXPLAIN calls its hook")
}

/// Restores the previous hook, and returns the pending closure unless it has been taken already.
fn restore_hook() -> Option<*mut ()> {
    let (work, previous) = PENDING.take()?;
    // SAFETY: only this thread uses the hook.
    unsafe { pg_sys::ExplainOneQuery_hook = previous };
    Some(work)
}

#[pg_guard]
unsafe extern "C-unwind" fn explain_one_query(
    _query: *mut pg_sys::Query,
    _options: i32,
    _into: *mut pg_sys::IntoClause,
    _state: *mut pg_sys::ExplainState,
    _text: *const c_char,
    _parameters: pg_sys::ParamListInfo,
    _environment: *mut pg_sys::QueryEnvironment,
) {
    if let Some(work) = restore_hook() {
        // SAFETY: `as_if_explaining` made the pointer, and is still running.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() };
    }
}
