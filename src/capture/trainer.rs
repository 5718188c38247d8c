//! The background worker for `auto_train`. The server has at most one, in one database at a time.
//!
//! It is a separate process from the writer, which has to keep emptying the queue during training.
//! This file only runs and throttles the worker. `crate::training::automatic` decides when training
//! is due and whether the new model goes live.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use resource_model::Monitor;

use super::shared::SharedState;
use super::{DATABASE_CHECK_INTERVAL, WORKER_SETTINGS};
use crate::error::Result;
use crate::pg::ffi::server;
use crate::pg::ipc::worker::{self, Aborted};
use crate::settings;
use crate::training::automatic::{self, TrainingInputs};

/// The trainer sleeps this many times as long as it works, and so uses a tenth of one core.
/// Guessed.
const SLEEP_FACTOR: u32 = 9;
/// The trainer works at least this long between two sleeps. Guessed.
const MIN_WORK_TIME: Duration = Duration::from_millis(20);
/// The most trainings that one trainer runs, if samples keep arriving. It then exits, so that other
/// databases get a turn. Guessed.
const MAX_ROUNDS: usize = 3;
/// How long a database waits after a failed training, whose cause is likely to persist. Guessed.
const RETRY_SECONDS: u64 = 600;

/// Returns this database's OID in the upper half, and the current second in the lower. Two such
/// words are close only if they are for the same database and close in time.
fn database_and_second() -> u64 {
    u64::from(server::database_id()) << 32 | u64::from((server::now() / 1_000_000) as u32)
}

/// Launches the trainer for this database, if training is due and no trainer is running. A writer
/// calls it outside any transaction.
pub fn start_if_due(shared: SharedState) {
    if shared.trainer().is_active()
        || database_and_second().abs_diff(shared.last_training_failure().load(SeqCst))
            < RETRY_SECONDS
        || !in_transaction(automatic::is_due).unwrap_or(false)
        || !shared.trainer().request()
    {
        return;
    }
    shared.trainer_database().store(server::database_id().into(), SeqCst);
    if !worker::launch(c"resource_estimator_trainer", c"resource_estimator trainer", 0) {
        shared.record_error(
            "background training could not start, because max_worker_processes leaves no slot free",
        );
    }
}

worker::export_worker!(resource_estimator_trainer => main);

fn main(_: u64) {
    let Some(shared) = SharedState::get().filter(|shared| shared.trainer().claim()) else { return };
    worker::on_exit(Box::new(move || shared.trainer().release()));
    let database = shared.trainer_database().load(SeqCst);
    worker::connect(database as u32, WORKER_SETTINGS);
    let mut throttle = Throttle { working_since: Instant::now() };
    for _ in 0..MAX_ROUNDS {
        match train_if_due(&mut throttle) {
            Ok(true) => {}
            Ok(false) => return,
            Err(aborted) => {
                shared.last_training_failure().store(database_and_second(), SeqCst);
                return shared
                    .record_error(&format!("background training failed: {}", aborted.message));
            }
        }
    }
}

/// Trains a model and stores it. Returns false if training was not due, was stopped, or was turned
/// off meanwhile. No transaction is open during the training itself.
fn train_if_due(throttle: &mut Throttle) -> std::result::Result<bool, Aborted> {
    let was_on = settings::writer_settings().auto_train;
    let Some(inputs) =
        in_transaction(|| automatic::is_due()?.then(TrainingInputs::load).transpose())?
    else {
        return Ok(false);
    };
    let trained = match inputs.train(throttle) {
        Err(resource_model::Error::Cancelled) => return Ok(false),
        trained => trained,
    };
    worker::reload_settings();
    if was_on && !settings::writer_settings().auto_train {
        return Ok(false);
    }
    in_transaction(|| trained?.store()).map(|()| true)
}

/// Runs `work` in a transaction, which a failure aborts.
fn in_transaction<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, Aborted> {
    worker::transaction(|| work().unwrap_or_else(|failure| failure.raise()))
}

/// Holds training to its share of a core, and cancels it when the trainer has to leave its
/// database.
struct Throttle {
    working_since: Instant,
}

impl Monitor for Throttle {
    fn checkpoint(&mut self) -> resource_model::Result<()> {
        let worked = self.working_since.elapsed();
        if worked >= MIN_WORK_TIME {
            let until = Instant::now() + worked * SLEEP_FACTOR;
            while Instant::now() < until {
                if worker::database_is_wanted() {
                    return Err(resource_model::Error::Cancelled);
                }
                // `WaitLatch` takes whole milliseconds, so the time is rounded up.
                let left =
                    until.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
                server::wait_latch(left.min(DATABASE_CHECK_INTERVAL));
            }
            self.working_since = Instant::now();
        }
        Ok(())
    }
}
