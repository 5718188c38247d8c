//! Scores the estimates of memory and of spills, on statements that ran under varied settings.

use std::path::Path;

use anyhow::Result;
use resource_model::Model;
use resource_model::cost::Footprint;
use resource_model::estimate::Estimate;
use resource_model::estimate::schedule::Schedule;
use resource_model::plan::{Attribute, Operator};
use serde::Serialize;

use super::records::{self, Case};
use super::scenario::{self, Fold};

const MB: f64 = 1024.0 * 1024.0;

/// Each pair of shares is first from the plan alone, and then with the true rows.
#[derive(Serialize)]
pub struct Scores {
    /// The number of statements that used over 1 MB, which `within_2` is scored on.
    large: usize,
    within_2: [f64; 2],
    /// The number that `spill_right` is scored on: all that spilled, and as many that did not.
    balanced: usize,
    spill_right: [f64; 2],
}

struct Prediction {
    case: Case,
    actual: Footprint,
    /// The estimate from the plan alone, and that with the true rows.
    estimates: [Footprint; 2],
}

impl Prediction {
    fn of(case: Case, model: &Model) -> Self {
        let footprint = |estimate: Estimate| Schedule::of(&case.sample.plan, &estimate).footprint();
        let estimates = [
            model.estimate(&case.sample.plan),
            model.estimator().estimate_with_true_rows(&case.sample),
        ]
        .map(footprint);
        Self { actual: case.sample.footprint(), estimates, case }
    }

    fn is_large(&self) -> bool {
        self.actual.memory_bytes > MB
    }

    /// Returns the memory used divided by `work_mem`. The higher it is, the harder it is to predict
    /// that the statement does not spill.
    fn work_mem_ratio(&self) -> f64 {
        let plan = &self.case.sample.plan;
        let startup = plan.position(Operator::Startup).map(|at| &plan.nodes[at]);
        startup.map_or(0.0, |startup| {
            self.actual.memory_bytes / startup.get(Attribute::MemoryLimitBytes)
        })
    }

    fn is_within_2x(&self, at: usize) -> bool {
        (0.5..=2.0).contains(&(self.estimates[at].memory_bytes / self.actual.memory_bytes))
    }

    fn predicts_spill(&self, at: usize) -> bool {
        (self.estimates[at].temp_bytes >= 1.0) == (self.actual.temp_bytes > 0.0)
    }
}

/// Scores one scenario, or returns `None` if it has no statements under varied settings.
pub fn scores(folder: &Path, folds: &[Fold]) -> Result<Option<Scores>> {
    let predictions = predictions(folder, folds)?;
    let large: Vec<_> = predictions.iter().filter(|prediction| prediction.is_large()).collect();
    let share = |predictions: &[&Prediction], holds: &dyn Fn(&Prediction) -> bool| {
        predictions.iter().filter(|prediction| holds(prediction)).count() as f64
            / predictions.len() as f64
    };
    let (mut all, mut others): (Vec<_>, Vec<_>) =
        predictions.iter().partition(|prediction| prediction.actual.temp_bytes > 0.0);
    others.sort_by(|a, b| b.work_mem_ratio().total_cmp(&a.work_mem_ratio()));
    all.extend(others.into_iter().take(all.len()));
    Ok((!predictions.is_empty()).then(|| Scores {
        large: large.len(),
        within_2: [0, 1].map(|at| share(&large, &|prediction| prediction.is_within_2x(at))),
        balanced: all.len(),
        spill_right: [0, 1].map(|at| share(&all, &|prediction| prediction.predicts_spill(at))),
    }))
}

fn predictions(folder: &Path, folds: &[Fold]) -> Result<Vec<Prediction>> {
    let mut predictions = Vec::new();
    for fold in folds {
        let cases = records::read(folder, fold.memory_set.as_slice())?.cases;
        predictions.extend(cases.into_iter().map(|case| Prediction::of(case, &fold.model)));
    }
    Ok(predictions)
}

/// Prints the scores of each scenario, and up to `count` of its wrong estimates.
pub fn misses(folder: &Path, count: usize) -> Result<()> {
    let base = scenario::base_model(folder)?;
    for scenario in scenario::all().iter().filter(|scenario| scenario.has_memory_sets) {
        let folds = scenario.train(folder, &base)?;
        println!("{}: {}", scenario.key, serde_json::to_string(&scores(folder, &folds)?)?);
        let is_miss = |prediction: &Prediction| {
            (prediction.is_large() && !prediction.is_within_2x(0)) || !prediction.predicts_spill(0)
        };
        for Prediction { case, actual, estimates } in
            predictions(folder, &folds)?.into_iter().filter(is_miss).take(count)
        {
            let [planned, with_true_rows, actual] =
                [estimates[0], estimates[1], actual].map(|footprint| {
                    format!(
                        "{:.0}+{:.0}",
                        footprint.memory_bytes / 1024.0,
                        footprint.temp_bytes / 1024.0
                    )
                });
            let sql = case.brief();
            println!(
                "  {}: {planned} kB, with true rows {with_true_rows}, actual {actual}: {sql}",
                case.label
            );
        }
    }
    Ok(())
}
