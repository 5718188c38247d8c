//! Trains a model on samples. [`train`] runs these steps in order:
//!
//! - `options.rs` has what a user may set.
//! - `split.rs` holds some statements out, for validation and for testing.
//! - `examples.rs` turns the plan nodes of the samples into examples for each operator.
//! - `operators.rs` fits prices over all operators, and then the models of each.
//! - `scaling_choice.rs` chooses the scaling functions of one operator, and its default model.
//!   `learn/scaling/mod.rs` tells the whole story of that choice.
//! - `corrections.rs` learns what those models still miss on the workload.
//! - `row_corrections.rs` is the part of that which corrects the planner's row counts.
//! - `intervals.rs` scores the errors on the test set, which fix the width of prediction intervals.

mod corrections;
mod examples;
mod intervals;
mod operators;
mod options;
mod row_corrections;
mod scaling_choice;
mod split;

pub use corrections::corrections;
pub(crate) use examples::collect_examples;
pub use operators::{Method, fit_operators};
pub use options::Options;
pub use split::TrainTestSplit;

use crate::error::Result;
use crate::estimate::Model;
use crate::flow::RowCounts;
use crate::monitor::Monitor;
use crate::sample::{Sample, Usage};

/// A new model, and its estimates for the samples that were held out from its fitting.
pub struct Trained<'a> {
    pub model: Model,
    pub held_out: Vec<TestEstimate<'a>>,
}

/// A sample of the test set, and what was estimated for it before anything was learned from it.
pub struct TestEstimate<'a> {
    pub sample: &'a Sample,
    pub estimate: Usage,
}

/// Trains a model on `samples`, which are oldest first. The same inputs give the same model.
///
/// Prices and trees start from those of `base`, which also supplies the operators that the samples
/// lack. Training fails if an option is out of range, if no plan node ran in any sample outside the
/// test set, or if `monitor` cancels it.
pub fn train<'a>(
    samples: &[&'a Sample],
    base: &Model,
    options: &Options,
    monitor: &mut dyn Monitor,
) -> Result<Trained<'a>> {
    let TrainTestSplit { train_set, test_set } = TrainTestSplit::of(samples, options.seed);
    let mut model = Model {
        swept_forms: base.swept_forms.updated(&train_set),
        trained_on_this_machine: true,
        seed: options.seed,
        ..Model::nominal()
    };
    // Fitting uses actual rows, so that the planner's errors do not blur what a row costs.
    model.operators = fit_operators(
        &train_set,
        Method::Default(base),
        RowCounts::Actual,
        &model.swept_forms,
        options,
        monitor,
    )?;

    // The test set shows the real error only under corrections that have not seen it.
    let mut scores = intervals::Scores::default();
    let estimates = scores.add_held_out(&model, &train_set, &test_set, monitor)?;
    let held_out = test_set.iter().zip(estimates);
    let held_out = held_out.map(|(&sample, estimate)| TestEstimate { sample, estimate }).collect();
    scores.add_other_buckets(&model, samples, options.seed, monitor)?;
    scores.add_reruns(samples);
    model.intervals = scores.fit();

    model.corrections = corrections(&model, samples, monitor)?;
    Ok(Trained { model, held_out })
}
