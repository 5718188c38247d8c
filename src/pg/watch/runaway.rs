//! Raises the error of a statement that has run past a limit.

use std::ffi::c_char;

use pgrx::pg_sys::{self, QueryDesc};
use resource_model::Usage;
use resource_model::sample::RunningPlan;

use super::{description, limit};
use crate::error::Failure;
use crate::pg::ffi::catch_panic;
use crate::pg::instrument::StartedQuery;
use crate::pg::instrument::query::is_run_by_function;
use crate::pg::ipc::activity::Published;
use crate::pg::plan::{DescribedPlan, Naming};

/// A statement that is being cancelled.
pub struct Runaway {
    pub limits: Usage,
    /// Its CPU time is zero if there is no limit on that.
    pub used: Usage,
    /// A utility command has no plan.
    pub plan: Option<(DescribedPlan, RunningPlan)>,
    /// It is `None` if the limits were set inside the statement that is published.
    pub published: Option<Published>,
}

/// Takes the error that is being raised off the server's stack, and returns its context.
///
/// # Safety
/// An error has been caught, and the current memory context is not `ErrorContext`.
pub unsafe fn take_error() -> *const c_char {
    // SAFETY: the copy goes to the current context, which lasts until the transaction aborts.
    unsafe {
        let context = (*pg_sys::CopyErrorData()).context;
        pg_sys::FlushErrorState();
        context
    }
}

/// Raises the error that `explain` words, with the `context` of the cancel if that is not null.
///
/// The plan is read before the transaction aborts. That is sound after a cancel, and after no other
/// error, because the server raises one only where it holds no lightweight lock.
///
/// # Safety
/// `query` is null or started, and none of its nodes is running. The caller is guarded.
pub unsafe fn raise(
    query: *mut QueryDesc,
    published: Option<Published>,
    context: *const c_char,
    explain: fn(&Runaway) -> Failure,
) -> ! {
    let (limits, used) = limit::last_checked();
    let read = || {
        // SAFETY: the query is started.
        let query = (!query.is_null()).then(|| unsafe { StartedQuery::new(query) })?;
        if published.is_some() && !is_run_by_function(query.view()) {
            // SAFETY: the cancel may have come inside a SECURITY DEFINER function, which this leaves
            // as the abort is about to.
            unsafe { pg_sys::SetUserIdAndSecContext(pg_sys::GetOuterUserId(), 0) };
        }
        Some((query.describe(Naming::Relations)?, description::outline(&query)))
    };
    let bare = || Runaway { limits, used, plan: None, published: None };
    let failure = catch_panic(|| {
        let plan = read();
        explain(&Runaway { plan, published: published.clone(), ..bare() })
    });
    // SAFETY: the context is null or a C string.
    unsafe { failure.unwrap_or_else(|| explain(&bare())).raise_with_context(context) }
}
