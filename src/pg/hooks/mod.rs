//! The planner, executor and utility hooks, through which every statement reaches the extension.
//!
//! The hooks exempt parallel workers, EXPLAIN and the extension's own SQL. For the rest they ask
//! the [`Callbacks`] in `crate::CALLBACKS`, which lead to `crate::capture` and
//! `crate::admission`. Each hook calls the one installed before it.
//!
//! - [`planner`] saves the path info that a finished plan lacks, and reports each new plan.
//! - [`executor`] checks admission limits at `ExecutorStart`, and records a captured statement
//!   from there to `ExecutorEnd`.
//! - [`admitted`] follows a statement that is over a limit: its queue slot, or its deferred
//!   verdict.
//! - [`utility`] tracks nesting, and passes two commands on to the next two files.
//! - [`drop_database`] lets the background workers leave a database before it is dropped.
//! - [`explain`] implements `EXPLAIN (RESOURCES)`.
//! - [`nesting`] tells top-level statements from nested ones.
//! - [`statement_info`] is what the callbacks are told about a statement.
//! - [`mode`] changes what the hooks do inside EXPLAIN and inside the extension's own functions.
//!
//! # Guarded and unguarded frames
//!
//! pgrx's guard turns PostgreSQL errors into panics and back, so that destructors run, and costs a
//! `sigsetjmp`. Most statements are neither captured nor checked, so they pass through the hooks
//! *unguarded*. An error does a `longjmp` over an unguarded frame, which must therefore hold
//! nothing to drop, and must not panic.

mod admitted;
mod drop_database;
mod executor;
pub mod explain;
mod mode;
mod nesting;
mod planner;
mod statement_info;
mod utility;

use std::sync::OnceLock;

use pgrx::pg_sys;

pub(super) use mode::{capturing, probing};
pub use mode::{in_own_function, unlimited};
pub use statement_info::{PLAN_SLOTS, StatementInfo, plan_slot};

use super::ffi::compat;
use super::instrument::{Capture, StartedQuery};
use super::plan::DescribedPlan;
use super::watch::Runaway;
use crate::error::{DropReason, Failure};
use explain::Annotator;

/// What admission control says of a statement that it does not reject.
#[derive(Clone, Copy)]
pub enum Verdict {
    /// As much of the statement as was checked is within the limits.
    Within,
    /// The whole statement is over a limit, but its caller may ask for only a part of it.
    Deferred,
    /// It runs without further checks, because it has been warned of or has no estimate.
    Proceed,
    /// It has to wait for one of this many slots.
    Queue { slots: u32, estimate: resource_model::Usage },
}

/// The functions that the hooks call in the rest of the extension.
///
/// The first four run unguarded, so they must neither raise an error nor panic.
pub struct Callbacks {
    /// Is called for each plan that the planner makes.
    pub on_planned: fn(planner_cost: f64),
    /// Returns true only if this process has run the plan before, and the next two would return false.
    pub is_routine: fn(&StatementInfo) -> bool,
    /// Makes the cheap first test of whether to capture a statement.
    pub may_capture: fn(&StatementInfo) -> bool,
    /// Returns whether the statement has to be estimated and checked against the limits.
    pub must_check: fn(&StatementInfo) -> bool,

    /// Decides whether to capture a statement that passed `may_capture`.
    pub confirm_capture: fn(&StatementInfo) -> bool,
    /// Receives the sample of a captured statement, or the reason why there is none.
    pub on_captured: fn(Result<Capture, DropReason>),
    /// Checks a statement for which `must_check` returned true. It may raise an error.
    pub admit: fn(&StatementInfo, &StartedQuery) -> Verdict,
    /// Checks a deferred statement for its first rows, or with `None` for all. It may raise an
    /// error.
    pub admit_rows: fn(&StartedQuery, rows: Option<u64>) -> Verdict,
    /// Adds estimates to the output of `EXPLAIN (RESOURCES)`.
    pub annotate: Annotator,
    /// Probes a plan for `EXPLAIN (RESOURCES, PROBE)`.
    pub probe: fn(&StartedQuery, &mut DescribedPlan),
    /// Returns whether the JIT compiler would take too much of what `cancel_cpu_ms` allows.
    pub is_jit_too_costly: fn(&StartedQuery) -> bool,
    /// Words the error of a statement that has run past a limit, and learns from it.
    pub on_runaway: fn(&Runaway) -> Failure,
    /// Is called once DROP DATABASE has passed its permission check and locked the database.
    pub on_dropping_database: fn(database: u32),
}

/// The function that each hook passes control to: the previous hook, or else
/// the server's `standard_*` function. Only `prev_upper_paths` can be `None`.
struct Installed {
    prev_planner: pg_sys::planner_hook_type,
    prev_upper_paths: pg_sys::create_upper_paths_hook_type,
    prev_start: pg_sys::ExecutorStart_hook_type,
    prev_run: pg_sys::ExecutorRun_hook_type,
    prev_finish: pg_sys::ExecutorFinish_hook_type,
    prev_end: pg_sys::ExecutorEnd_hook_type,
    prev_utility: pg_sys::ProcessUtility_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

fn installed() -> &'static Installed {
    // SAFETY: only hooks call this, and no statement runs before `install` has set `INSTALLED`.
    unsafe { INSTALLED.get().unwrap_unchecked() }
}

/// Installs the hooks. It is called once, from `_PG_init`.
pub fn install() {
    use compat::unguarded as server;
    macro_rules! hook {
        ($variable:ident = $ours:expr, $standard:expr) => {
            // SAFETY: the library is loading, so nothing else touches the variable.
            unsafe { (&raw mut pg_sys::$variable).replace(Some($ours)) }.or($standard)
        };
    }
    INSTALLED.get_or_init(|| Installed {
        prev_planner: hook!(planner_hook = planner::plan, Some(server::standard_planner)),
        prev_upper_paths: hook!(create_upper_paths_hook = planner::upper_paths, None),
        prev_start: hook!(
            ExecutorStart_hook = executor::start,
            Some(server::standard_ExecutorStart)
        ),
        prev_run: hook!(
            ExecutorRun_hook = compat::executor_run_hook::<executor::ExecutorRun>,
            Some(compat::standard_ExecutorRun)
        ),
        prev_finish: hook!(
            ExecutorFinish_hook = executor::finish,
            Some(server::standard_ExecutorFinish)
        ),
        prev_end: hook!(ExecutorEnd_hook = executor::end, Some(server::standard_ExecutorEnd)),
        prev_utility: hook!(
            ProcessUtility_hook = utility::process,
            Some(server::standard_ProcessUtility)
        ),
    });

    nesting::watch_subtransactions();
    // SAFETY: this only marks cached plans as invalid. Those that were made before the library was
    // loaded lack their path info.
    unsafe { pg_sys::ResetPlanCache() };

    // An application's error crosses a guarded hook as a panic. pgrx would record a backtrace for
    // every crossing whenever RUST_BACKTRACE is set, and never use it.
    let pgrx_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.payload().is::<pg_sys::panic::CaughtError>() {
            pgrx_hook(panic);
        }
    }));
}

/// Calls one of the functions in [`Installed`] that cannot be `None`, unguarded.
macro_rules! chain {
    ($previous:ident($($argument:expr),*)) => {
        super::installed().$previous.unwrap_unchecked()($($argument),*)
    };
}
use chain;
