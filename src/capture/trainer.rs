//! The background worker that trains, for one database at a time.
//!
//! It is apart from the writer, which has to go on emptying the queue meanwhile.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use resource_model::Monitor;

use super::shared::Shared;
use super::worker_slot::WORKER_SETTINGS;
use crate::error::Result;
use crate::pg::ffi::server;
use crate::pg::ipc::worker::{self, Aborted};
use crate::settings;
use crate::training::automatic::{self, Inputs};

/// It rests nine times as long as it works: a tenth of one core.
const REST_PER_WORK: u32 = 9;
const STINT: Duration = Duration::from_millis(20);
/// Samples that arrive during a training may call for another. Then other databases get a turn.
const MAX_ROUNDS: usize = 3;
/// What made a training fail will most likely do so again.
const RETRY_SECONDS: u64 = 600;

fn setback_now() -> u64 {
    u64::from(server::database_id()) << 32 | u64::from((server::now() / 1_000_000) as u32)
}

/// Called by a writer, outside any transaction, with the count of dismissals that it began at.
pub fn start_if_due(shared: Shared, dismissals: u64) {
    if shared.trainer().is_filled()
        || setback_now().abs_diff(shared.setback().load(SeqCst)) < RETRY_SECONDS
        || !step(automatic::is_due).unwrap_or(false)
        || !shared.trainer().request()
    {
        return;
    }
    shared.trainee().store(server::database_id().into(), SeqCst);
    if shared.dismissals().load(SeqCst) != dismissals {
        shared.trainer().vacate();
    } else if !worker::launch(c"resource_estimator_trainer", c"resource_estimator trainer", 0) {
        shared.note_error(
            "background training could not start, because max_worker_processes leaves no slot free",
        );
    }
}

/// Has the trainer give up, if it is in this database.
pub fn dismiss(shared: Shared, database: u32) {
    if shared.trainee().compare_exchange(database.into(), 0, SeqCst, SeqCst).is_ok() {
        shared.trainer().wake_holder();
    }
}

worker::export_worker!(resource_estimator_trainer => main);

fn main(_: u64) {
    let Some(shared) = Shared::get().filter(|shared| shared.trainer().take()) else { return };
    worker::on_exit(Box::new(move || shared.trainer().vacate()));
    let database = shared.trainee().load(SeqCst);
    if database == 0 {
        return;
    }
    worker::connect(database as u32, WORKER_SETTINGS);
    let mut pace = Pace { shared, rested_at: Instant::now() };
    for _ in 0..MAX_ROUNDS {
        match round(&mut pace) {
            Ok(true) => {}
            Ok(false) => return,
            Err(aborted) => {
                shared.setback().store(setback_now(), SeqCst);
                return shared
                    .note_error(&format!("background training failed: {}", aborted.message));
            }
        }
    }
}

/// Whether it trained.
fn round(pace: &mut Pace) -> std::result::Result<bool, Aborted> {
    let was_on = settings::retention().auto_train;
    let Some(inputs) = step(|| automatic::is_due()?.then(Inputs::load).transpose())? else {
        return Ok(false);
    };
    let challenger = match inputs.train(pace) {
        Err(resource_model::Error::Cancelled) => return Ok(false),
        trained => trained,
    };
    worker::reload_settings();
    if was_on && !settings::retention().auto_train {
        return Ok(false);
    }
    step(|| challenger?.store()).map(|()| true)
}

fn step<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, Aborted> {
    worker::transaction(|| work().unwrap_or_else(|failure| failure.raise()))
}

/// Keeps training to its share of a core, and ends it when the trainer is dismissed.
struct Pace {
    shared: Shared,
    rested_at: Instant,
}

impl Monitor for Pace {
    fn checkpoint(&mut self) -> resource_model::Result<()> {
        let is_wanted = || self.shared.trainee().load(SeqCst) != 0;
        let worked = self.rested_at.elapsed();
        if worked >= STINT {
            let until = Instant::now() + worked * REST_PER_WORK;
            while is_wanted() && Instant::now() < until {
                server::nap(
                    until.saturating_duration_since(Instant::now()) + Duration::from_millis(1),
                );
            }
            self.rested_at = Instant::now();
        }
        if is_wanted() { Ok(()) } else { Err(resource_model::Error::Cancelled) }
    }
}
