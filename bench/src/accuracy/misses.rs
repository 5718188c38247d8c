//! `make bench-misses`: prints the default technique's scores, and the operators behind its largest
//! errors.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use resource_model::estimate::Estimate;
use resource_model::estimate::interval::Confidence;
use resource_model::eval::coverage;
use resource_model::sample::metrics::{Scores, ratio_error};
use resource_model::stats::median;
use resource_model::{Resource, Usage};

use super::records::Case;
use super::scenario::{self, Fold};

struct Prediction<'a> {
    case: &'a Case,
    planned: Estimate<'a>,
    with_true_rows: Estimate<'a>,
}

impl Prediction<'_> {
    fn error(&self, resource: Resource) -> f64 {
        ratio_error(resource, self.planned.usage[resource], self.case.truth[resource])
    }
}

/// Scores the scenarios in `only`, or all, and explains the `worst` misses of each.
pub fn run(folder: &Path, worst: usize, only: &[&str]) -> Result<()> {
    let base = scenario::base_model(folder)?;
    for scenario in
        scenario::all().iter().filter(|scenario| only.is_empty() || only.contains(&&*scenario.key))
    {
        let folds = scenario.train(folder, &base)?;
        let mut predictions: Vec<Prediction> = folds.iter().flat_map(predictions).collect();
        for &resource in Resource::ALL {
            print_scores(&scenario.key, resource, &predictions)?;
            let worst = if scenario.key.starts_with(crate::real::UNIHAN.name) { 0 } else { worst };
            if worst > 0 {
                print_operator_errors(resource, &predictions);
            }
            let error = |prediction: &Prediction| prediction.error(resource);
            predictions.sort_by(|a, b| error(b).total_cmp(&error(a)));
            predictions
                .iter()
                .take(worst)
                .filter(|prediction| error(prediction) > 1.5)
                .for_each(|prediction| print_error(resource, prediction));
        }
    }
    Ok(())
}

fn predictions(fold: &Fold) -> impl Iterator<Item = Prediction<'_>> {
    fold.tests.cases.iter().zip(fold.estimators()).map(|(case, estimator)| Prediction {
        case,
        planned: estimator.estimate(&case.sample.plan),
        with_true_rows: estimator.estimate_with_true_rows(&case.sample),
    })
}

fn print_scores(key: &str, resource: Resource, predictions: &[Prediction]) -> Result<()> {
    let scores = |keep: &dyn Fn(&Prediction) -> bool, estimated: fn(&Prediction) -> Usage| {
        Scores::of(
            resource,
            predictions.iter().filter(|prediction| keep(prediction)).map(|prediction| {
                (estimated(prediction)[resource], prediction.case.truth[resource])
            }),
        )
    };
    let all = |estimated| scores(&|_| true, estimated).context("no test statements");
    let (planned, exact, rerun) = (
        all(|t| t.planned.usage)?,
        all(|t| t.with_true_rows.usage)?,
        all(|t| t.case.sample.usage())?,
    );
    let (estimates, truths): (Vec<_>, Vec<_>) = predictions
        .iter()
        .map(|prediction| (prediction.planned.clone(), prediction.case.truth))
        .unzip();
    let by_confidence = Confidence::ALL.iter().filter_map(|&level| {
        let scores =
            scores(&|prediction| prediction.planned.confidence() == level, |prediction| {
                prediction.planned.usage
            })?;
        Some(format!(" {} {}: {:.2}", scores.queries, level.name(), scores.median_ratio))
    });
    let is_far_off = |own: &&Prediction| {
        own.planned.confidence() == Confidence::High && own.error(resource) > 3.0
    };
    let span = |own: &Prediction| {
        ratio_error(resource, own.planned.high[resource], own.planned.low[resource])
    };
    println!(
        "{key:14}{:14}within 1.5x {:3.0}%  median {:.2}  p90 {:5.2}  mean {:.4} | true rows {:3.0}% | rerun {:3.0}% | in range {:3.0}% of {:4.1}x |{}, {} over 3x off",
        resource.name(),
        100.0 * planned.within_1_5,
        planned.median_ratio,
        planned.p90_ratio,
        (predictions.iter().map(|own| own.error(resource).ln()).sum::<f64>()
            / predictions.len() as f64)
            .exp(),
        100.0 * exact.within_1_5,
        100.0 * rerun.within_1_5,
        100.0 * coverage(resource, &estimates, &truths),
        median(predictions.iter().map(span)).unwrap_or_default(),
        by_confidence.collect::<String>(),
        predictions.iter().filter(is_far_off).count(),
    );
    Ok(())
}

/// Prints how far each operator is overestimated and underestimated given the true rows, as a mean
/// share of its statement's usage.
fn print_operator_errors(resource: Resource, predictions: &[Prediction]) {
    let mut totals: BTreeMap<&str, [f64; 3]> = BTreeMap::new();
    for Prediction { case, with_true_rows, .. } in predictions {
        let whole =
            case.sample.usage()[resource].max(with_true_rows.usage[resource]) + resource.floor();
        for (at, node) in case.sample.plan.nodes.iter().enumerate() {
            let actual = case.sample.measurements[at].usage[resource];
            let error = with_true_rows.operators[at].usage[resource] - actual;
            let total = totals.entry(node.operator.name()).or_default();
            for (total, amount) in total.iter_mut().zip([actual, error.max(0.0), error.min(0.0)]) {
                *total += 100.0 * amount / whole / predictions.len() as f64;
            }
        }
    }
    for (name, [share, over, under]) in
        totals.into_iter().filter(|(_, [_, over, under])| over - under > 0.4)
    {
        println!("    {name:18} {share:4.1}% of usage, {over:+5.1}% {under:+5.1}%");
    }
}

/// Prints one statement, and up to three operators that account for most of its error.
fn print_error(resource: Resource, Prediction { case, planned, with_true_rows }: &Prediction) {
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
        let (estimated, with_rows) = (&planned.operators[at], &with_true_rows.operators[at]);
        println!(
            "    {at:3} {:18} {:9.2} / {:9.2} / {:9.2}   loops {:.0} / {:.0}, examined {:.0} / {:.0}, rows {:.0} / {:.0}",
            case.sample.plan.nodes[at].operator.name(),
            estimated.usage[resource],
            with_rows.usage[resource],
            actual(at),
            estimated.flow.loops,
            with_rows.flow.loops,
            estimated.flow.examined,
            with_rows.flow.examined,
            estimated.flow.rows,
            with_rows.flow.rows,
        );
    }
}
