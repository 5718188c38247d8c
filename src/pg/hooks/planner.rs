//! The planner hooks, which save path info for later estimates and report each new plan.

use std::ffi::{c_char, c_void};

use pgrx::pg_sys::{self, panic::pgrx_extern_c_guard};

use super::nesting::nested;
use super::{chain, installed};
use crate::CALLBACKS;
use crate::pg::ffi::catch_panic;
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::plan::path_info;
use crate::pg::watch::{Work, watched};
use crate::settings;

/// Implements `planner_hook`. Statements in the functions that the planner evaluates are nested.
pub unsafe extern "C-unwind" fn plan(
    parse: *mut pg_sys::Query,
    text: *const c_char,
    options: i32,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the hook's own arguments are passed on, and the result is a finished plan. This
    // frame holds nothing to drop.
    unsafe {
        let mut planned = std::ptr::null_mut();
        let mut plan = || planned = chain!(prev_planner(parse, text, options, parameters));
        // The planner evaluates functions, which may run away as any other does.
        nested(|| if settings::has_cancel_limits() { watched(Work::Other, plan) } else { plan() });
        if let Some(top) = Ref::new(planned).and_then(|planned| follow!(planned, planTree)) {
            (CALLBACKS.on_planned)(top.total_cost);
        }
        planned
    }
}

/// Implements `create_upper_paths_hook`. At the final stage of a query level, it saves the path
/// info of the paths from which the planner will choose. It does so whatever the settings are,
/// because a cached plan can outlive them.
pub unsafe extern "C-unwind" fn upper_paths(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut pg_sys::RelOptInfo,
    output: *mut pg_sys::RelOptInfo,
    extra: *mut c_void,
) {
    if let Some(previous) = installed().prev_upper_paths {
        // SAFETY: the hook's own arguments are passed on, and this frame holds nothing to drop.
        unsafe { previous(root, stage, input, output, extra) };
    }
    if stage == pg_sys::UpperRelationKind::UPPERREL_FINAL
        // SAFETY: the planner may pick any of the final relation's paths, so all are complete.
        && let Some((root, output)) = unsafe { Ref::new(root).zip(Ref::new(output)) }
    {
        // SAFETY: this frame holds nothing to drop.
        unsafe { pgrx_extern_c_guard(|| catch_panic(|| path_info::save(root, output))) };
    }
}
