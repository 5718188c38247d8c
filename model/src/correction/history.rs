//! History: what a statement used when it last ran with the same constants and the same plan.

use serde::{Deserialize, Serialize};

use crate::plan::{Attribute, Plan, PlanTree};
use crate::sample::{Resource, Sample, Usage};
use crate::stats::median;
use crate::util::Digest;
use crate::util::digest_map::{Builder, DigestMap};

/// A model keeps this many statements, the most recently run. Guessed.
const MAX_STATEMENTS: usize = 10_000;
/// A statement's usage is the median of at most this many of its latest runs. Guessed.
const MAX_RUNS: usize = 7;

/// An entry has half of its weight after this change in [`log_table_size`], which for a single
/// table is a factor of 1.5. Guessed.
const HALF_WEIGHT_LOG_CHANGE: f64 = 0.4;
/// The power of that change by which the weight falls. A high one keeps nearly the full weight
/// for small changes. Guessed.
const WEIGHT_DECAY_EXPONENT: i32 = 4;
/// Runs are comparable while [`log_table_size`] changes by no more than this. Guessed.
const SAME_SIZE_LOG_CHANGE: f64 = HALF_WEIGHT_LOG_CHANGE / 4.0;

/// The variance of log CPU time between runs of one statement. Guessed.
const RUN_CPU_VARIANCE: f64 = 0.015;
/// The least variance of log usage around the model's estimate. Together with
/// [`RUN_CPU_VARIANCE`], it weighs the runs against the model. Guessed.
const MIN_MODEL_VARIANCE: f64 = 0.04;

/// A stored entry with a larger log factor is corrupt. Guessed.
const MAX_STORED_LOG_FACTOR: f32 = 100.0;

/// One statement's history. It is a factor on the model's estimate and not an amount, so that the
/// estimate still follows tables that grow a little.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Entry {
    log_factors: [f32; Resource::COUNT],
    log_table_size: f32,
}

/// The history of each statement, by [`key`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History(DigestMap<Entry>);

/// The correction that history gives for a plan.
pub struct HistoryMatch {
    /// The log of the factor on each resource, already multiplied by `weight`.
    pub log_factors: [f64; Resource::COUNT],
    /// This is 1 for tables of unchanged size, and falls towards 0 as they change.
    pub weight: f64,
}

impl History {
    /// Builds the history of `samples`, which are oldest first. `estimate` must return the model's
    /// estimate without history.
    pub fn learn<'a>(
        samples: impl IntoIterator<Item = &'a Sample>,
        estimate: impl Fn(&Plan) -> Usage,
    ) -> Self {
        let mut builder: Builder<Vec<&Sample>> = Builder::default();
        for sample in samples {
            let runs = builder.entry(key(&sample.plan));
            if runs.last().is_some_and(|last| {
                let change = log_table_size(&last.plan) - log_table_size(&sample.plan);
                change.abs() > SAME_SIZE_LOG_CHANGE
            }) {
                runs.clear();
            }
            if runs.len() == MAX_RUNS {
                runs.remove(0);
            }
            runs.push(sample);
        }
        Self(builder.build(MAX_STATEMENTS, |runs| {
            let plan = &runs[runs.len() - 1].plan;
            let estimated = estimate(plan);
            Entry {
                log_factors: Resource::each(|r| fit_log_factor(&runs, r, estimated[r]) as f32),
                log_table_size: log_table_size(plan) as f32,
            }
        }))
    }

    /// Returns an identifier that runs of one statement share if their tables are about the same
    /// size.
    pub fn rerun_id(plan: &Plan) -> Digest {
        key(plan).number((log_table_size(plan) / SAME_SIZE_LOG_CHANGE) as u64)
    }

    /// Returns the correction for a plan, if the statement has run with that plan before.
    pub fn lookup(&self, tree: &PlanTree) -> Option<HistoryMatch> {
        let plan = tree.plan;
        let entry = self.0.get(key_from(plan.statement_id_from(tree.id()), tree.state_id()))?;
        let change = log_table_size(plan) - f64::from(entry.log_table_size);
        let weight = 1.0 / (1.0 + (change / HALF_WEIGHT_LOG_CHANGE).powi(WEIGHT_DECAY_EXPONENT));
        let log_factors = entry.log_factors.map(|factor| weight * f64::from(factor));
        Some(HistoryMatch { log_factors, weight })
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.0.values().all(|entry| {
            entry.log_table_size.is_finite()
                && entry.log_factors.iter().all(|factor| factor.abs() <= MAX_STORED_LOG_FACTOR)
        })
    }
}

/// Identifies a statement, in the state that its tables are in.
fn key(plan: &Plan) -> Digest {
    key_from(plan.statement_id(), plan.state_id())
}

fn key_from(statement_id: Digest, state_id: Digest) -> Digest {
    statement_id.with(state_id)
}

/// Returns log(median of the runs / `estimated`), shrunk towards zero as far as the noise between
/// runs could explain it.
fn fit_log_factor(runs: &[&Sample], resource: Resource, estimated: f64) -> f64 {
    let actual = median(runs.iter().map(|run| run.usage()[resource])).unwrap_or_default();
    let log_error = ((actual + resource.floor()) / (estimated + resource.floor())).ln();
    // Reads repeat exactly, but one run's CPU time may be a worse predictor than the model.
    let run_variance =
        if resource == Resource::Cpu { RUN_CPU_VARIANCE / runs.len() as f64 } else { 0.0 };
    let model_variance = MIN_MODEL_VARIANCE.max(log_error * log_error);
    log_error * model_variance / (model_variance + run_variance)
}

/// Sums the log pages of the plan's table scans, and divides by the square root of their number.
/// A mean would hide a large change in one table, and a plain sum would overstate small changes in
/// many.
fn log_table_size(plan: &Plan) -> f64 {
    let scans = plan.nodes.iter().filter(|node| node.operator.reads_table());
    let (sum, count) = scans.fold((0.0, 0.0), |(sum, count), node| {
        (sum + (node.get(Attribute::TablePages) + 1.0).ln(), count + 1.0)
    });
    sum / f64::max(count, 1.0).sqrt()
}
