//! Scores a model beside its rivals, on samples that none of them trained on.

pub mod baselines;
pub mod error_analysis;
pub mod report;
pub mod validation;

use crate::error::Result;
use crate::estimate::{Estimate, Estimator, Model};
use crate::flow::RowCounts;
use crate::monitor::Monitor;
use crate::sample::metrics::Scores;
use crate::sample::{Origin, Resource, Sample, Usage};
use crate::train::{self, Options};
use baselines::{Baseline, Baselines};

/// So many samples since training make a test set of their own.
const ENOUGH: usize = 10;
const MAX_TESTED: usize = 5000;

/// Which samples an evaluation used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// Those taken since the model was trained.
    Newer,
    /// The same, but the model's own samples are gone, so each half of them trained the rivals
    /// for the other half. That favours the rivals.
    NewerOnly,
    /// Those that training held out.
    HeldOut,
}

pub struct Line {
    pub technique: &'static str,
    pub resource: Resource,
    pub scores: Scores,
    /// Only the default technique gives ranges.
    pub range_coverage: Option<f64>,
}

pub struct Evaluation {
    pub basis: Basis,
    /// Empty when there is nothing to test on.
    pub lines: Vec<Line>,
}

/// `older` are the samples that were there when the model was trained, and `newer` the rest.
pub fn evaluate(
    model: &Model,
    older: &[&Sample],
    newer: &[&Sample],
    counts: RowCounts,
    monitor: &mut dyn Monitor,
) -> Result<Evaluation> {
    let (held_out, fitted) = train::hold_out(older, model.seed);
    let relearned;
    let (basis, tested, corrections) = if newer.len() >= ENOUGH || held_out.is_empty() {
        (
            if older.is_empty() { Basis::NewerOnly } else { Basis::Newer },
            crate::stats::thinned(newer, MAX_TESTED),
            &model.corrections,
        )
    } else {
        // The stored feedback has seen the held-out statements too.
        relearned = train::corrections(model, &fitted, monitor)?;
        (Basis::HeldOut, workload_if_any(held_out), &relearned)
    };
    let folds: Vec<(Vec<&Sample>, Vec<&Sample>)> = match basis {
        Basis::Newer => vec![(older.to_vec(), tested)],
        Basis::HeldOut => vec![(fitted, tested)],
        Basis::NewerOnly => {
            let half =
                |first: usize| tested.iter().copied().skip(first).step_by(2).collect::<Vec<_>>();
            vec![(half(0), half(1)), (half(1), half(0))]
        }
    };

    let (mut actuals, mut estimates, mut guesses) =
        (Vec::new(), Vec::new(), vec![Vec::new(); Baseline::COUNT]);
    let options = Options { seed: model.seed, ..Options::default() };
    for (training, tested) in
        folds.iter().filter(|(training, tested)| !training.is_empty() && !tested.is_empty())
    {
        let baselines = Baselines::fit(training, counts, &model.forms, &options, monitor)?;
        for sample in tested {
            monitor.checkpoint()?;
            actuals.push(sample.usage());
            estimates.push(Estimator { model, corrections }.estimate_sample(sample, counts));
            Baseline::ALL
                .iter()
                .for_each(|&rival| guesses[rival as usize].push(baselines.estimate(rival, sample)));
        }
    }
    let own: Vec<Usage> = estimates.iter().map(|estimate| estimate.usage).collect();
    let techniques =
        Baseline::ALL.iter().map(|rival| rival.name()).zip(&guesses).chain([("default", &own)]);
    let lines = techniques.flat_map(|(technique, guesses)| {
        let (actuals, estimates) = (&actuals, &estimates);
        Resource::ALL.iter().filter_map(move |&resource| {
            let scores = Scores::of(
                resource,
                guesses
                    .iter()
                    .zip(actuals)
                    .map(|(guess, actual)| (guess[resource], actual[resource])),
            )?;
            let range_coverage =
                (technique == "default").then(|| coverage(resource, estimates, actuals));
            Some(Line { technique, resource, scores, range_coverage })
        })
    });
    Ok(Evaluation { basis, lines: lines.collect() })
}

/// The share of the actuals that lie in their estimate's range.
pub fn coverage(resource: Resource, estimates: &[Estimate], actuals: &[Usage]) -> f64 {
    let holds = |(estimate, actual): &(&Estimate, &Usage)| {
        (estimate.low[resource]..=estimate.high[resource]).contains(&actual[resource])
    };
    estimates.iter().zip(actuals).filter(holds).count() as f64 / actuals.len() as f64
}

/// A user asks how far to trust the model on their own queries.
fn workload_if_any(samples: Vec<&Sample>) -> Vec<&Sample> {
    let workload: Vec<&Sample> =
        samples.iter().copied().filter(|sample| sample.origin == Origin::Workload).collect();
    if workload.len() >= ENOUGH { workload } else { samples }
}
