//! From samples to a model.

mod corrections;
mod examples;
mod operators;
mod options;
mod row_corrections;
mod split;

pub use corrections::corrections;
pub(crate) use examples::collect as collect_rows;
pub use operators::{Method, fit_operators};
pub use options::Options;
pub use split::Part;

use std::collections::HashMap;

use crate::correction::{Corrections, History};
use crate::error::Result;
use crate::estimate::interval::{Familiarity, Intervals};
use crate::estimate::warning::WarningKind;
use crate::estimate::{Estimate, Estimator, Model, RERUN_VARIANCE};
use crate::flow::RowCounts;
use crate::monitor::Monitor;
use crate::sample::metrics::ratio_error;
use crate::sample::{Origin, Resource, Sample, Usage};
use crate::stats::median;

/// More held-out statements than this would not move a range.
const MAX_TESTED: usize = 3000;

/// A new model, and how it did on the statements that were held out from it.
pub struct Trained<'a> {
    pub model: Model,
    pub held_out: Vec<Outcome<'a>>,
}

pub struct Outcome<'a> {
    pub sample: &'a Sample,
    pub estimate: Usage,
}

/// Trains on `samples`, which are oldest first. `base` is the model that prices start from, and
/// that supplies the operators which the samples lack. The same inputs give the same model.
pub fn train<'a>(
    samples: &[&'a Sample],
    base: &Model,
    options: &Options,
    monitor: &mut dyn Monitor,
) -> Result<Trained<'a>> {
    let (tested, fitted) = hold_out(samples, options.seed);
    let mut model = Model {
        forms: base.forms.updated(&fitted),
        fits_machine: true,
        seed: options.seed,
        ..Model::nominal()
    };
    // On the rows that really flowed, so that the planner's errors do not blur what a row costs.
    model.operators = fit_operators(
        &fitted,
        Method::Default(base),
        RowCounts::Actual,
        &model.forms,
        options,
        monitor,
    )?;

    let trial = corrections(&model, &fitted, monitor)?;
    let (informed, ignorant) = (
        Estimator { model: &model, corrections: &trial },
        Estimator { model: &model, corrections: &Corrections::default() },
    );
    let (mut held_out, mut scores) = (Vec::new(), Vec::new());
    for &sample in &tested {
        monitor.checkpoint()?;
        let estimate = informed.estimate(&sample.plan);
        held_out.push(Outcome { sample, estimate: estimate.usage });
        // Calibration's tables are too regular to tell how a real database's estimates miss.
        if sample.origin == Origin::Workload {
            scores.push(score(&estimate, sample));
            if estimate.familiarity != Familiarity::New {
                scores.push(score(&ignorant.estimate(&sample.plan), sample));
            }
        }
    }
    scores.extend(rerun_scores(samples));
    model.intervals = Intervals::fit(&scores);
    model.corrections = corrections(&model, samples, monitor)?;
    Ok(Trained { model, held_out })
}

/// The statements to test on, and the rest. With too few to spare, none is held out.
pub fn hold_out<'a>(samples: &[&'a Sample], seed: u64) -> (Vec<&'a Sample>, Vec<&'a Sample>) {
    let (tested, fitted): (Vec<&Sample>, Vec<&Sample>) =
        samples.iter().partition(|sample| Part::of(sample, seed) == Part::Testing);
    if fitted.len() < tested.len() {
        return (Vec::new(), samples.to_vec());
    }
    (crate::stats::thinned(&tested, MAX_TESTED), fitted)
}

fn score(estimate: &Estimate, sample: &Sample) -> (Familiarity, [f64; Resource::COUNT]) {
    let actual = sample.usage();
    let score = |r| {
        // A range that was stretched for a node that may be empty holds its upper side anyway.
        let stretched =
            estimate.warnings.iter().any(|warning| warning.kind == WarningKind::LikelyEmpty);
        let covered = stretched && (estimate.usage[r]..=estimate.high[r]).contains(&actual[r]);
        if covered {
            0.0
        } else {
            ratio_error(r, estimate.usage[r], actual[r]).ln() / estimate.log_stddev[r]
        }
    };
    (estimate.familiarity, Resource::each(score))
}

/// How far the latest run of each repeated statement lay from the runs before it.
fn rerun_scores(samples: &[&Sample]) -> Vec<(Familiarity, [f64; Resource::COUNT])> {
    let mut runs: HashMap<_, Vec<Usage>> = HashMap::new();
    for sample in samples.iter().filter(|sample| sample.origin == Origin::Workload) {
        runs.entry(History::rerun_id(&sample.plan)).or_default().push(sample.usage());
    }
    let score = |runs: &Vec<Usage>| {
        let (latest, earlier) = runs.split_last().filter(|(_, earlier)| !earlier.is_empty())?;
        let score = |r: Resource| {
            let usual = median(earlier.iter().map(|run| run[r])).unwrap_or_default();
            ratio_error(r, usual, latest[r]).ln() / RERUN_VARIANCE[r as usize].sqrt()
        };
        Some((Familiarity::SameStatement, Resource::each(score)))
    };
    runs.values().filter_map(score).collect()
}
