//! Starts background workers, and gives them a connection and transactions.

use std::cell::Cell;
use std::ffi::CStr;
use std::panic::AssertUnwindSafe;

use pgrx::bgworkers::{BackgroundWorker, BackgroundWorkerBuilder, SignalWakeFlags};
use pgrx::pg_sys::{self, Datum, panic::CaughtError};
use pgrx::{PgSqlErrorCode, PgTryBuilder};

use crate::SCHEMA;
use crate::pg::ffi::memory::in_scratch_memory;
use crate::pg::ffi::{compat, server};
use crate::pg::hooks;

/// Asks the postmaster for a worker that runs the exported function `entry` with `argument`, and
/// is never restarted. Returns false if `max_worker_processes` leaves no slot free.
pub fn launch(entry: &CStr, title: &CStr, argument: u64) -> bool {
    let worker = BackgroundWorkerBuilder::new(&title.to_string_lossy())
        .set_library(&SCHEMA.to_string_lossy())
        .set_function(&entry.to_string_lossy())
        .set_argument(Some(argument.into()))
        .enable_spi_access();
    // pgrx never frees the worker's handle, and the caller may be in `TopMemoryContext`.
    in_scratch_memory(|| worker.load_dynamic().is_ok())
}

/// Exports a `fn(u64)` as a background worker's entry point.
macro_rules! export_worker {
    ($symbol:ident => $function:path) => {
        #[allow(unsafe_code)]
        const _: () = {
            #[pgrx::pg_guard]
            #[unsafe(no_mangle)]
            extern "C-unwind" fn $symbol(argument: pgrx::pg_sys::Datum) {
                $crate::pg::ipc::worker::run_main($function, argument.value() as u64);
            }
        };
    };
}

pub(crate) use export_worker;

/// Sets up a new worker's signal handling, and runs its main function.
pub fn run_main(main: fn(u64), argument: u64) {
    // pgrx's SIGTERM handler only sets a flag, which `CHECK_FOR_INTERRUPTS` ignores, so a worker
    // that is busy or waiting would not stop (test `sigterm_ends_a_waiting_writer`).
    compat::die_on_sigterm();
    BackgroundWorker::attach_signal_handlers(SignalWakeFlags::empty());
    hooks::in_own_function(|| main(argument));
}

/// Registers `clean_up` to run when this process exits, by error or otherwise, unless it crashes.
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
    // SAFETY: the callback is guarded, and runs while shared memory is still attached.
    unsafe { pg_sys::before_shmem_exit(Some(exiting), Datum::from(0)) };
}

/// Connects as the bootstrap superuser, or ends the process. `settings` override those of the
/// database, whose owner may not be trusted.
pub fn connect(database: u32, settings: &[(&CStr, &CStr)]) {
    BackgroundWorker::connect_worker_to_spi_by_oid(Some(database.into()), None);
    let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_OVERRIDE);
    // `BackgroundWorker::transaction` would take a snapshot at the database's isolation level.
    // SAFETY: the worker is connected and outside any transaction, and the settings are C strings.
    unsafe {
        pg_sys::StartTransactionCommand();
        for (name, value) in settings {
            pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), context, source);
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
///
/// `BackgroundWorker::transaction` alone lets an error end the worker. Here the transaction is
/// aborted and the worker goes on (test `a_failing_insert_is_counted_and_named`).
pub fn transaction<T>(work: impl FnOnce() -> T) -> Result<T, Aborted> {
    let attempt = AssertUnwindSafe(|| {
        let result = BackgroundWorker::transaction(AssertUnwindSafe(work));
        // SAFETY: the transaction has ended, as `pgstat_report_stat` requires.
        unsafe { pg_sys::pgstat_report_stat(false) };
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

/// Returns whether a command is waiting for everyone to leave this worker's database, as DROP
/// DATABASE does. The worker must be outside any transaction.
///
/// Such a command holds a lock on the database while it waits. One that is denied takes the lock
/// too, but only for a moment, so the worker waits for it until its `lock_timeout`.
pub fn database_is_wanted() -> bool {
    let tag = pg_sys::LOCKTAG {
        locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
        locktag_field3: server::database_id(),
        locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..pg_sys::LOCKTAG::default()
    };
    // This is the mode that a new connection takes.
    let mode = pg_sys::RowExclusiveLock as pg_sys::LOCKMODE;
    // SAFETY: a session lock that is not waited for needs no transaction, and is released at once.
    // The other lock is released when its transaction ends.
    unsafe {
        let outcome = pg_sys::LockAcquire(&tag, mode, true, true);
        if outcome != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL {
            pg_sys::LockRelease(&tag, mode, true);
            return false;
        }
        transaction(|| pg_sys::LockAcquire(&tag, mode, false, false)).is_err()
    }
}

/// Returns the database that the process at `proc_number` is connected to, or zero.
pub fn database_of(proc_number: u32) -> u32 {
    // SAFETY: the index is checked against the process array, which is never freed.
    unsafe {
        let all = &*pg_sys::ProcGlobal;
        if proc_number >= all.allProcCount {
            return 0;
        }
        // A PGPROC keeps its fields after its process has left the process array.
        let process = all.allProcs.add(proc_number as usize);
        let is_live =
            pg_sys::BackendPidGetProc((&raw const (*process).pid).read_volatile()) == process;
        if is_live { (&raw const (*process).databaseId).read_volatile().to_u32() } else { 0 }
    }
}

/// Returns this process's index in the PGPROC array, which identifies it to [`set_latch`].
pub fn own_proc_number() -> u32 {
    // SAFETY: a worker with shared memory access has an entry in the process array.
    unsafe { pg_sys::MyProc.offset_from((*pg_sys::ProcGlobal).allProcs) as u32 }
}

/// Sets the latch of the process at `proc_number`. If another process has taken over its PGPROC,
/// that one gets a spurious wakeup, which every user of a latch has to tolerate.
pub fn set_latch(proc_number: u32) {
    // SAFETY: the index is checked against the process array, which is never freed.
    unsafe {
        let all = &*pg_sys::ProcGlobal;
        if proc_number < all.allProcCount {
            pg_sys::SetLatch(&raw mut (*all.allProcs.add(proc_number as usize)).procLatch);
        }
    }
}

/// Reads the configuration files again.
pub fn reload_settings() {
    // SAFETY: the worker is between transactions, which is where backends reload them too.
    unsafe { pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP) };
}
