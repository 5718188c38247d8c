//! The planner, executor and utility hooks. Each calls the hook that was there before it.
//!
//! Most statements are of no interest to us, and pass through *unguarded*: a guard costs a
//! `sigsetjmp`, and turns the application's errors into panics and back. An error jumps straight
//! over an unguarded frame, which must therefore hold nothing to drop, and must not panic.

mod executor;
pub mod explain;
mod nesting;
mod planner;
mod started;
mod utility;

use std::sync::OnceLock;

use pgrx::pg_sys;

pub(super) use nesting::capturing;
pub use nesting::in_own_function;
pub use nesting::unlimited;
pub use started::Started;

use super::ffi::compat;
use super::instrument::Capture;
use crate::error::Loss;
use explain::Annotator;

/// What is known about a statement before it starts.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub nested: bool,
    pub planner_cost: f64,
    /// Tells a cached plan from every other that exists at the same time.
    pub plan_address: usize,
}

/// What the rest of the extension does at each hook.
pub struct Policy {
    /// These four run unguarded: they call nothing that can raise an error or panic.
    pub wants_notes: fn() -> bool,
    pub planned: fn(planner_cost: f64),
    pub may_capture: fn(&Candidate) -> bool,
    pub must_check: fn(&Candidate) -> bool,

    /// Asked only if `may_capture` has said yes.
    pub captures: fn(&Candidate) -> bool,
    pub recipient: fn(Result<Capture, Loss>),
    /// Asked only if `must_check` has said yes. It may wait, or raise an error.
    pub admit: fn(&Candidate, Started),
    pub annotate: Annotator,
    /// Called ahead of a command that needs this database to have no other connection.
    pub vacate: fn(database: u32),
}

/// The policy, and for each hook the one before ours or else the server's own function.
struct Installed {
    policy: Policy,
    planner: pg_sys::planner_hook_type,
    upper_paths: pg_sys::create_upper_paths_hook_type,
    start: pg_sys::ExecutorStart_hook_type,
    run: pg_sys::ExecutorRun_hook_type,
    finish: pg_sys::ExecutorFinish_hook_type,
    end: pg_sys::ExecutorEnd_hook_type,
    utility: pg_sys::ProcessUtility_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

fn installed() -> &'static Installed {
    // SAFETY: a hook can only run once `install` has returned.
    unsafe { INSTALLED.get().unwrap_unchecked() }
}

pub fn install(policy: Policy) {
    use compat::unguarded as server;
    macro_rules! hook {
        ($variable:ident = $ours:expr, $standard:expr) => {
            // SAFETY: the library is loading, so nothing else touches the variable.
            unsafe { (&raw mut pg_sys::$variable).replace(Some($ours)) }.or($standard)
        };
    }
    INSTALLED.get_or_init(|| Installed {
        policy,
        planner: hook!(planner_hook = planner::plan, Some(server::standard_planner)),
        upper_paths: hook!(create_upper_paths_hook = planner::upper_paths, None),
        start: hook!(ExecutorStart_hook = executor::start, Some(server::standard_ExecutorStart)),
        run: hook!(
            ExecutorRun_hook = compat::executor_run_hook::<executor::Running>,
            Some(compat::standard_ExecutorRun)
        ),
        finish: hook!(
            ExecutorFinish_hook = executor::finish,
            Some(server::standard_ExecutorFinish)
        ),
        end: hook!(ExecutorEnd_hook = executor::end, Some(server::standard_ExecutorEnd)),
        utility: hook!(
            ProcessUtility_hook = utility::process,
            Some(server::standard_ProcessUtility)
        ),
    });

    // An application's error crosses a guarded hook as a panic. pgrx would record a backtrace for
    // every crossing whenever RUST_BACKTRACE is set, and never use it.
    let record = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.payload().is::<pg_sys::panic::CaughtError>() {
            record(panic);
        }
    }));
}

/// Calls what came before one of our hooks, unguarded.
macro_rules! chain {
    ($previous:ident($($argument:expr),*)) => {
        super::installed().$previous.unwrap_unchecked()($($argument),*)
    };
}
use chain;
