//! A backend's side of the capture queue: adding a sample, and waiting for the writer to catch up.

use std::time::{Duration, Instant};

use super::message::Message;
use super::ring::Ring;
use super::shared::SharedState;
use super::writer;
use crate::error::{DropReason, Failure, Result};
use crate::pg::ffi::server;
use crate::pg::instrument::Capture;
use crate::settings;

/// [`flush`] gives up when the writer makes no progress for this long. The writer may be waiting
/// for a lock that the caller holds, and deadlock detection cannot see that. Guessed.
const FLUSH_STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How often [`flush`] checks the writer's progress. Guessed.
const FLUSH_POLL_INTERVAL: Duration = Duration::from_millis(2);

/// Queues a statement's sample, and makes sure that a writer will store it. It never waits: if
/// there is no sample or no room, it counts the statement as dropped.
pub fn enqueue(outcome: std::result::Result<Capture, DropReason>) {
    let Some(shared) = SharedState::get() else { return };
    let queued = outcome.map_err(DropReason::clause).and_then(|capture| {
        super::observe(&capture);
        let message = Message::encode(&capture, settings::writer_settings())
            .filter(Ring::can_hold)
            .ok_or("its sample is larger than the queue")?;
        let Some(pin) = shared.pin_ring(server::database_id()) else {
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

/// Waits until the writer has dealt with every sample that this database has queued so far.
pub fn flush() -> Result<()> {
    let Some(shared) = SharedState::get() else { return Ok(()) };
    for ring in shared.rings_of(server::database_id()) {
        let target = ring.reserved();
        let (mut consumed, mut advanced_at) = (ring.consumed(), Instant::now());
        while ring.consumed() < target {
            if ring.consumed() != consumed {
                (consumed, advanced_at) = (ring.consumed(), Instant::now());
            } else if advanced_at.elapsed() > FLUSH_STALL_TIMEOUT {
                return Err(Failure::flush_stalled(ring.queued(), shared.last_error()));
            }
            writer::ensure_started(shared, ring);
            ring.writer().wake_worker();
            server::wait_latch(FLUSH_POLL_INTERVAL);
        }
    }
    Ok(())
}
