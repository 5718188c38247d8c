//! Learns a model's feedback and history from the workload's samples.

use std::collections::HashMap;

use crate::cardinality::RowCorrections;
use crate::correction::{Corrections, History, Scope, UsageCorrections};
use crate::error::Result;
use crate::estimate::{Estimate, Estimator, Model};
use crate::monitor::Monitor;
use crate::sample::{Origin, Sample, Usage};

/// Older samples than these have next to no weight left.
const MAX_PER_SHAPE: usize = 200;
const MAX_SAMPLES: usize = 15_000;

/// `samples` are oldest first. Those of calibration are left out: their tables are gone.
pub fn corrections(
    model: &Model,
    samples: &[&Sample],
    monitor: &mut dyn Monitor,
) -> Result<Corrections> {
    let workload = || samples.iter().copied().filter(|sample| sample.origin == Origin::Workload);
    let mut per_shape: HashMap<_, usize> = HashMap::new();
    let is_recent = |sample: &&Sample| {
        *per_shape.entry(sample.plan.shape_id()).and_modify(|count| *count += 1).or_insert(1)
            <= MAX_PER_SHAPE
    };
    let mut recent: Vec<&Sample> = workload().rev().filter(is_recent).take(MAX_SAMPLES).collect();
    recent.reverse();

    let by_operator = |estimate: Estimate| {
        estimate.operators.iter().map(|operator| operator.usage).collect::<Vec<Usage>>()
    };
    let mut corrections = Corrections {
        rows: RowCorrections::learn(watched(&recent, monitor)),
        ..Corrections::default()
    };
    for scope in [Scope::Node, Scope::Plan] {
        let estimator = Estimator { model, corrections: &corrections };
        let expected = watched(&recent, monitor).map(|sample| match scope {
            Scope::Node => (sample, by_operator(estimator.estimate_with_true_rows(sample))),
            Scope::Plan => (sample, by_operator(estimator.estimate(&sample.plan))),
        });
        let learned = UsageCorrections::learn(expected, scope);
        match scope {
            Scope::Node => corrections.nodes = learned,
            Scope::Plan => corrections.plans = learned,
        }
    }
    monitor.checkpoint()?;
    let monitor = std::cell::RefCell::new(monitor);
    corrections.history = History::learn(workload(), |plan| {
        // A cancel is taken up by the checkpoint below.
        let going = monitor.borrow_mut().checkpoint().is_ok();
        if going {
            Estimator { model, corrections: &corrections }.estimate(plan).usage
        } else {
            Usage::default()
        }
    });
    monitor.into_inner().checkpoint()?;
    Ok(corrections)
}

/// Ends early on a cancel, which the next checkpoint then reports.
fn watched<'a, 's>(
    samples: &'a [&'s Sample],
    monitor: &'a mut dyn Monitor,
) -> impl Iterator<Item = &'s Sample> + use<'a, 's> {
    samples.iter().copied().take_while(|_| monitor.checkpoint().is_ok())
}
