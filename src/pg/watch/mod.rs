//! Watches every statement from a timer: publishes a long one, and cancels one that runs past a limit.
//!
//! The hooks run a statement through [`watched`]. A short one pays for a `sigsetjmp` and a few stores.
//!
//! - [`process`] has the role of this process and its usage, and [`timer`] its timers.
//! - [`statement`] marks the outermost statement as followed, and each [`tick`] writes its entry in `ipc::activity`.
//! - [`nodes`] counts and profiles the calls of its plan's nodes, and [`position`] reads how far they
//!   are. [`profile`] adds both to shared memory, and [`description`] adds the plan itself.
//! - [`limit`] compares the usage with the limits, and [`runaway`] raises the error.
//! - [`cell`] holds the variables that the statement shares with its ticks.

mod cell;
mod description;
mod limit;
mod nodes;
mod position;
mod process;
mod profile;
mod runaway;
mod statement;
mod tick;
mod timer;

use std::ptr::{null, null_mut};

use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys::{self, QueryDesc, panic::pgrx_extern_c_guard};

pub(super) use nodes::is_trampoline;
pub use runaway::Runaway;
pub(super) use statement::while_queued;
pub(super) use tick::{on_subtransaction_abort, waited_ns};

use super::ffi::compat::unguarded;
use super::ffi::timeout;
use super::ipc::activity;
use crate::settings;
use process::Role;

/// What a hook is about to run.
#[derive(Clone, Copy)]
pub(super) enum Work {
    /// `ExecutorRun`, for this many rows or with zero for all.
    Run(*mut QueryDesc, u64),
    /// The `ExecutorFinish` of a query that has just run, and that writes.
    Finish(*mut QueryDesc),
    /// A utility command, or planning.
    Other,
}

/// What one call of [`watched`] has begun, and has to end.
#[derive(Clone, Copy)]
struct Scope {
    work: Work,
    follows: bool,
    limits: bool,
}

/// Calls `run`, which does `work`.
///
/// # Safety
/// The query of `work` is started. An error leaves by `longjmp`, so no frame up to the nearest guard
/// holds anything to drop.
#[inline(always)]
pub(super) unsafe fn watched(work: Work, run: impl FnOnce()) {
    // SAFETY: the caller's conditions hold for each of these.
    unsafe {
        // Most statements are a client's own, and have no limits.
        if process::role() == Role::Leader
            && !statement::is_following()
            && !settings::has_cancel_limits()
            && is_shown()
        {
            limit::skip();
            Scope::follow(work, tick::PUBLISH_AFTER_MS);
            Scope { work, follows: true, limits: false }.run(run);
        } else {
            watched_otherwise(work, run);
        }
    }
}

/// # Safety
/// As for [`watched`].
#[inline(never)]
unsafe fn watched_otherwise(work: Work, run: impl FnOnce()) {
    // SAFETY: a hook may call any function, and the caller's conditions hold.
    unsafe {
        match Scope::begin(work) {
            Some(scope) => scope.run(run),
            None => {
                nodes::describe_if_wanted();
                run();
            }
        }
    }
}

/// Returns whether a long statement would be shown in `activity`.
#[inline(always)]
fn is_shown() -> bool {
    // SAFETY: only the backend's one thread writes the setting.
    let is_tracked = unsafe { pg_sys::pgstat_track_activities };
    is_tracked && activity::is_available()
}

impl Scope {
    /// Returns `None` if an outer call covers the work, or if it is not to be watched.
    ///
    /// # Safety
    /// As for [`watched`], and the scope is ended before its query is.
    #[inline(always)]
    unsafe fn begin(work: Work) -> Option<Self> {
        if limit::is_limited() {
            return None;
        }
        let limits = settings::cancel_limits();
        if limits.is_none() {
            limit::skip();
        }
        let follows = !statement::is_following();
        if limits.is_none() && !(follows && is_shown()) {
            return None;
        }
        if process::role() != Role::Leader {
            // SAFETY: the caller's conditions hold.
            return unsafe { Self::begin_otherwise(work) };
        }
        let (query, _) = work.query();
        let mut period_ms = tick::PUBLISH_AFTER_MS;
        if let Some(limits) = limits {
            // SAFETY: the query is null or started.
            let estate = unsafe { query.as_ref() }.map_or(null_mut(), |query| query.estate);
            period_ms =
                period_ms.min(limit::begin(limits, estate, matches!(work, Work::Finish(_))));
        }
        if follows {
            // SAFETY: nothing is followed, and the caller ends the scope in time.
            unsafe { Self::follow(work, period_ms) };
        } else if !timer::ticks_within(period_ms) {
            timer::set(timer::Due::after(period_ms));
        }
        Some(Self { work, follows, limits: limits.is_some() })
    }

    /// # Safety
    /// As for [`Self::begin`], and no statement is followed.
    #[inline(always)]
    unsafe fn follow(work: Work, period_ms: i32) {
        match (work, work.query()) {
            (Work::Finish(_), _) => statement::resume(period_ms),
            // SAFETY: the caller's conditions are those of `begin`.
            (_, (query, rows)) => unsafe { statement::begin(query, rows, period_ms) },
        }
    }

