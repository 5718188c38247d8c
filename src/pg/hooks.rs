//! The planner, executor and utility hooks. Each calls the hook that was there before it.

use std::cell::Cell;
use std::ffi::{c_char, c_void};
use std::sync::OnceLock;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, NodeTag, QueryDesc, ffi::pg_guard_ffi_boundary};

use super::compat::{self, Run};
use super::meter::{self, Phase};
use super::node::{Ref, follow};
use super::recording::{self, Recipient};
use super::{clock, notes};

/// What a capture policy knows about a statement before it starts.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub nested: bool,
    pub planner_cost: f64,
}

/// Decides what is captured passively.
pub struct Policy {
    pub is_capturing: fn() -> bool,
    pub wants: fn(Candidate) -> bool,
    pub recipient: Recipient,
    /// Called ahead of a command that needs a database to have no other connection.
    pub before_database_command: fn(),
}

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
    INSTALLED.get().expect("a hook runs only once it is installed")
}

/// Where the backend is in its stack of statements.
#[derive(Clone, Copy)]
struct Position {
    depth: u32,
    /// Inside EXPLAIN, whose timers distort what they measure, or inside our own bookkeeping.
    hidden: bool,
    /// Inside one of our functions that plans a user's statement.
    wants_notes: bool,
    /// Statements that start at this depth are captured for this recipient, whatever the policy.
    request: Option<(u32, Recipient)>,
}

thread_local! {
    static POSITION: Cell<Position> =
        const { Cell::new(Position { depth: 0, hidden: false, wants_notes: false, request: None }) };
}

/// Runs `work` at a changed position, which is restored after an error too.
fn at_position<T>(change: impl FnOnce(&mut Position), work: impl FnOnce() -> T) -> T {
    struct Restore(Position);
    impl Drop for Restore {
        fn drop(&mut self) {
            POSITION.set(self.0);
        }
    }
    let restore = Restore(POSITION.get());
    let mut position = restore.0;
    change(&mut position);
    POSITION.set(position);
    work()
}

fn nested<T>(work: impl FnOnce() -> T) -> T {
    at_position(|position| position.depth += 1, work)
}

/// Runs one of our own SQL functions. Neither what it runs nor the statement that called it is a
/// sample of the workload.
pub(super) fn in_own_function<T>(work: impl FnOnce() -> T) -> T {
    recording::spoil_running();
    at_position(
        |position| (position.hidden, position.wants_notes, position.request) = (true, true, None),
        work,
    )
}

/// Captures the statements that `work` starts, but not those that they start in turn.
pub(super) fn capturing<T>(recipient: Recipient, work: impl FnOnce() -> T) -> T {
    at_position(|position| position.request = Some((position.depth, recipient)), work)
}

pub fn install(policy: Policy) {
    // SAFETY: called while the library loads, when nothing else touches the hook variables.
    INSTALLED.get_or_init(|| unsafe {
        Installed {
            policy,
            planner: (&raw mut pg_sys::planner_hook).replace(Some(planner)),
            upper_paths: (&raw mut pg_sys::create_upper_paths_hook).replace(Some(upper_paths)),
            start: (&raw mut pg_sys::ExecutorStart_hook).replace(Some(executor_start)),
            run: (&raw mut pg_sys::ExecutorRun_hook).replace(Some(compat::executor_run_hook)),
            finish: (&raw mut pg_sys::ExecutorFinish_hook).replace(Some(executor_finish)),
            end: (&raw mut pg_sys::ExecutorEnd_hook).replace(Some(executor_end)),
            utility: (&raw mut pg_sys::ProcessUtility_hook).replace(Some(process_utility)),
        }
    });
    // An application's error crosses each hook as a panic. pgrx would record a backtrace for
    // every crossing whenever RUST_BACKTRACE is set, and never use it.
    let record = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.payload().is::<pg_sys::panic::CaughtError>() {
            record(panic);
        }
    }));
}

/// Calls the previous hook, or else the server's own function.
macro_rules! chain {
    ($previous:ident, $standard:ident($($argument:expr),*)) => {
        // SAFETY: the arguments are the hook's own, and the closure holds nothing to drop.
        unsafe {
            match installed().$previous {
                Some(previous) => pg_guard_ffi_boundary(|| previous($($argument),*)),
                None => pg_sys::$standard($($argument),*),
            }
        }
    };
}

/// Functions that the planner evaluates run nested statements.
#[pg_guard]
unsafe extern "C-unwind" fn planner(
    parse: *mut pg_sys::Query,
    text: *const c_char,
    options: i32,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    nested(|| chain!(planner, standard_planner(parse, text, options, parameters)))
}

