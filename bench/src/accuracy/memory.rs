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

/// Shares, each from the plan alone and with the true rows.
#[derive(Serialize)]
pub struct Scores {
    large: usize,
    within_2: [f64; 2],
    balanced: usize,
    spill_right: [f64; 2],
}

struct Trial {
    case: Case,
    actual: Footprint,
    estimates: [Footprint; 2],
}

impl Trial {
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

    /// Memory over `work_mem`: the higher, the harder it is to tell that there is no spill.
    fn load(&self) -> f64 {
        let plan = &self.case.sample.plan;
        let startup = plan.position(Operator::Startup).map(|at| &plan.nodes[at]);
        startup.map_or(0.0, |startup| {
            self.actual.memory_bytes / startup.get(Attribute::MemoryLimitBytes)
        })
    }

    fn is_close(&self, at: usize) -> bool {
        (0.5..=2.0).contains(&(self.estimates[at].memory_bytes / self.actual.memory_bytes))
    }

    fn foresees_spill(&self, at: usize) -> bool {
        (self.estimates[at].temp_bytes >= 1.0) == (self.actual.temp_bytes > 0.0)
    }
}

/// `None` for a scenario without such statements.
pub fn scores(folder: &Path, folds: &[Fold]) -> Result<Option<Scores>> {
    let trials = trials(folder, folds)?;
    let large: Vec<_> = trials.iter().filter(|trial| trial.is_large()).collect();
    let share = |trials: &[&Trial], holds: &dyn Fn(&Trial) -> bool| {
        trials.iter().filter(|trial| holds(trial)).count() as f64 / trials.len() as f64
    };
    let (mut all, mut others): (Vec<_>, Vec<_>) =
        trials.iter().partition(|trial| trial.actual.temp_bytes > 0.0);
    others.sort_by(|a, b| b.load().total_cmp(&a.load()));
    all.extend(others.into_iter().take(all.len()));
    Ok((!trials.is_empty()).then(|| Scores {
        large: large.len(),
        within_2: [0, 1].map(|at| share(&large, &|trial| trial.is_close(at))),
        balanced: all.len(),
        spill_right: [0, 1].map(|at| share(&all, &|trial| trial.foresees_spill(at))),
    }))
}

fn trials(folder: &Path, folds: &[Fold]) -> Result<Vec<Trial>> {
    let mut trials = Vec::new();
    for fold in folds {
        let cases = records::read(folder, fold.memory_set.as_slice())?.cases;
        trials.extend(cases.into_iter().map(|case| Trial::of(case, &fold.model)));
    }
    Ok(trials)
}

/// For working on the model: the scores, and up to `count` misses of each scenario.
pub fn misses(folder: &Path, count: usize) -> Result<()> {
    let base = scenario::base_model(folder)?;
    for scenario in scenario::all().iter().filter(|scenario| scenario.has_memory_sets) {
        let folds = scenario.train(folder, &base)?;
        println!("{}: {}", scenario.key, serde_json::to_string(&scores(folder, &folds)?)?);
        let is_miss =
            |trial: &Trial| (trial.is_large() && !trial.is_close(0)) || !trial.foresees_spill(0);
        for Trial { case, actual, estimates } in
            trials(folder, &folds)?.into_iter().filter(is_miss).take(count)
        {
            let [planned, informed, actual] = [estimates[0], estimates[1], actual].map(|own| {
                format!("{:.0}+{:.0}", own.memory_bytes / 1024.0, own.temp_bytes / 1024.0)
            });
            let sql = case.brief();
            println!(
                "  {}: {planned} kB, with true rows {informed}, actual {actual}: {sql}",
                case.label
            );
        }
    }
    Ok(())
}
