//! The executor hooks, where a statement is admitted and, if it is captured, recorded.
//!
//! Each hook has an unguarded fast path for statements that need neither.

use pgrx::pg_sys::{
    self, CommandDest, QueryDesc, ffi::pg_guard_ffi_boundary, panic::pgrx_extern_c_guard,
};

use super::nesting::{NestingLevel, nested};
use super::{StatementInfo, admitted, chain, explain, installed, mode};
use crate::CALLBACKS;
use crate::pg::ffi::clock;
use crate::pg::ffi::compat::{Run, RunHook};
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::instrument::meter::{self, Phase};
use crate::pg::instrument::query::sends_to;
use crate::pg::instrument::recording::{self, Recipient};
use crate::pg::instrument::{StartedQuery, diverged};
use crate::pg::plan::Naming;
use crate::pg::probe::guard;
use crate::pg::watch::{Work, watched};

/// What the `ExecutorStart` hook has to do for a statement, besides starting it.
#[derive(Clone, Copy, Default)]
struct StartActions {
    /// This process is a parallel worker, and its leader is recording the statement.
    records_for_leader: bool,
    /// A function such as `measure` wants the statement's sample.
    requested_by: Option<Recipient>,
    /// The statement passed the first test for passive capture.
    may_capture: bool,
    /// The statement has to be checked against the admission limits.
    must_check: bool,
    /// The statement is the subject of an `EXPLAIN (RESOURCES)`.
    is_explained: bool,
}

impl StartActions {
    /// Returns the actions for a parallel worker's plan, or for a statement under a hook mode.
    /// Neither is captured passively.
    fn for_worker_or_mode(query: Ref<QueryDesc>, flags: i32, info: &StatementInfo) -> Self {
        let (mode, level) = (mode::current().unwrap_or_default(), NestingLevel::current());
        if is_worker_plan(query) {
            return Self {
                records_for_leader: meter::is_metered_worker(query.instrument_options),
                ..Self::default()
            };
        }
        Self {
            requested_by: mode
                .capture_request
                .filter(|(requested_level, _)| will_run(query, flags) && *requested_level == level)
                .map(|(_, recipient)| recipient),
            must_check: will_run(query, flags) && !mode.unlimited && (CALLBACKS.must_check)(info),
            is_explained: mode.explained_level == Some(level),
            ..Self::default()
        }
    }
}

/// Returns whether any of the plan will run. EXPLAIN ANALYZE runs a data-modifying CTE even under
/// WITH NO DATA.
fn will_run(query: Ref<QueryDesc>, flags: i32) -> bool {
    let has = |flag: u32| flags as u32 & flag != 0;
    let modifies =
        || follow!(query, plannedstmt).is_some_and(|statement| statement.hasModifyingCTE);
    !has(pg_sys::EXEC_FLAG_EXPLAIN_ONLY) && (!has(pg_sys::EXEC_FLAG_WITH_NO_DATA) || modifies())
}

/// Returns whether this is the server's own query that validates a foreign key for ALTER TABLE.
/// Like the scan that validates a CHECK constraint, it belongs to a command that limits do not
/// apply to.
///
/// Only the server's foreign key queries ask SPI to skip triggers, and those that check a single
/// row have parameters.
fn validates_foreign_key(query: Ref<QueryDesc>, flags: i32) -> bool {
    flags as u32 & pg_sys::EXEC_FLAG_SKIP_TRIGGERS != 0
        && query.params.is_null()
        && sends_to(query, &[CommandDest::DestSPI])
}

/// Returns whether this is the part of a plan that a parallel worker runs for its leader.
fn is_worker_plan(query: Ref<QueryDesc>) -> bool {
    sends_to(query, &[CommandDest::DestTupleQueue])
}

