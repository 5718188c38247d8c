//! Passive capture: chooses statements of the workload, and gets their samples into
//! `query_samples`.
//!
//! A backend never writes a sample in the application's transaction, and never waits to hand one
//! over. It queues the sample in shared memory, or else counts it as dropped. A statement's sample
//! passes through these files in order:
//!
//! - [`sampling`] decides at `ExecutorStart` whether to capture the statement. The hooks in
//!   `pg::hooks::executor` ask it, and `pg::instrument` then measures the statement as it runs.
//! - [`budget`] holds those decisions to `max_samples_per_second`.
//! - [`queue`] takes the finished sample at `ExecutorEnd`, and queues it for its database.
//! - [`message`] is the form that a sample has in the queue.
//! - [`ring`] is one database's queue, a lock-free ring buffer.
//! - [`writer`] is the background worker that moves samples from a ring into the table.
//! - [`trainer`] is the background worker that a writer starts when training is due.
//!
//! Three files support them:
//!
//! - [`shared`] lays out the shared memory.
//! - [`worker_slot`] makes sure that one worker at a time has each job.
//! - [`status`](mod@status) supplies the figures and the last error that the `status` view shows.

mod budget;
mod message;
mod queue;
mod ring;
mod sampling;
mod shared;
mod status;
mod trainer;
mod worker_slot;
mod writer;

use std::ffi::CStr;

pub use queue::{enqueue, flush};
pub use sampling::{confirm_capture, is_enabled, may_capture};
pub use status::{record_error, status};

use crate::pg::ipc::shmem;
use shared::SharedState;

/// The settings that the writer and the trainer run under, whatever those of their database.
const WORKER_SETTINGS: &[(&CStr, &CStr)] = &[
    // This is under the default deadlock_timeout, so that the worker gives way in a deadlock.
    // Guessed.
    (c"lock_timeout", c"100ms"),
    // A sample is not worth waiting for a standby.
    (c"synchronous_commit", c"local"),
    // Without a query identifier, the worker's statements stay out of pg_stat_statements.
    (c"compute_query_id", c"off"),
    (c"default_transaction_isolation", c"read committed"),
    (c"default_transaction_read_only", c"off"),
    (c"max_parallel_workers_per_gather", c"0"),
    (c"jit", c"off"),
];

/// Requests the shared memory that capture needs, if the library is being preloaded.
pub fn reserve_shared_memory() {
    shmem::reserve(SharedState::WORDS);
}

/// Asks the background workers to exit, before a command that needs `database` to have no
/// connections. That means every writer, and the trainer if it is in that database.
pub fn stop_workers(database: u32) {
    if let Some(shared) = SharedState::get() {
        writer::stop_all(shared);
        trainer::stop(shared, database);
    }
}
