//! Trains a model on the stored samples, and stores it. The learning itself is in the model crate.
//!
//! - This file serves `train()` and `calibrate()`, which train in the caller's backend.
//! - `automatic` serves the background worker, and decides when to train and what to activate.

pub mod automatic;

use std::time::Instant;

use resource_model::eval::report;
use resource_model::plan::Operator;
use resource_model::train::{Options, train};
use resource_model::{Model, Monitor};

use crate::error::Result;
use crate::pg::ffi::server;
use crate::store::models::{self, NewModel};
use crate::store::samples;

/// Progress is reported this many times in one training, at even steps through the operators.
/// Guessed.
const PROGRESS_NOTICES: usize = 4;

/// A request to train on all stored samples.
pub struct Training {
    /// The name of the SQL function that trains, for the column `models.source`.
    pub source: &'static str,
    /// The model whose prices and trees the training starts from.
    pub base: Model,
    pub options: Options,
    pub activate: bool,
    /// No more trees are grown after this time.
    pub deadline: Option<Instant>,
}

impl Training {
    /// Trains and stores the model, and returns its `model_id`.
    pub fn run(self) -> Result<i64> {
        let stored = samples::load()?;
        let samples: Vec<_> = stored.iter().map(|(_, sample)| sample).collect();
        let mut progress = ProgressNotices {
            statements: samples.len(),
            step_reported: None,
            deadline: self.deadline,
        };
        let trained = train(&samples, &self.base, &self.options, &mut progress)?;
        models::insert(&NewModel {
            model: &trained.model,
            source: self.source,
            samples: samples.len(),
            last_sample_id: stored.last().map_or(0, |(sample_id, _)| *sample_id),
            report: report::training_report(&trained, &samples, &self.options),
            activate: self.activate,
        })
    }
}

/// A monitor that checks for interrupts, so that long work can be cancelled.
pub struct Cancellable;

impl Monitor for Cancellable {
    fn checkpoint(&mut self) -> resource_model::Result<()> {
        server::check_for_interrupts();
        Ok(())
    }
}

/// A monitor that checks for interrupts and the deadline, and reports progress to the client.
struct ProgressNotices {
    statements: usize,
    step_reported: Option<usize>,
    deadline: Option<Instant>,
}

impl Monitor for ProgressNotices {
    fn checkpoint(&mut self) -> resource_model::Result<()> {
        Cancellable.checkpoint()
    }

    fn is_out_of_time(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() > deadline)
    }

    fn progress(&mut self, operator: Operator, rows: usize, done: usize, total: usize) {
        let step = Some(PROGRESS_NOTICES * done / total);
        if std::mem::replace(&mut self.step_reported, step) != step {
            let (statements, name) = (self.statements, operator.name());
            pgrx::notice!(
                "training on {statements} statements: operator {} of {total} ({name}, {rows} samples)",
                done + 1
            );
        }
    }
}
