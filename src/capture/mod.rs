//! Passive capture: which statements to sample, and how their samples reach the tables.
//!
//! A backend never writes a sample in the application's transaction, and never waits to be rid of
//! one. It puts the sample in its database's [`ring`], or counts it as dropped; a background
//! [`writer`] empties the lane, and calls the [`trainer`] when there is enough that is new.

mod budget;
mod policy;
mod ring;
mod shared;
mod trainer;
mod worker_slot;
mod writer;

use std::time::{Duration, Instant};

pub use policy::{captures, is_on, may_capture};

use crate::error::{Failure, Loss, Result};
use crate::pg::ffi::server;
use crate::pg::instrument::Capture;
use crate::pg::ipc::shmem;
use crate::settings;
use ring::Message;
use shared::Shared;

pub fn reserve_shared_memory() {
    shmem::reserve(Shared::WORDS);
}

/// Has our workers leave a database that a command needs to itself.
pub fn vacate(database: u32) {
    if let Some(shared) = Shared::get() {
        writer::dismiss_all(shared);
        trainer::dismiss(shared, database);
    }
}

thread_local! {
    /// Stands in for the server's `last_error` without preloading.
    static OWN_ERROR: std::cell::RefCell<Option<String>> = const { std::cell::RefCell::new(None) };
}

/// Puts a failure that no client is told of into `status`.
pub fn note_error(text: &str) {
    match Shared::get() {
        Some(shared) => shared.note_error(text),
        None => OWN_ERROR.set(Some(text.to_owned())),
    }
}

pub fn enqueue(outcome: std::result::Result<Capture, Loss>) {
    let Some(shared) = Shared::get() else { return };
    let queued = outcome.map_err(Loss::reason).and_then(|capture| {
        let message = Message::of(&capture, settings::retention())
            .ok_or("its sample is larger than the queue")?;
        let Some(pin) = shared.ring_for(server::database_id()) else {
            writer::start_for_waiting_rings(shared);
            return Err("the queue is taken by other databases");
        };
        let pushed = pin.ring.push(&message);
        writer::ensure_started(shared, pin.ring);
        if pushed { Ok(()) } else { Err("the queue is full") }
    });
    if let Err(reason) = queued {
        shared.count_dropped(1, &format!("a statement was not captured, because {reason}"));
    }
}

/// Waits until the samples that this database has queued so far are in the tables.
pub fn flush() -> Result<()> {
    /// The writer may be waiting for a lock that the caller holds, which no deadlock check sees.
    const PATIENCE: Duration = Duration::from_secs(5);

    let Some(shared) = Shared::get() else { return Ok(()) };
    for ring in shared.rings_of(server::database_id()) {
        let goal = ring.reserved();
        let mut progress = (ring.consumed(), Instant::now());
        while ring.consumed() < goal {
            if ring.consumed() != progress.0 {
                progress = (ring.consumed(), Instant::now());
            } else if progress.1.elapsed() > PATIENCE {
                return Err(Failure::flush_stalled(ring.queued(), shared.last_error()));
            }
            writer::ensure_started(shared, ring);
            ring.writer().wake_holder();
            server::nap(Duration::from_millis(2));
        }
    }
    Ok(())
}

/// The state of passive capture; `queued` is for this database, and the rest for the server.
#[derive(Default)]
pub struct Status {
    pub preloaded: bool,
    pub queued: u64,
    pub dropped: u64,
    pub last_error: Option<String>,
}

pub fn status() -> Status {
    let unloaded =
        || Status { last_error: OWN_ERROR.with_borrow(Clone::clone), ..Status::default() };
    Shared::get().map_or_else(unloaded, |shared| Status {
        preloaded: true,
        queued: shared.rings_of(server::database_id()).map(ring::Ring::queued).sum(),
        dropped: shared.dropped(),
        last_error: shared.last_error(),
    })
}
