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
//! - [`records`] spaces out the samples of a statement that is known, and [`not_due`] caches its answers.
//! - [`queue`] takes the finished sample at `ExecutorEnd`, and queues it for its database.
//! - [`message`] is the form that a sample has in the queue.
//! - [`ring`] is one database's queue, a lock-free ring buffer.
//! - [`writer`] is the background worker that moves samples from a ring into the table.
//! - [`trainer`] is the background worker that a writer starts when training is due.
//!
//! Five files support them:
//!
//! - [`shared`] lays out the shared memory.
//! - [`speed`] follows the machine's speed from the samples.
//! - [`bounds`] keeps what cancelled statements had used.
//! - [`worker_slot`] makes sure that one worker at a time has each job.
//! - [`status`](mod@status) supplies the figures and the last error that the `status` view shows.

pub mod bounds;
mod budget;
mod message;
mod not_due;
mod queue;
mod records;
mod ring;
mod sampling;
mod shared;
pub mod speed;
mod status;
mod trainer;
mod worker_slot;
mod writer;

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::time::{Duration, Instant};

use resource_model::Sample;
use resource_model::sampling::is_misestimated;

pub use not_due::invalidate_for_new_plan;
pub use queue::{enqueue, flush};
pub use sampling::{confirm_capture, is_known_not_due, may_capture};
pub use status::{record_error, status};

use crate::estimation;
use crate::pg::ffi::server;
use crate::pg::instrument::Capture;
use crate::pg::ipc::{shmem, worker};
use crate::store::models;
use shared::SharedState;
use worker_slot::WorkerSlot;

/// How often a sleeping worker checks whether a command waits for it to leave its database.
/// Guessed.
const DATABASE_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// How long DROP DATABASE waits for that. Derived from the server's own `CountOtherDBBackends`.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(5);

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

/// Requests the extension's shared memory, if the library is being preloaded.
pub fn reserve_shared_memory() {
    shmem::reserve(|| SharedState::WORDS);
}

/// Tells the statement's record what a captured run has used.
pub fn observe(capture: &Capture) {
    if records::observe(capture.key, capture.sample.measurements.iter().map(|own| own.usage).sum())
    {
        not_due::clear();
    }
}

/// Updates what shared memory knows from samples that have just been stored. `samples` are those of
/// `captures`, interpreted.
pub fn learn_from(captures: &[Capture], samples: &[Sample]) {
    bounds::supersede(samples);
    let Some(Ok(stored)) = (!samples.is_empty()).then(models::active_or_built_in) else { return };
    speed::record(&stored, samples);
    let estimator = estimation::estimator(&stored);
    let latest: BTreeMap<_, _> = captures.iter().map(|capture| capture.key).zip(samples).collect();
    for (key, sample) in latest {
        records::judge(
            key,
            is_misestimated(estimator.estimate(&sample.plan).usage, sample.usage()),
        );
    }
}

/// Forgets what shared memory knows of this database's statements.
pub fn forget_statements() {
    bounds::clear();
    records::clear();
    not_due::clear();
}

/// Waits for the background workers to leave a database that is being dropped. They leave by
/// themselves, because the caller holds the database's lock.
///
/// DROP DATABASE WITH (FORCE) would otherwise try to terminate them, which only a superuser may.
pub fn wait_for_workers_to_leave(database: u32) {
    let Some(shared) = SharedState::get() else { return };
    let slots = || shared.rings().map(|ring| ring.writer()).chain([shared.trainer()]);
    let began = Instant::now();
    let mut connected: Vec<u32> = Vec::new();
    loop {
        // A worker releases its slot a moment before it disconnects.
        connected.extend(slots().filter_map(WorkerSlot::proc_number));
        connected.retain(|&proc_number| worker::database_of(proc_number) == database);
        if connected.is_empty() || began.elapsed() > LEAVE_TIMEOUT {
            return;
        }
        server::wait_latch(DATABASE_CHECK_INTERVAL / 4);
    }
}
