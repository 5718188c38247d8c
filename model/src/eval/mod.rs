//! Measures how accurate a model is.
//!
//! This file scores a model beside its baselines, on samples that none of them was trained on.
//!
//! - `baselines/` has the techniques that the model is compared with.
//! - `report.rs` describes a training run and its held-out scores as JSON.
//! - `validation.rs` has the measures by which automatic training compares models and detects
//!   drift.
//! - `error_analysis.rs` explains the error on a single sample.

pub mod baselines;
pub mod error_analysis;
pub mod report;
pub mod validation;

use crate::error::Result;
use crate::estimate::duration::Elapsed;
use crate::estimate::{Estimate, Model};
use crate::flow::RowCounts;
use crate::monitor::Monitor;
use crate::sample::metrics::Scores;
use crate::sample::{Counter, Origin, Resource, Sample, Usage};
use crate::train::{self, Options, TrainTestSplit};
use baselines::{Baseline, Baselines};

/// The fewest samples that make a test set. With this many, newer samples are preferred to held-out
/// ones, and the workload's to calibration's. Guessed.
const MIN_TEST_SAMPLES: usize = 10;
/// The most of the newer samples that are tested on, to bound an evaluation's time. Guessed.
const MAX_TEST_SAMPLES: usize = 5000;

/// The name under which the model itself is listed beside its baselines.
const DEFAULT_TECHNIQUE: &str = "default";

/// Which samples an evaluation tested on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// The samples captured since the model was trained.
    Newer,
    /// The samples captured since the model was trained, when its own samples are gone. The
    /// baselines are trained on each half and tested on the other, which favours them.
    NewerOnly,
    /// The samples that the model's training held out.
    HeldOut,
}

/// The scores of one technique for one resource.
pub struct TechniqueScores {
    pub technique: &'static str,
    /// The name of a [`Resource`], or `elapsed_ms`.
    pub resource: &'static str,
    pub scores: Scores,
    /// The share of the actuals inside their prediction interval. Baselines have no intervals.
    pub interval_coverage: Option<f64>,
}

pub struct Evaluation {
    pub basis: Basis,
    /// The scores, which are empty when there is nothing to test on.
    pub scores: Vec<TechniqueScores>,
}

/// Scores `model` and every baseline on the same samples. `older` are the samples that existed when
/// the model was trained, and `newer` are the rest.
pub fn evaluate(
    model: &Model,
    older: &[&Sample],
    newer: &[&Sample],
    counts: RowCounts,
    monitor: &mut dyn Monitor,
) -> Result<Evaluation> {
    let TrainTestSplit { train_set, test_set: held_out } = TrainTestSplit::of(older, model.seed);
    let relearned;
    let (basis, test_set, corrections) = if newer.len() >= MIN_TEST_SAMPLES || held_out.is_empty() {
        (
            if older.is_empty() { Basis::NewerOnly } else { Basis::Newer },
            crate::stats::subsample(newer, MAX_TEST_SAMPLES),
            &model.corrections,
        )
    } else {
        // The stored corrections have seen the held-out statements, so they are learned again
        // without those.
        relearned = train::corrections(model, &train_set, monitor)?;
        (Basis::HeldOut, prefer_workload(held_out), &relearned)
    };
    // Each fold is a set that the baselines train on, and a set that all techniques are tested on.
    let folds: Vec<(Vec<&Sample>, Vec<&Sample>)> = match basis {
        Basis::Newer => vec![(older.to_vec(), test_set)],
        Basis::HeldOut => vec![(train_set, test_set)],
        Basis::NewerOnly => {
            let half =
                |first: usize| test_set.iter().copied().skip(first).step_by(2).collect::<Vec<_>>();
            vec![(half(0), half(1)), (half(1), half(0))]
        }
    };

    let (mut actuals, mut estimates, mut baseline_usages) =
        (Vec::new(), Vec::new(), vec![Vec::new(); Baseline::COUNT]);
    let mut durations = Vec::new();
    let options = Options { seed: model.seed, ..Options::default() };
    for (train_set, test_set) in
        folds.iter().filter(|(train_set, test_set)| !train_set.is_empty() && !test_set.is_empty())
    {
        let baselines = Baselines::fit(train_set, counts, &model.swept_forms, &options, monitor)?;
        for sample in test_set {
            monitor.checkpoint()?;
            actuals.push(sample.usage());
            let estimate = model.estimator_with(corrections).estimate_sample(sample, counts);
            durations.extend(sample.elapsed_ms().map(|actual_ms| {
                (Elapsed::of_sample(sample, &estimate, &corrections.durations), actual_ms)
            }));
            estimates.push(estimate);
            Baseline::ALL.iter().for_each(|&baseline| {
                baseline_usages[baseline as usize].push(baselines.estimate(baseline, sample))
            });
        }
    }
    let default_usages: Vec<Usage> = estimates.iter().map(|estimate| estimate.usage).collect();
    let techniques = Baseline::ALL
        .iter()
        .map(|baseline| baseline.name())
        .zip(&baseline_usages)
        .chain([(DEFAULT_TECHNIQUE, &default_usages)]);
    let scores = techniques.flat_map(|(technique, usages)| {
        let (actuals, estimates) = (&actuals, &estimates);
        Resource::ALL.iter().filter_map(move |&resource| {
            let scores = Scores::of(
                resource,
                usages
                    .iter()
                    .zip(actuals)
                    .map(|(usage, actual)| (usage[resource], actual[resource])),
            )?;
            let interval_coverage =
                (technique == DEFAULT_TECHNIQUE).then(|| coverage(resource, estimates, actuals));
            Some(TechniqueScores {
                technique,
                resource: resource.name(),
                scores,
                interval_coverage,
            })
        })
    });
    Ok(Evaluation { basis, scores: scores.chain(elapsed_scores(&durations)).collect() })
}

/// Scores estimated times on the clock against the actual ones. No baseline estimates them.
fn elapsed_scores(durations: &[(Elapsed, f64)]) -> Option<TechniqueScores> {
    let covered =
        durations.iter().filter(|(own, actual_ms)| (own.low_ms..=own.high_ms).contains(actual_ms));
    Some(TechniqueScores {
        technique: DEFAULT_TECHNIQUE,
        resource: Counter::ElapsedMs.name(),
        scores: Scores::of(
            Resource::Cpu,
            durations.iter().map(|(own, actual_ms)| (own.ms, *actual_ms)),
        )?,
        interval_coverage: Some(covered.count() as f64 / durations.len() as f64),
    })
}

/// Returns the share of the actuals that lie in their estimate's prediction interval.
pub fn coverage(resource: Resource, estimates: &[Estimate], actuals: &[Usage]) -> f64 {
    let is_covered = |(estimate, actual): &(&Estimate, &Usage)| {
        (estimate.low[resource]..=estimate.high[resource]).contains(&actual[resource])
    };
    estimates.iter().zip(actuals).filter(is_covered).count() as f64 / actuals.len() as f64
}

/// Drops calibration's samples if enough others remain, since users want to know how accurate the
/// model is on their own queries.
fn prefer_workload(samples: Vec<&Sample>) -> Vec<&Sample> {
    let workload: Vec<&Sample> =
        samples.iter().copied().filter(|sample| sample.origin == Origin::Workload).collect();
    if workload.len() >= MIN_TEST_SAMPLES { workload } else { samples }
}
