//! The planner's hooks.

use std::ffi::{c_char, c_void};

use pgrx::pg_sys::{self, panic::pgrx_extern_c_guard};

use super::nesting::{mode, nested};
use super::{chain, installed};
use crate::pg::ffi::contained;
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::plan::path_info;

/// Functions that the planner evaluates run nested statements.
pub unsafe extern "C-unwind" fn plan(
    parse: *mut pg_sys::Query,
    text: *const c_char,
    options: i32,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the arguments are the hook's own, and the result is a finished plan.
    unsafe {
        let planned = nested(|| chain!(planner(parse, text, options, parameters)));
        if let Some(top) = Ref::new(planned).and_then(|planned| follow!(planned, planTree)) {
            (installed().policy.planned)(top.total_cost);
        }
        planned
    }
}

pub unsafe extern "C-unwind" fn upper_paths(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut pg_sys::RelOptInfo,
    output: *mut pg_sys::RelOptInfo,
    extra: *mut c_void,
) {
    if let Some(previous) = installed().upper_paths {
        // SAFETY: the arguments are the hook's own.
        unsafe { previous(root, stage, input, output, extra) };
    }
    if stage == pg_sys::UpperRelationKind::UPPERREL_FINAL
        && (mode().is_some_and(|mode| mode.wants_notes) || (installed().policy.wants_notes)())
        // SAFETY: the planner may pick any of the final relation's paths, so all are whole.
        && let Some((root, output)) = unsafe { Ref::new(root).zip(Ref::new(output)) }
    {
        // SAFETY: this frame holds nothing to drop.
        unsafe { pgrx_extern_c_guard(|| contained(|| path_info::take(root, output))) };
    }
}
