//! The background worker that moves a lane's samples into its database, and who starts it.
//!
//! It is started on demand and leaves when idle, because it takes a slot that parallel queries
//! could use, and because nobody can drop or copy a database that it is connected to.

use std::cell::Cell;

use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::ring::{Message, Ring};
use super::shared::Shared;
use super::trainer;
use super::worker_slot::WORKER_SETTINGS;
use crate::pg::ffi::server;
use crate::pg::ipc::worker;
use crate::store::samples::{self, Source};

/// More databases than this take turns.
const MAX_WRITERS: usize = 2;
const BATCH: usize = 500;
const NAP: Duration = Duration::from_millis(500);
const LINGER: Duration = Duration::from_secs(2);
/// How often it looks whether training is due, besides when it leaves.
const TRAINING_CHECK: Duration = Duration::from_secs(5);

/// Sees to it that the lane will be emptied.
pub fn ensure_started(shared: Shared, ring: Ring) {
    // Without the pin, the lane might be freed, and a writer started for no database.
    let Some(_pin) = ring.database().and_then(|database| ring.pin(database)) else { return };
    if ring.writer().is_filled() {
        if ring.is_filling_up() {
            ring.writer().wake_holder();
        }
    } else if shared.rings().filter(|other| other.writer().is_filled()).count() < MAX_WRITERS
        && ring.writer().request()
        && !worker::launch(c"resource_estimator_writer", c"resource_estimator writer", ring.number)
    {
        shared.note_error(
            "the writer could not start, because max_worker_processes leaves no slot free",
        );
    }
}

fn waiting(shared: Shared) -> impl Iterator<Item = Ring> {
    shared.rings().filter(|&ring| ring.database().is_some() && !ring.writer().is_filled())
}

pub fn start_for_waiting_rings(shared: Shared) {
    // The fullest first, so that no lane is passed over for ever.
    let mut rings: Vec<Ring> = waiting(shared).collect();
    rings.sort_by_cached_key(|ring| std::cmp::Reverse(ring.queued()));
    rings.into_iter().for_each(|ring| ensure_started(shared, ring));
}

/// Asks every writer to finish and leave, ahead of a command that needs a database to itself.
pub fn dismiss_all(shared: Shared) {
    shared.dismissals().fetch_add(1, SeqCst);
    shared.rings().for_each(|ring| ring.writer().wake_holder());
}

worker::export_worker!(resource_estimator_writer => main);

fn main(ring_number: u64) {
    let Some(shared) = Shared::get() else { return };
    let Some(ring) = shared.rings().nth(ring_number as usize) else { return };
    if !ring.writer().take() {
        return;
    }
    let Some(database) = ring.database() else {
        return ring.writer().vacate();
    };
    let progress = Rc::new(Cell::new(Progress::Connecting));
    let at_exit = Rc::clone(&progress);
    worker::on_exit(Box::new(move || leave(shared, ring, database, at_exit.get())));

    let dismissals = shared.dismissals().load(SeqCst);
    worker::connect(database, WORKER_SETTINGS);
    progress.set(Progress::Writing);
    let (started, mut last_busy) = (Instant::now(), Instant::now());
    let (mut wants_training, mut last_check) = (false, started);
    loop {
        let dismissed = shared.dismissals().load(SeqCst) != dismissals;
        if !ring.is_empty() {
            wants_training |= drain(shared, ring);
            last_busy = Instant::now();
        }
        let turn_is_over = started.elapsed() >= NAP && waiting(shared).next().is_some();
        let leaves = dismissed || turn_is_over || last_busy.elapsed() >= LINGER;
        if wants_training && !dismissed && (leaves || last_check.elapsed() >= TRAINING_CHECK) {
            trainer::start_if_due(shared, dismissals);
            (wants_training, last_check) = (false, Instant::now());
        }
        if leaves {
            break;
        }
        server::nap(NAP);
    }
    progress.set(Progress::Done);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Connecting,
    Writing,
    Done,
}

/// Writes what is queued now. What arrives meanwhile waits, so that a flood cannot keep the
/// writer from noticing that it should leave. Returns whether any sample asked for `auto_train`.
fn drain(shared: Shared, ring: Ring) -> bool {
    let (goal, mut wants_training) = (ring.reserved(), false);
    while ring.consumed() < goal {
        let batch = ring.peek(BATCH);
        if batch.is_empty() {
            // Its producer is still copying it in.
            break;
        }
        match worker::transaction(|| write(&batch)) {
            Ok(()) => wants_training |= batch.iter().any(|message| message.retention().auto_train),
            Err(aborted) if aborted.lock_timed_out => {
                shared.note_error(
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

fn write(batch: &[Message]) {
    let max_samples = batch.last().map_or(i64::MAX, |message| message.retention().max_samples);
    let captures: crate::error::Result<Vec<_>> =
        batch.iter().map(|message| Ok(message.open()?)).collect();
    captures
        .and_then(|captures| samples::insert(&captures, Source::Workload, max_samples))
        .unwrap_or_else(|failure| failure.raise());
}

fn leave(shared: Shared, ring: Ring, database: u32, progress: Progress) {
    if progress == Progress::Connecting {
        // The database is gone or closed, and another attempt would fare no better.
        let lost = ring.peek(usize::MAX);
        ring.discard(&lost);
        shared.count_dropped(lost.len() as u64, "the writer could not connect to a database");
    }
    // A producer either sees that there is no writer, or has left a message that `release` sees.
    ring.writer().vacate();
    ring.release(database);
    // A writer that was told to stop must not bring on a successor.
    if progress != Progress::Writing {
        start_for_waiting_rings(shared);
    }
}
