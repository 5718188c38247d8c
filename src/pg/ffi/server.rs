//! This backend's database, user, timestamps, latch and settings.

use std::ffi::CStr;
use std::time::Duration;

use pgrx::pg_sys;
use resource_model::estimate::duration::Machine;

use super::compat::unguarded;

pub fn database_id() -> u32 {
    // SAFETY: only the backend's one thread writes this variable.
    unsafe { pg_sys::MyDatabaseId }.to_u32()
}

pub fn user_id() -> u32 {
    // SAFETY: `GetUserId` only reads a variable, which is set once the backend is connected.
    unsafe { pg_sys::GetUserId() }.to_u32()
}

/// Returns whether code runs with the rights of another role than the client's, as in a SECURITY
/// DEFINER function.
pub fn is_other_user() -> bool {
    // SAFETY: both only read a variable.
    unsafe { pg_sys::GetUserId() != pg_sys::GetOuterUserId() }
}

/// Returns the current time as a `TimestampTz`: microseconds since the start of 2000.
pub fn now() -> i64 {
    unguarded::GetCurrentTimestamp()
}

/// Returns the seconds since the start of 2000.
pub fn this_second() -> u32 {
    (now() / 1_000_000) as u32
}

/// Returns `statement_timestamp()` in the unit of [`now`]. This does not read the clock.
pub fn statement_start() -> i64 {
    unguarded::GetCurrentStatementStartTimestamp()
}

/// Returns whether the postmaster is loading the library, through `shared_preload_libraries`.
pub fn is_preloading() -> bool {
    // SAFETY: only the process's one thread writes this variable.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress }
}

/// Returns whether this process may capture samples. It may not in single-user mode, during
/// pg_upgrade, in a parallel worker or on a standby.
pub fn can_capture() -> bool {
    // SAFETY: only this thread writes the variables, and a process under the postmaster has the
    // shared memory that `RecoveryInProgress` reads.
    unsafe {
        pg_sys::IsUnderPostmaster
            && !pg_sys::IsBinaryUpgrade
            && pg_sys::ParallelWorkerNumber < 0
            && !pg_sys::RecoveryInProgress()
    }
}

/// Raises the error of a pending cancel, timeout or shutdown.
pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}

/// Sleeps until the time is up or this process's latch is set, and then checks for interrupts.
/// Returns whether the latch was set.
pub fn wait_latch(time: Duration) -> bool {
    wait_latch_as(pg_sys::PG_WAIT_EXTENSION, time)
}

/// Sleeps as [`wait_latch`] does, and shows `wait_event` in pg_stat_activity meanwhile.
pub(in crate::pg) fn wait_latch_as(wait_event: u32, time: Duration) -> bool {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: `MyLatch` is always valid, and belongs to this process.
    let happened = unsafe {
        let happened =
            pg_sys::WaitLatch(pg_sys::MyLatch, events as i32, time.as_millis() as _, wait_event);
        pg_sys::ResetLatch(pg_sys::MyLatch);
        happened
    };
    check_for_interrupts();
    happened as u32 & pg_sys::WL_LATCH_SET != 0
}

/// Runs `work` with some settings changed, and then restores them and any that `work` has changed.
/// After an error, the transaction's abort restores them.
pub fn with_settings<T>(settings: &[(&CStr, &CStr)], work: impl FnOnce() -> T) -> T {
    // SAFETY: the names and values are C strings, and the nest level is closed here or by the
    // abort, as `fmgr_security_definer` does for a function's SET clauses.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            let (context, source) =
                (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
            pg_sys::set_config_option(
                name.as_ptr(),
                value.as_ptr(),
                context,
                source,
                pg_sys::GucAction::GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        let result = work();
        pg_sys::AtEOXact_GUC(false, level);
        result
    }
}

/// Runs `work` as `role` in a security-restricted operation, with `settings` in force.
pub(in crate::pg) fn as_role<T>(
    role: pg_sys::Oid,
    settings: &[(&CStr, &CStr)],
    work: impl FnOnce() -> T,
) -> T {
    let (mut user, mut context) = (pg_sys::InvalidOid, 0);
    let restricted =
        (pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION) as i32;
    // SAFETY: the user is restored here, or by the abort after an error, as in `vacuum_rel`.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&raw mut user, &raw mut context);
        pg_sys::SetUserIdAndSecContext(role, context | restricted);
        let result = with_settings(settings, work);
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}

/// Makes a misspelt setting of ours an error.
pub fn reserve_setting_prefix(prefix: &CStr) {
    // SAFETY: the prefix is a C string, which PostgreSQL copies.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
}

/// Returns a setting's value. `GucSetting::get` also checks which thread is calling, and every
/// statement would pay for that.
pub fn setting<T: pgrx::GucValue>(setting: &pgrx::GucSetting<T>) -> T::Raw {
    // SAFETY: only the backend's one thread writes the value.
    unsafe { *setting.as_ptr() }
}

/// Returns what the server can give one statement.
pub fn machine() -> Machine {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    // SAFETY: only the backend's one thread writes the settings.
    let (workers, cache_pages) = unsafe {
        (
            pg_sys::max_parallel_workers.min(pg_sys::max_worker_processes),
            pg_sys::effective_cache_size,
        )
    };
    Machine { cores: *CORES as f64, workers: workers.into(), cache_pages: cache_pages.into() }
}