/// Implements `ExecutorStart_hook`.
pub unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: i32) {
    // SAFETY: the server passes a valid `QueryDesc` that has not been started, and this frame
    // holds nothing to drop.
    unsafe {
        let info = StatementInfo::of(Ref::new(query).unwrap_unchecked());
        if mode::is_set() || info.optimizes || !(CALLBACKS.is_routine)(&info) {
            return start_with_decisions(query, flags);
        }
        nested(|| chain!(prev_start(query, flags)));
    }
}

/// Starts a statement that may have to be captured or checked.
///
/// # Safety
/// `query` is valid and has not been started, and no calling frame holds anything to drop.
#[inline(never)]
unsafe fn start_with_decisions(query: *mut QueryDesc, flags: i32) {
    // SAFETY: `query` is valid and has not been started, and this frame holds nothing to drop.
    unsafe {
        let view = Ref::new(query).unwrap_unchecked();
        let info = StatementInfo::of(view);
        if mode::is_set() || is_worker_plan(view) {
            return start_for_worker_or_mode(query, flags, &info);
        }
        if will_run(view, flags) {
            let (may_capture, must_check) =
                ((CALLBACKS.may_capture)(&info), (CALLBACKS.must_check)(&info));
            if may_capture || must_check || info.optimizes {
                let actions = StartActions { may_capture, must_check, ..StartActions::default() };
                return start_guarded(actions, query, flags, &info);
            }
        }
        nested(|| chain!(prev_start(query, flags)));
    }
}

/// Starts a parallel worker's plan, or a statement under a hook mode.
///
/// # Safety
/// `query` is valid and has not been started, and no calling frame holds anything to drop.
#[cold]
unsafe fn start_for_worker_or_mode(query: *mut QueryDesc, flags: i32, info: &StatementInfo) {
    // SAFETY: `query` is valid and has not been started, and `actions` needs no drop.
    unsafe {
        let view = Ref::new(query).unwrap_unchecked();
        let actions = StartActions::for_worker_or_mode(view, flags, info);
        start_guarded(actions, query, flags, info)
    }
}

/// Starts the statement under a guard, and carries out `actions`.
///
/// # Safety
/// `query` is valid and has not been started, and no calling frame holds anything to drop.
#[inline(never)]
unsafe fn start_guarded(
    actions: StartActions,
    query: *mut QueryDesc,
    flags: i32,
    info: &StatementInfo,
) {
    let work = || {
        // SAFETY: `query` is valid, and the view is not kept.
        if let Some(statement) = unsafe { Ref::new((*query).plannedstmt) } {
            guard::check_nested_plan(statement);
        }
        let passive = Recipient { deliver: CALLBACKS.on_captured, naming: Naming::None };
        let recipient = actions.requested_by.or_else(|| {
            (actions.may_capture && (CALLBACKS.confirm_capture)(info)).then_some(passive)
        });
        let records = actions.records_for_leader || recipient.is_some();
        let cpu_ns = || if records { clock::cpu_ns() } else { 0 };
        if records {
            // SAFETY: `query` is valid, and a hook may add instrumentation options before the
            // start.
            unsafe { (*query).instrument_options |= meter::COUNT_ROWS };
        }
        let before = cpu_ns();
        // SAFETY: these are the hook's own arguments, and the closure holds nothing to drop.
        nested(|| unsafe { pg_guard_ffi_boundary(|| chain!(prev_start(query, flags))) });
        let startup_cpu_ns = cpu_ns() - before;
        // SAFETY: the query was started just above, and cannot end before this hook returns.
        let mut query = unsafe { StartedQuery::new(query) };
        let runs_here = will_run(query.view(), flags) && !is_worker_plan(query.view());
        if info.optimizes && runs_here && (CALLBACKS.is_jit_too_costly)(&query) {
            query.compile_cheaply();
        }

        // An estimate reveals something about the data, so it follows the permission checks that
        // the start makes.
        if actions.must_check && !validates_foreign_key(query.view(), flags) {
            admitted::begin(&query, (CALLBACKS.admit)(info, &query));
        }
        if actions.is_explained {
            explain::collect_plan(&query);
        }
        if records {
            // SAFETY: a query is started once, and no node runs before this hook returns.
            unsafe { recording::begin(&query, startup_cpu_ns, recipient) };
        }
    };
    // SAFETY: no frame between the server's and this one holds anything to drop.
    unsafe { pgrx_extern_c_guard(work) }
}

