//! Trains a model on the stored samples, and stores it.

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

pub struct Training {
    /// The SQL function that asks for it.
    pub source: &'static str,
    pub base: Model,
    pub options: Options,
    pub activate: bool,
    /// From then on, no more trees are grown.
    pub deadline: Option<Instant>,
}

impl Training {
    /// Returns the new `model_id`.
    pub fn run(self) -> Result<i64> {
        let stored = samples::load()?;
        let samples: Vec<_> = stored.iter().map(|(_, sample)| sample).collect();
        let mut progress = Progress {
            statements: samples.len(),
            quarters_reported: None,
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

/// Lets a cancel through, and says nothing.
pub struct Cancellable;

impl Monitor for Cancellable {
    fn checkpoint(&mut self) -> resource_model::Result<()> {
        server::check_for_interrupts();
        Ok(())
    }
}

/// Also reports each quarter of the operators.
struct Progress {
    statements: usize,
    quarters_reported: Option<usize>,
    deadline: Option<Instant>,
}

impl Monitor for Progress {
    fn checkpoint(&mut self) -> resource_model::Result<()> {
        Cancellable.checkpoint()
    }

    fn is_out_of_time(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() > deadline)
    }

    fn progress(&mut self, operator: Operator, rows: usize, done: usize, total: usize) {
        let quarters = Some(4 * done / total);
        if std::mem::replace(&mut self.quarters_reported, quarters) != quarters {
            let (statements, name) = (self.statements, operator.name());
            pgrx::notice!(
                "training on {statements} statements: operator {} of {total} ({name}, {rows} samples)",
                done + 1
            );
        }
    }
}