    /// Calls `run` as `PG_TRY` would, and ends the scope however that ends.
    ///
    /// # Safety
    /// As for [`watched`].
    #[inline(always)]
    unsafe fn run(self, run: impl FnOnce()) {
        // SAFETY: the buffer lasts as long as the exception stack points to it.
        unsafe {
            let outer = (
                pg_sys::PG_exception_stack,
                pg_sys::error_context_stack,
                pg_sys::CurrentMemoryContext,
            );
            let has_failed = cee_scape::call_with_sigsetjmp(false, |buffer| {
                pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
                run();
                0
            }) != 0;
            pg_sys::PG_exception_stack = outer.0;
            if has_failed {
                pg_sys::error_context_stack = outer.1;
                self.fail(outer.2);
            }
            self.end();
        }
    }

    /// Begins the first scope of a process, or that of a worker's plan.
    ///
    /// # Safety
    /// As for [`Self::begin`].
    #[cold]
    unsafe fn begin_otherwise(work: Work) -> Option<Self> {
        if process::role() == Role::Undecided {
            process::initialise();
        }
        // SAFETY: the caller's conditions hold, and a started query has a receiver.
        unsafe {
            match (process::role(), work) {
                (Role::Leader, _) => Self::begin(work),
                (Role::Worker, Work::Run(query, rows))
                    if !statement::is_following()
                        && (*(*query).dest).mydest == pg_sys::CommandDest::DestTupleQueue =>
                {
                    statement::begin(query, rows, limit::period_for_worker());
                    Some(Self { work, follows: true, limits: false })
                }
                _ => None,
            }
        }
    }

    /// Ends the scope after its work has returned, and raises the error of an exceeded limit.
    ///
    /// # Safety
    /// No calling frame holds anything to drop.
    #[inline(always)]
    unsafe fn end(self) {
        // SAFETY: the query is live, and none of its nodes is running.
        unsafe {
            if self.follows {
                statement::stop();
            }
            if self.limits {
                // A utility command may have committed its work by now.
                limit::end(!matches!(self.work, Work::Other));
                if limit::is_exceeded() || self.work.may_run_again() {
                    return self.end_limited();
                }
            }
            if self.follows {
                statement::end();
            }
        }
    }

    /// # Safety
    /// As for [`Self::end`].
    #[cold]
    unsafe fn end_limited(self) {
        // SAFETY: the query is live, and none of its nodes is running.
        unsafe {
            if limit::is_exceeded() {
                self.cancel(false);
            }
            if self.follows {
                statement::end();
            }
            pgrx_extern_c_guard(|| limit::carry_over(self.work.query().0));
            if limit::is_exceeded() {
                Self { follows: false, ..self }.cancel(false);
            }
        }
    }

    /// Ends the scope after an error, and raises that again or ours in its place.
    ///
    /// # Safety
    /// The error has just been caught. `context` was current when the scope began.
    #[cold]
    unsafe fn fail(self, context: pg_sys::MemoryContext) -> ! {
        // SAFETY: nothing is freed before the transaction aborts, and no node runs any more.
        unsafe {
            if self.follows {
                statement::stop();
            }
            if self.limits {
                limit::end(false);
                if limit::is_exceeded() && unguarded::geterrcode() == ERRCODE_QUERY_CANCELED as i32
                {
                    // A procedure that commits may have freed the context that was current.
                    pg_sys::CurrentMemoryContext = if matches!(self.work, Work::Other) {
                        pg_sys::MessageContext
                    } else {
                        context
                    };
                    self.cancel(true);
                }
                if limit::is_exceeded() {
                    limit::clear();
                    timeout::withdraw_cancel();
                }
            }
            if self.follows {
                statement::end();
            }
            unguarded::pg_re_throw()
        }
    }

    /// Ends a stopped scope, and raises the error of its exceeded limit.
    ///
    /// # Safety
    /// As for [`Self::end`]. With `replaces_error`, a cancel has just been caught.
    unsafe fn cancel(self, replaces_error: bool) -> ! {
        limit::settle();
        timeout::withdraw_cancel();
        // SAFETY: the query is live, and none of its nodes is running.
        unsafe {
            pgrx_extern_c_guard(|| {
                let published = self.follows.then(tick::last_state);
                if self.follows {
                    statement::end();
                }
                let context = if replaces_error { runaway::take_error() } else { null() };
                runaway::raise(self.work.query().0, published, context, crate::CALLBACKS.on_runaway)
            })
        }
    }
}

impl Work {
    /// Returns the query, which is null if there is none, and the rows that are asked of it.
    #[inline(always)]
    fn query(self) -> (*mut QueryDesc, u64) {
        match self {
            Self::Run(query, rows) => (query, rows),
            Self::Finish(query) => (query, 0),
            Self::Other => (null_mut(), 0),
        }
    }

    /// Returns whether this was a fetch from a cursor or a portal that can be fetched from again.
    ///
    /// # Safety
    /// The query is started.
    #[inline(always)]
    unsafe fn may_run_again(self) -> bool {
        let rewinds = (pg_sys::EXEC_FLAG_REWIND | pg_sys::EXEC_FLAG_BACKWARD) as i32;
        // SAFETY: a started query has an executor state.
        matches!(self, Self::Run(query, rows) if rows > 0 || unsafe { (*(*query).estate).es_top_eflags } & rewinds != 0)
    }
}
