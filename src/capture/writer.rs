//! The background worker that moves one ring's samples into its database's `query_samples`.
//!
//! Backends launch it on demand, and it exits when idle. While it runs it takes one of
//! `max_worker_processes` from parallel queries. It also exits when a command waits for its
//! database to have no connections.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::message::Message;
use super::ring::Ring;
use super::shared::SharedState;
use super::{DATABASE_CHECK_INTERVAL, WORKER_SETTINGS, trainer};
use crate::pg::ffi::server;
use crate::pg::ipc::worker;
use crate::store::samples::{self, Source};

/// The most writers that run at once. If more databases have samples, they take turns. Guessed.
const MAX_WRITERS: usize = 2;
/// The most samples that are written in one transaction. Guessed.
const BATCH_SAMPLES: usize = 500;
/// How long a writer sleeps between two passes over its ring. It is also the shortest turn that a
/// writer gets when other rings are waiting. Guessed.
const WRITE_INTERVAL: Duration = Duration::from_millis(500);
/// A writer exits when its ring has been empty for this long. Guessed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a writer checks whether training is due. It also checks before it exits. Guessed.
const TRAINING_CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// Launches a writer for the ring, unless it has one or [`MAX_WRITERS`] are running. In the second
/// case, the next writer to exit launches it. Wakes the ring's writer if the ring is filling up.
pub fn ensure_started(shared: SharedState, ring: Ring) {
    // Without the pin, the ring might be released, and a writer launched for no database.
    let Some(_pin) = ring.database().and_then(|database| ring.pin(database)) else { return };
    if ring.writer().is_active() {
        if ring.is_filling_up() {
            ring.writer().wake_worker();
        }
    } else if shared.rings().filter(|other| other.writer().is_active()).count() < MAX_WRITERS
        && ring.writer().request()
        && !worker::launch(c"resource_estimator_writer", c"resource_estimator writer", ring.number)
    {
        shared.record_error(
            "the writer could not start, because max_worker_processes leaves no slot free",
        );
    }
}

/// Returns the rings that a database has claimed and that have no writer.
fn waiting_rings(shared: SharedState) -> impl Iterator<Item = Ring> {
    shared.rings().filter(|&ring| ring.database().is_some() && !ring.writer().is_active())
}

/// Launches writers for the rings that lack one, as far as [`MAX_WRITERS`] allows.
pub fn start_for_waiting_rings(shared: SharedState) {
    // The fullest ring goes first, so that none starves.
    let mut rings: Vec<Ring> = waiting_rings(shared).collect();
    rings.sort_by_cached_key(|ring| std::cmp::Reverse(ring.queued()));
    rings.into_iter().for_each(|ring| ensure_started(shared, ring));
}

worker::export_worker!(resource_estimator_writer => main);

fn main(ring_number: u64) {
    let Some(shared) = SharedState::get() else { return };
    let Some(ring) = shared.rings().nth(ring_number as usize) else { return };
    if !ring.writer().claim() {
        return;
    }
    let Some(database) = ring.database() else {
        return ring.writer().release();
    };
    let progress = Rc::new(Cell::new(Progress::Connecting));
    let at_exit = Rc::clone(&progress);
    worker::on_exit(Box::new(move || clean_up(shared, ring, database, at_exit.get())));

    worker::connect(database, WORKER_SETTINGS);
    progress.set(Progress::Writing);
    let (started, mut last_busy) = (Instant::now(), Instant::now());
    let (mut wants_training, mut last_check) = (false, started);
    loop {
        let must_stop = worker::database_is_wanted();
        if !ring.is_empty() {
            wants_training |= drain(shared, ring);
            last_busy = Instant::now();
        }
        let turn_is_over =
            started.elapsed() >= WRITE_INTERVAL && waiting_rings(shared).next().is_some();
        let exits = must_stop || turn_is_over || last_busy.elapsed() >= IDLE_TIMEOUT;
        if wants_training
            && !must_stop
            && (exits || last_check.elapsed() >= TRAINING_CHECK_INTERVAL)
        {
            trainer::start_if_due(shared);
            (wants_training, last_check) = (false, Instant::now());
        }
        if exits {
            break;
        }
        sleep_between_passes();
    }
    progress.set(Progress::Done);
}

/// Sleeps for [`WRITE_INTERVAL`], unless the writer is woken or has to leave its database.
fn sleep_between_passes() {
    let began = Instant::now();
    while began.elapsed() < WRITE_INTERVAL {
        if server::wait_latch(DATABASE_CHECK_INTERVAL) || worker::database_is_wanted() {
            return;
        }
    }
}

/// How far a writer got, which tells its exit callback why it is exiting.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Connecting,
    Writing,
    Done,
}

/// Writes the samples that are queued, and returns whether any was captured with `auto_train` on.
/// Those that arrive meanwhile wait, so that a flood cannot keep the writer from a request to exit.
fn drain(shared: SharedState, ring: Ring) -> bool {
    let (target, mut wants_training) = (ring.reserved(), false);
    while ring.consumed() < target {
        let batch = ring.peek(BATCH_SAMPLES);
        if batch.is_empty() {
            // A backend is still copying the oldest message in.
            break;
        }
        match worker::transaction(|| write(&batch)) {
            Ok(()) => {
                wants_training |= batch.iter().any(|message| message.writer_settings().auto_train)
            }
            Err(aborted) if aborted.lock_timed_out => {
                shared.record_error(
                    "the writer is waiting, because resource_estimator.query_samples is locked",
                );
                break;
            }
            Err(aborted) => shared.count_dropped(
                batch.len() as u64,
                &format!("samples could not be written: {}", aborted.message),
            ),
        }
        ring.discard(&batch);
    }
    wants_training
}

/// Inserts a batch, and thins the table to the `max_samples` of the batch's newest sample.
fn write(batch: &[Message]) {
    // The samples were captured in a transaction that created the extension and has not committed,
    // or before the extension was dropped. Neither is a failure.
    if !samples::table_exists() {
        return;
    }
    let max_samples =
        batch.last().map_or(i64::MAX, |message| message.writer_settings().max_samples);
    let captures: crate::error::Result<Vec<_>> =
        batch.iter().map(|message| Ok(message.decode()?)).collect();
    let captures = captures.unwrap_or_else(|failure| failure.raise());
    let samples = samples::insert(&captures, Source::Workload, max_samples)
        .unwrap_or_else(|failure| failure.raise());
    super::learn_from(&captures, &samples);
}

/// Releases the worker slot and the ring. It runs however the writer exits, short of a crash.
fn clean_up(shared: SharedState, ring: Ring, database: u32, progress: Progress) {
    if progress == Progress::Connecting {
        // The database was dropped or refuses connections, so another attempt would fail too.
        let lost = ring.peek(usize::MAX);
        ring.discard(&lost);
        shared.count_dropped(lost.len() as u64, "the writer could not connect to a database");
    }
    // A producer either sees that there is no writer, or has left a message that keeps the ring
    // from being released.
    ring.writer().release();
    ring.release(database);
    // A writer that was terminated at work, as by a shutdown, must not launch a successor.
    if progress != Progress::Writing {
        start_for_waiting_rings(shared);
    }
}
