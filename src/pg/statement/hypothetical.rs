//! Lets the planner see HypoPG's indexes, which it offers only while an EXPLAIN is running.

use std::cell::Cell;
use std::ffi::c_char;

use pgrx::{pg_guard, pg_sys};

use crate::pg::ffi::spi;

thread_local! {
    /// The work to do in place of explaining, and the hook to put back.
    static PENDING: Cell<Option<(*mut (), pg_sys::ExplainOneQuery_hook_type)>> = const { Cell::new(None) };
}

/// Where HypoPG is loaded, runs `work` from inside an EXPLAIN of nothing.
pub fn as_if_explaining<T>(work: impl FnOnce() -> T) -> T {
    struct Disarm;
    impl Drop for Disarm {
        fn drop(&mut self) {
            disarm();
        }
    }

    // SAFETY: looks a setting up by its name.
    if unsafe { pg_sys::GetConfigOption(c"hypopg.enabled".as_ptr(), true, false) }.is_null() {
        return work();
    }
    let (mut work, mut result) = (Some(work), None);
    {
        let mut once = || result = work.take().map(|work| work());
        let mut once: &mut dyn FnMut() = &mut once;
        // SAFETY: only this thread uses the hook, which is put back before `once` goes.
        let previous = unsafe { (&raw mut pg_sys::ExplainOneQuery_hook).replace(Some(instead)) };
        PENDING.set(Some(((&raw mut once).cast(), previous)));
        let _disarm = Disarm;
        spi::run(c"EXPLAIN SELECT", &[]);
    }
    result.expect("EXPLAIN calls its hook")
}

fn disarm() -> Option<*mut ()> {
    let (work, previous) = PENDING.take()?;
    // SAFETY: only this thread uses the hook.
    unsafe { pg_sys::ExplainOneQuery_hook = previous };
    Some(work)
}

#[pg_guard]
unsafe extern "C-unwind" fn instead(
    _query: *mut pg_sys::Query,
    _options: i32,
    _into: *mut pg_sys::IntoClause,
    _state: *mut pg_sys::ExplainState,
    _text: *const c_char,
    _parameters: pg_sys::ParamListInfo,
    _environment: *mut pg_sys::QueryEnvironment,
) {
    if let Some(work) = disarm() {
        // SAFETY: `as_if_explaining` made the pointer, and is still running.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() };
    }
}
