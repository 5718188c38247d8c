//! The state of this backend and its server.

use std::ffi::CStr;
use std::time::Duration;

use pgrx::pg_sys;

use super::compat::unguarded;

pub fn database_id() -> u32 {
    // SAFETY: a copy of a backend variable.
    unsafe { pg_sys::MyDatabaseId }.to_u32()
}

pub fn user_id() -> u32 {
    // SAFETY: called in a connected backend.
    unsafe { pg_sys::GetUserId() }.to_u32()
}

/// Microseconds since the start of 2000.
pub fn now() -> i64 {
    unguarded::GetCurrentTimestamp()
}

/// As [`now`], when the client's current statement arrived; it costs no reading of the clock.
pub fn statement_start() -> i64 {
    unguarded::GetCurrentStatementStartTimestamp()
}

/// Whether this process runs a workload of its own, on a server that can store samples.
pub fn can_capture() -> bool {
    // SAFETY: reads backend variables and a shared flag.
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

/// Sleeps until the time is up or someone wakes this process.
pub fn nap(time: Duration) {
    nap_as(pg_sys::PG_WAIT_EXTENSION, time);
}

/// The same, with the wait event that pg_stat_activity is to show.
pub(in crate::pg) fn nap_as(wait_event: u32, time: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: waits on this process's own latch.
    unsafe {
        pg_sys::WaitLatch(pg_sys::MyLatch, events as i32, time.as_millis() as _, wait_event);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    check_for_interrupts();
}

/// Runs `work` with some settings changed, and undoes those and any that it changes itself.
/// After an error, the abort does.
pub fn with_settings<T>(settings: &[(&CStr, &CStr)], work: impl FnOnce() -> T) -> T {
    // SAFETY: the server's own pattern for a function's SET clauses, inside a transaction.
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

/// Makes a misspelt setting of ours an error.
pub fn reserve_setting_prefix(prefix: &CStr) {
    // SAFETY: called while the library loads; the server copies the name.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
}

/// A setting's value, without pgrx's check of the thread, which every statement would pay for.
pub fn setting<T: pgrx::GucValue>(setting: &pgrx::GucSetting<T>) -> T::Raw {
    // SAFETY: only this thread, the backend's one, writes it.
    unsafe { *setting.as_ptr() }
}
