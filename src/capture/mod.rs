//! Passive capture: which statements to sample, and how their samples reach the tables.
//!
//! A backend never writes a sample in the application's transaction, and never waits to be rid of
//! one. It puts the sample in its database's [`lane`], or counts it as dropped; a background
//! [`writer`] empties the lane, and calls the [`trainer`] when there is enough that is new.

mod budget;
mod choice;
mod lane;
mod post;
mod shared;
mod trainer;
mod writer;

use std::time::{Duration, Instant};

pub use choice::{captures, is_on, may_capture};

use crate::error::{Failure, Loss, Result};
use crate::pg::{Capture, server, shmem};
use crate::settings;
use lane::Message;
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
        let Some(pin) = shared.lane_for(server::database_id()) else {
            writer::summon_waiting(shared);
            return Err("the queue is taken by other databases");
        };
        let pushed = pin.lane.push(&message);
        writer::summon(shared, pin.lane);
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
    for lane in shared.lanes_of(server::database_id()) {
        let goal = lane.reserved();
        let mut progress = (lane.consumed(), Instant::now());
        while lane.consumed() < goal {
            if lane.consumed() != progress.0 {
                progress = (lane.consumed(), Instant::now());
            } else if progress.1.elapsed() > PATIENCE {
                return Err(Failure::flush_stalled(lane.queued(), shared.last_error()));
            }
            writer::summon(shared, lane);
            lane.writer().wake_holder();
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
        queued: shared.lanes_of(server::database_id()).map(lane::Lane::queued).sum(),
        dropped: shared.dropped(),
        last_error: shared.last_error(),
    })
}
