//! For working on the model: the default technique's scores, and the operators behind its misses.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use resource_model::estimate::Estimate;
use resource_model::estimate::interval::Confidence;
use resource_model::eval::coverage;
use resource_model::sample::metrics::{Scores, ratio_error};
use resource_model::{Resource, Usage};

use super::records::Case;
use super::scenario::{self, Fold};

struct Trial<'a> {
    case: &'a Case,
    planned: Estimate<'a>,
    with_true_rows: Estimate<'a>,
}

/// Scores the scenarios in `only`, or all, and explains the `worst` misses of each.
pub fn run(folder: &Path, worst: usize, only: &[&str]) -> Result<()> {
    let base = scenario::base_model(folder)?;
    for scenario in
        scenario::all().iter().filter(|scenario| only.is_empty() || only.contains(&scenario.key))
    {
        let folds = scenario.train(folder, &base)?;
        let mut trials: Vec<Trial> = folds.iter().flat_map(trials).collect();
        for &resource in Resource::ALL {
            summarise(scenario.key, resource, &trials)?;
            if worst > 0 {
                blame_operators(resource, &trials);
            }
            let miss = |trial: &Trial| {
                ratio_error(resource, trial.planned.usage[resource], trial.case.truth[resource])
            };
            trials.sort_by(|a, b| miss(b).total_cmp(&miss(a)));
            trials
                .iter()
                .take(worst)
                .filter(|trial| miss(trial) > 1.5)
                .for_each(|trial| explain(resource, trial));
        }
    }
    Ok(())
}

fn trials(fold: &Fold) -> impl Iterator<Item = Trial<'_>> {
    fold.tests.cases.iter().map(|case| Trial {
        case,
        planned: fold.model.estimate(&case.sample.plan),
        with_true_rows: fold.model.estimator().estimate_with_true_rows(&case.sample),
    })
}

fn summarise(key: &str, resource: Resource, trials: &[Trial]) -> Result<()> {
    let scores = |keep: &dyn Fn(&Trial) -> bool, guess: fn(&Trial) -> Usage| {
        Scores::of(
            resource,
            trials
                .iter()
                .filter(|trial| keep(trial))
                .map(|trial| (guess(trial)[resource], trial.case.truth[resource])),
        )
    };
    let all = |guess| scores(&|_| true, guess).context("no test statements");
    let (planned, exact, rerun) = (
        all(|t| t.planned.usage)?,
        all(|t| t.with_true_rows.usage)?,
        all(|t| t.case.sample.usage())?,
    );
    let (estimates, truths): (Vec<_>, Vec<_>) =
        trials.iter().map(|trial| (trial.planned.clone(), trial.case.truth)).unzip();
    let by_confidence = Confidence::ALL.iter().filter_map(|&level| {
        let scores =
            scores(&|trial| trial.planned.confidence() == level, |trial| trial.planned.usage)?;
        Some(format!(" {} {}: {:.2}", scores.queries, level.name(), scores.median_ratio))
    });
    println!(
        "{key:9}{:14}within 1.5x {:3.0}%  median {:.2}  p90 {:5.2} | true rows {:3.0}% | rerun {:3.0}% | in range {:3.0}% |{}",
        resource.name(),
        100.0 * planned.within_1_5,
        planned.median_ratio,
        planned.p90_ratio,
        100.0 * exact.within_1_5,
        100.0 * rerun.within_1_5,
        100.0 * coverage(resource, &estimates, &truths),
        by_confidence.collect::<String>(),
    );
    Ok(())
}

/// With true rows: how much of a statement's usage each operator misses by, each way, on average.
fn blame_operators(resource: Resource, trials: &[Trial]) {
    let mut totals: BTreeMap<&str, [f64; 3]> = BTreeMap::new();
    for Trial { case, with_true_rows, .. } in trials {
        let whole =
            case.sample.usage()[resource].max(with_true_rows.usage[resource]) + resource.floor();
        for (at, node) in case.sample.plan.nodes.iter().enumerate() {
            let actual = case.sample.measurements[at].usage[resource];
            let error = with_true_rows.operators[at].usage[resource] - actual;
            let total = totals.entry(node.operator.name()).or_default();
            for (total, amount) in total.iter_mut().zip([actual, error.max(0.0), error.min(0.0)]) {
                *total += 100.0 * amount / whole / trials.len() as f64;
            }
        }
    }
    for (name, [share, over, under]) in
        totals.into_iter().filter(|(_, [_, over, under])| over - under > 0.4)
    {
        println!("    {name:18} {share:4.1}% of usage, {over:+5.1}% {under:+5.1}%");
    }
}

fn explain(resource: Resource, Trial { case, planned, with_true_rows }: &Trial) {
    let sql = case.brief();
    let (estimate, exact, truth) =
        (planned.usage[resource], with_true_rows.usage[resource], case.truth[resource]);
    println!(
        "  {}: {estimate:.2}, with true rows {exact:.2}, actual {truth:.2}: {sql}",
        case.label
    );
    let actual = |at: usize| case.sample.measurements[at].usage[resource];
    let gap = |at: usize| (planned.operators[at].usage[resource] - actual(at)).abs();
    let mut order: Vec<usize> = (0..planned.operators.len()).collect();
    order.sort_by(|&a, &b| gap(b).total_cmp(&gap(a)));
    for at in order.into_iter().take(3).filter(|&at| gap(at) > 0.15 * (estimate - truth).abs()) {
        let (guess, real) = (&planned.operators[at], &with_true_rows.operators[at]);
        println!(
            "    {at:3} {:18} {:9.2} / {:9.2} / {:9.2}   loops {:.0} / {:.0}, examined {:.0} / {:.0}, rows {:.0} / {:.0}",
            case.sample.plan.nodes[at].operator.name(),
            guess.usage[resource],
            real.usage[resource],
            actual(at),
            guess.flow.loops,
            real.flow.loops,
            guess.flow.examined,
            real.flow.examined,
            guess.flow.rows,
            real.flow.rows,
        );
    }
}