#[pg_guard]
unsafe extern "C-unwind" fn upper_paths(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut pg_sys::RelOptInfo,
    output: *mut pg_sys::RelOptInfo,
    extra: *mut c_void,
) {
    if let Some(previous) = installed().upper_paths {
        // SAFETY: the arguments are the hook's own.
        unsafe { pg_guard_ffi_boundary(|| previous(root, stage, input, output, extra)) };
    }
    if stage == pg_sys::UpperRelationKind::UPPERREL_FINAL
        && (POSITION.get().wants_notes || (installed().policy.is_capturing)())
        // SAFETY: the planner may pick any of the final relation's paths, so all are whole.
        && let Some((root, output)) = unsafe { Ref::new(root).zip(Ref::new(output)) }
    {
        recording::harmlessly(|| notes::take(root, output));
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn executor_start(query: *mut QueryDesc, flags: i32) {
    // SAFETY: the hook's own argument.
    let in_worker = unsafe { meter::is_metered_worker((*query).instrument_options) };
    // SAFETY: as above.
    let recipient = unsafe { Ref::new(query) }
        .filter(|_| !in_worker)
        .and_then(|query| recipient_for(query, flags));
    if !in_worker && recipient.is_none() {
        return chain!(start, standard_ExecutorStart(query, flags));
    }
    // SAFETY: as above; setting options before the start is how instrumentation is asked for.
    unsafe { (*query).instrument_options |= meter::COUNT_ROWS };
    let before = clock::cpu_ns();
    nested(|| chain!(start, standard_ExecutorStart(query, flags)));
    // SAFETY: the query has just been started with that option.
    unsafe { recording::begin(query, clock::cpu_ns() - before, recipient) };
}

fn recipient_for(query: Ref<QueryDesc>, flags: i32) -> Option<Recipient> {
    if flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY != 0 {
        return None;
    }
    let Position { depth, hidden, request, .. } = POSITION.get();
    if let Some((_, recipient)) = request.filter(|(at, _)| *at == depth) {
        return Some(recipient);
    }
    let policy = &installed().policy;
    let planner_cost = follow!(follow!(query, plannedstmt)?, planTree)?.total_cost;
    // A deferred trigger runs at commit, outside every hook.
    let for_function = |dest: Ref<pg_sys::DestReceiver>| {
        matches!(dest.mydest, pg_sys::CommandDest::DestSPI | pg_sys::CommandDest::DestSQLFunction)
    };
    let nested = depth > 0 || follow!(query, dest).is_some_and(for_function);
    (!hidden && (policy.wants)(Candidate { nested, planner_cost })).then_some(policy.recipient)
}

/// # Safety
/// `run` holds the hook's own arguments.
pub(super) unsafe fn executor_run(run: Run) {
    // SAFETY: the query is started, and this is its run phase.
    unsafe {
        recording::metered(run.query, Phase::Run, || nested(|| run.through(installed().run)));
        recording::note_run(run.query, run.direction, run.count);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn executor_finish(query: *mut QueryDesc) {
    let finish = || nested(|| chain!(finish, standard_ExecutorFinish(query)));
    // SAFETY: the query is started, and `finish` is its finish phase.
    unsafe { recording::metered(query, Phase::Finish, finish) };
}

#[pg_guard]
unsafe extern "C-unwind" fn executor_end(query: *mut QueryDesc) {
    // SAFETY: the executor state is freed only by the call below.
    unsafe { recording::end(query) };
    chain!(end, standard_ExecutorEnd(query));
}

#[pg_guard]
#[allow(clippy::too_many_arguments, reason = "the server's signature")]
unsafe extern "C-unwind" fn process_utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    read_only_tree: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    dest: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: the hook's own argument, read before the statement runs and may free it.
    let utility =
        unsafe { Ref::new(statement) }.and_then(|statement| follow!(statement, utilityStmt));
    let explains = utility.is_some_and(|utility| utility.tag() == NodeTag::T_ExplainStmt);
    // These are a query in another form, which counts as the statement itself.
    let is_query = utility.is_some_and(|utility| match utility.tag() {
        NodeTag::T_ExecuteStmt
        | NodeTag::T_DeclareCursorStmt
        | NodeTag::T_CreateTableAsStmt
        | NodeTag::T_RefreshMatViewStmt => true,
        _ => utility.cast::<pg_sys::CopyStmt>().is_some_and(|copy| !copy.query.is_null()),
    });
    let needs_empty_database = utility.is_some_and(|utility| match utility.tag() {
        NodeTag::T_DropdbStmt | NodeTag::T_CreatedbStmt | NodeTag::T_AlterDatabaseStmt => true,
        _ => utility
            .cast::<pg_sys::RenameStmt>()
            .is_some_and(|rename| rename.renameType == pg_sys::ObjectType::OBJECT_DATABASE),
    });
    if needs_empty_database {
        (installed().policy.before_database_command)();
    }
    let enter = |position: &mut Position| {
        position.depth += u32::from(!is_query);
        position.hidden |= explains;
    };
    at_position(enter, || {
        chain!(
            utility,
            standard_ProcessUtility(
                statement,
                text,
                read_only_tree,
                context,
                parameters,
                environment,
                dest,
                completion
            )
        );
    });
}
