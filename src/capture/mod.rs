//! Passive capture: which statements to sample, and how their samples reach the tables.
//!
//! A backend never writes a sample in the application's transaction, and never waits to be rid of
//! one. It puts the sample in its database's [`lane`], or counts it as dropped; a background
//! [`writer`] empties the lane.

mod budget;
mod lane;
mod shared;
mod writer;

use std::cell::RefCell;
use std::time::{Duration, Instant};

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::error::{Failure, Result};
use crate::pg::hooks::{self, Candidate, Policy};
use crate::pg::{Capture, Loss, server, shmem};
use crate::settings::{self, Track};
use crate::store::samples;
use lane::Message;
use shared::Shared;

pub fn install() {
    shmem::reserve(Shared::WORDS);
    hooks::install(Policy {
        is_capturing,
        wants,
        recipient: enqueue,
        before_database_command: writer::dismiss_all,
    });
}

fn is_capturing() -> bool {
    settings::track() != Track::None && Shared::get().is_some()
}

/// The cheapest tests come first: most statements of a busy server fail the budget.
fn wants(candidate: Candidate) -> bool {
    let tracked = match settings::track() {
        Track::None => false,
        Track::Top => !candidate.nested,
        Track::All => true,
    };
    let Some(shared) = Shared::get().filter(|_| tracked) else { return false };
    let claim =
        budget::Claim::new(shared, settings::max_samples_per_second(), candidate.planner_cost);
    claim.has_room()
        && is_drawn()
        && server::can_capture()
        && samples::seem_storable()
        && claim.take()
}

fn is_drawn() -> bool {
    thread_local! {
        static RANDOM: RefCell<Pcg64Mcg> =
            RefCell::new(Pcg64Mcg::seed_from_u64(server::now() as u64 ^ u64::from(std::process::id()) << 40));
    }
    let rate = settings::sample_rate();
    rate >= 1.0 || RANDOM.with_borrow_mut(|random| random.random_bool(rate))
}

fn enqueue(outcome: std::result::Result<Capture, Loss>) {
    let Some(shared) = Shared::get() else { return };
    let queued = outcome.map_err(Loss::reason).and_then(|capture| {
        let message = Message::of(&capture, settings::max_samples())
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
            writer::wake(lane);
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
    Shared::get().map_or_else(Status::default, |shared| Status {
        preloaded: true,
        queued: shared.lanes_of(server::database_id()).map(lane::Lane::queued).sum(),
        dropped: shared.dropped(),
        last_error: shared.last_error(),
    })
}
