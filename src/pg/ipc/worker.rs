//! Starts background workers, and gives them a connection and transactions.

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::panic::AssertUnwindSafe;

use pgrx::pg_sys::{self, Datum, panic::CaughtError};
use pgrx::{PgSqlErrorCode, PgTryBuilder};

use crate::SCHEMA;

/// Asks the postmaster to run the exported `entry` with `argument`. False if no slot is free.
pub fn launch(entry: &CStr, title: &CStr, argument: u64) -> bool {
    fn fill(field: &mut [c_char], text: &CStr) {
        let room = field.len() - 1;
        field[..room].iter_mut().zip(text.to_bytes()).for_each(|(to, &from)| *to = from as c_char);
    }
    let mut worker = pg_sys::BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION)
            as i32,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: pg_sys::BGW_NEVER_RESTART,
        bgw_main_arg: Datum::from(argument),
        ..Default::default()
    };
    fill(&mut worker.bgw_name, title);
    fill(&mut worker.bgw_type, title);
    fill(&mut worker.bgw_library_name, SCHEMA);
    fill(&mut worker.bgw_function_name, entry);
    // SAFETY: the server copies the description, and no handle is asked for.
    unsafe { pg_sys::RegisterDynamicBackgroundWorker(&raw mut worker, std::ptr::null_mut()) }
}

/// Exports `fn(u64)` as a background worker's entry point.
macro_rules! export_worker {
    ($symbol:ident => $function:path) => {
        #[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = stringify!($symbol))]
            unsafe extern "C-unwind" fn entry(argument: pgrx::pg_sys::Datum) {
                // SAFETY: the postmaster's child is the caller.
                unsafe {
                    $crate::pg::ipc::worker::enter(argument, |argument| {
                        $crate::pg::hooks::in_own_function(|| $function(argument))
                    })
                }
            }
        };
    };
}

pub(crate) use export_worker;

/// # Safety
/// This is the start of a background worker.
pub unsafe fn enter(argument: Datum, main: fn(u64)) {
    // SAFETY: the caller's promise.
    unsafe {
        pg_sys::panic::pgrx_extern_c_guard(|| {
            crate::pg::ffi::compat::die_on_sigterm();
            pg_sys::BackgroundWorkerUnblockSignals();
            main(argument.value() as u64);
        });
    }
}

/// Has `clean_up` run when this process ends, however it ends short of a crash.
pub fn on_exit(clean_up: Box<dyn FnOnce()>) {
    thread_local! {
        static CLEAN_UP: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
    }
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn exiting(_code: i32, _argument: Datum) {
        if let Some(clean_up) = CLEAN_UP.take() {
            clean_up();
        }
    }
    CLEAN_UP.set(Some(clean_up));
    // SAFETY: the callback runs while shared memory is still attached.
    unsafe { pg_sys::before_shmem_exit(Some(exiting), Datum::from(0)) };
}

/// Connects as the bootstrap superuser, or ends the process. The settings override those of the
/// database, whose owner need not be trusted.
pub fn connect(database: u32, settings: &[(&CStr, &CStr)]) {
    // SAFETY: called once, in a worker that was registered for a database connection.
    unsafe {
        pg_sys::BackgroundWorkerInitializeConnectionByOid(database.into(), pg_sys::InvalidOid, 0);
        pg_sys::StartTransactionCommand();
        for (name, value) in settings {
            pg_sys::SetConfigOption(
                name.as_ptr(),
                value.as_ptr(),
                pg_sys::GucContext::PGC_SUSET,
                pg_sys::GucSource::PGC_S_OVERRIDE,
            );
        }
        pg_sys::CommitTransactionCommand();
    }
}

/// The error that ended a transaction.
pub struct Aborted {
    pub message: String,
    pub lock_timed_out: bool,
}

/// Runs `work` in a transaction of its own, which commits unless there is an error.
pub fn transaction<T>(work: impl FnOnce() -> T) -> Result<T, Aborted> {
    // SAFETY: called in a connected worker, outside any transaction.
    let attempt = AssertUnwindSafe(|| unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        let result = work();
        pg_sys::PopActiveSnapshot();
        pg_sys::CommitTransactionCommand();
        pg_sys::pgstat_report_stat(false);
        Ok(result)
    });
    let outcome = PgTryBuilder::new(attempt)
        .catch_others(|caught| {
            let (CaughtError::PostgresError(report)
            | CaughtError::ErrorReport(report)
            | CaughtError::RustPanic { ereport: report, .. }) = caught;
            let lock_timed_out =
                report.sql_error_code() == PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE;
            Err(Aborted { message: report.message().to_owned(), lock_timed_out })
        })
        .execute();
    if outcome.is_err() {
        // SAFETY: the error has been flushed, and this releases whatever the transaction held.
        unsafe { pg_sys::AbortOutOfAnyTransaction() };
    }
    outcome
}

/// Names this process for [`wake`]; never zero.
pub fn own_address() -> u32 {
    // SAFETY: a worker with shared memory access has an entry in the process array.
    unsafe { pg_sys::MyProc.offset_from((*pg_sys::ProcGlobal).allProcs) as u32 + 1 }
}

/// Ends the nap of the process at `address`. If another has taken its place, that one wakes for
/// nothing, which every user of a latch allows for.
pub fn wake(address: u32) {
    // SAFETY: the index is checked against the process array, which is never freed.
    unsafe {
        let all = &*pg_sys::ProcGlobal;
        if (1..=all.allProcCount).contains(&address) {
            pg_sys::SetLatch(&raw mut (*all.allProcs.add(address as usize - 1)).procLatch);
        }
    }
}

/// Reads the configuration files again.
pub fn reload_settings() {
    // SAFETY: called in a worker, outside any transaction.
    unsafe { pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP) };
}
