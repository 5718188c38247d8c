//! Fits all of a model's [`Corrections`] to the workload's samples.
//!
//! Each kind is fitted to the error that the kinds before it leave: rows, functions, usage by node, usage by
//! plan shape, and then history.

use std::cell::RefCell;
use std::collections::HashMap;

use crate::cardinality::RowCorrections;
use crate::correction::{
    CallingNode, Corrections, DurationFactors, FunctionFactors, History, Scope, Sources,
    UsageCorrections,
};
use crate::cost::NodeContext;
use crate::error::Result;
use crate::estimate::duration::timed_run;
use crate::estimate::{Estimate, Model};
use crate::flow::RowCounts;
use crate::monitor::Monitor;
use crate::plan::PlanTree;
use crate::sample::{Origin, Sample, Usage};

/// Row and usage corrections use at most this many of the latest samples of a plan shape. Guessed.
const MAX_SAMPLES_PER_SHAPE: usize = 200;
/// Row and usage corrections use at most this many samples in all. Guessed.
const MAX_SAMPLES: usize = 15_000;

/// Fits corrections for `model` to `samples`, which are oldest first. Calibration samples are left
/// out, because their tables no longer exist.
pub fn corrections(
    model: &Model,
    samples: &[&Sample],
    monitor: &mut dyn Monitor,
) -> Result<Corrections> {
    let workload = || samples.iter().copied().filter(|sample| sample.origin == Origin::Workload);
    let mut per_shape: HashMap<_, usize> = HashMap::new();
    let is_recent = |sample: &&Sample| {
        *per_shape.entry(sample.plan.shape_id()).and_modify(|count| *count += 1).or_insert(1)
            <= MAX_SAMPLES_PER_SHAPE
    };
    let mut recent: Vec<&Sample> = workload().rev().filter(is_recent).take(MAX_SAMPLES).collect();
    recent.reverse();

    let calling: Vec<_> =
        until_cancelled(&recent, monitor).flat_map(|sample| calling_nodes(model, sample)).collect();
    let mut corrections = Corrections {
        functions: FunctionFactors::learn(&calling),
        rows: RowCorrections::learn(until_cancelled(&recent, monitor)),
        sources: Sources::of(&recent),
        durations: durations(samples, monitor),
        ..Corrections::default()
    };

    let estimator = model.estimator_with(&corrections);
    let with_true_rows = until_cancelled(&recent, monitor)
        .map(|sample| (sample, usage_by_operator(&estimator.estimate_with_true_rows(sample))));
    corrections.nodes = UsageCorrections::learn(with_true_rows, Scope::Node);

    let estimator = model.estimator_with(&corrections);
    let with_corrected_rows = until_cancelled(&recent, monitor)
        .map(|sample| (sample, usage_by_operator(&estimator.estimate(&sample.plan))));
    corrections.plans = UsageCorrections::learn(with_corrected_rows, Scope::Plan);
    monitor.checkpoint()?;

    let estimator = model.estimator_with(&corrections);
    let monitor = RefCell::new(monitor);
    corrections.history = History::learn(workload(), |plan| {
        // After a cancel the estimates are skipped, and the checkpoint below returns the error.
        let is_cancelled = monitor.borrow_mut().checkpoint().is_err();
        if is_cancelled { Usage::default() } else { estimator.estimate(plan).usage }
    });
    monitor.into_inner().checkpoint()?;
    Ok(corrections)
}

/// Calibration's samples count here, because they show how this machine runs parallel plans.
fn durations(samples: &[&Sample], monitor: &mut dyn Monitor) -> DurationFactors {
    let latest = &samples[samples.len().saturating_sub(MAX_SAMPLES)..];
    let runs: Vec<_> = until_cancelled(latest, monitor).filter_map(timed_run).collect();
    DurationFactors::learn(&runs)
}

/// Lists the nodes of a sample that call functions whose prices are learned.
fn calling_nodes(model: &Model, sample: &Sample) -> Vec<CallingNode> {
    if sample.plan.nodes.iter().all(|node| node.calls.is_empty()) {
        return Vec::new();
    }
    let tree = PlanTree::of(&sample.plan);
    let flows = RowCounts::Actual.flows(&tree, sample);
    let operators = model.operators.estimate(&tree, &flows);
    let nodes = NodeContext::all(&tree, &flows).map(|ctx| CallingNode {
        place: tree.id().number(ctx.at as u64),
        actual: sample.measurements[ctx.at].usage,
        operator: operators[ctx.at].usage,
        calls: ctx.calls().map(|(call, guess)| (*call, guess)).collect(),
    });
    nodes.filter(|node| !node.calls.is_empty()).collect()
}

fn usage_by_operator(estimate: &Estimate) -> Vec<Usage> {
    estimate.operators.iter().map(|operator| operator.usage).collect()
}

/// Yields the samples until training is cancelled. The caller's next checkpoint returns the error.
fn until_cancelled<'a, 's>(
    samples: &'a [&'s Sample],
    monitor: &'a mut dyn Monitor,
) -> impl Iterator<Item = &'s Sample> + use<'a, 's> {
    samples.iter().copied().take_while(|_| monitor.checkpoint().is_ok())
}