/// Implements `ExecutorRun_hook`, whose arguments differ between major versions.
pub struct ExecutorRun;

impl RunHook for ExecutorRun {
    #[inline(always)]
    unsafe fn run(run: Run) {
        // SAFETY: the server runs only a started query, and does not end it during the run.
        // `prev_run` is never `None`, and this frame holds nothing to drop.
        unsafe {
            let call = move || run.call(installed().prev_run.unwrap_unchecked());
            let work = Work::Run(run.query, run.count);
            if !recording::any_is_active() && !admitted::any_is_followed() {
                return nested(
                    #[inline(always)]
                    || watched(work, call),
                );
            }
            guarded(move || {
                let mut query = StartedQuery::new(run.query);
                admitted::before_run(&query, run.count);
                recording::meter_phase(&mut query, Phase::Run, run.count > 0, || {
                    nested(|| pg_guard_ffi_boundary(|| watched(work, call)))
                });
                recording::after_run(&query, run.direction, run.count);
                admitted::after_run(&query, run.direction, run.count);
            });
        }
    }
}

/// Implements `ExecutorFinish_hook`.
pub unsafe extern "C-unwind" fn finish(query: *mut QueryDesc) {
    // SAFETY: the server finishes only a started query, and ends it only after this hook returns.
    // This frame holds nothing to drop.
    unsafe {
        // The server skips triggers for a query that only reads, which then has nothing to finish.
        let may_write =
            (*(*query).estate).es_top_eflags as u32 & pg_sys::EXEC_FLAG_SKIP_TRIGGERS == 0;
        let is_recorded = recording::any_is_active() || diverged::has_diverged(query);
        if may_write || is_recorded {
            return finish_with_work(query, may_write, is_recorded);
        }
        chain!(prev_finish(query));
    }
}

/// Finishes a query that may have triggers to fire, or that is recorded.
///
/// # Safety
/// `query` is started, and no calling frame holds anything to drop.
#[inline(never)]
unsafe fn finish_with_work(query: *mut QueryDesc, may_write: bool, is_recorded: bool) {
    // SAFETY: the query ends only after the hook returns, and this frame holds nothing to drop.
    unsafe {
        let call = move || chain!(prev_finish(query));
        let is_watched = may_write && (*query).already_executed;
        let previous = move || if is_watched { watched(Work::Finish(query), call) } else { call() };
        if !is_recorded {
            return nested(previous);
        }
        guarded(move || {
            let mut started = StartedQuery::new(query);
            recording::meter_phase(&mut started, Phase::Finish, false, || {
                nested(|| pg_guard_ffi_boundary(previous))
            });
            if diverged::has_diverged(query) {
                diverged::report_nothing(&started);
            }
        });
    }
}

/// Implements `ExecutorEnd_hook`.
pub unsafe extern "C-unwind" fn end(query: *mut QueryDesc) {
    // SAFETY: the query is started, and its executor state is freed only by the last call here.
    // This frame holds nothing to drop.
    unsafe {
        if recording::any_is_active() || admitted::any_is_followed() {
            guarded(move || {
                let query = StartedQuery::new(query);
                recording::end(&query);
                admitted::end(&query);
            });
        }
        chain!(prev_end(query));
    }
}

/// Runs `work` under pgrx's guard. It is never inlined, so that the fast path sets up nothing.
///
/// # Safety
/// No calling frame holds anything to drop.
#[cold]
#[inline(never)]
unsafe fn guarded(work: impl FnOnce()) {
    // SAFETY: the guard raises errors by `longjmp`, over frames that hold nothing to drop.
    unsafe { pgrx_extern_c_guard(work) }
}
