//! Writes each scenario's estimates and operator rows as JSON, for `python/accuracy.py`.

use std::fs;
use std::path::Path;

use anyhow::Result;
use resource_model::cost::NodeContext;
use resource_model::estimate::duration::Elapsed;
use resource_model::eval::baselines::{Baseline, Baselines};
use resource_model::flow::RowCounts;
use resource_model::learn::features::{Feature, Features};
use resource_model::plan::PlanTree;
use resource_model::train::Options;
use resource_model::{NoMonitor, Sample};
use serde_json::{Map, Value, json};

use super::scenario::{self, Fold};

pub fn run(folder: &Path) -> Result<()> {
    let base = scenario::base_model(folder)?;
    let mut scenarios = Vec::new();
    for scenario in scenario::all() {
        println!("scoring {}", scenario.title);
        let folds = scenario.train(folder, &base)?;
        let with = |counts| {
            folds
                .iter()
                .map(|fold| export(fold, counts, scenario.has_baselines))
                .collect::<Result<Vec<_>>>()
        };
        scenarios.push(json!({
            "key": scenario.key,
            "title": scenario.title,
            "has_baselines": scenario.has_baselines,
            "timed_out": folds.iter().map(|fold| fold.tests.timed_out).sum::<usize>(),
            "memory": super::memory::scores(folder, &folds)?,
            "planned": with(RowCounts::Planned)?,
            "true": with(RowCounts::Actual)?,
        }));
    }
    Ok(fs::write(folder.join("scenarios.json"), Value::from(scenarios).to_string())?)
}

fn export(fold: &Fold, counts: RowCounts, has_baselines: bool) -> Result<Value> {
    let training = if has_baselines { fold.training.samples() } else { Vec::new() };
    let (forms, options) = (&fold.model.swept_forms, Options::default());
    let fit = || Baselines::fit(&training, counts, forms, &options, &mut NoMonitor);
    let baselines = has_baselines.then(fit).transpose()?;
    let tests = fold.tests.cases.iter().zip(fold.estimators()).map(|(case, estimator)| {
        let fixed = fold.model.estimator().estimate_sample(&case.sample, counts);
        let estimate = estimator.estimate_sample(&case.sample, counts);
        let others = Baseline::ALL.iter().filter_map(|&baseline| {
            Some((baseline.name(), baselines.as_ref()?.estimate(baseline, &case.sample)))
        });
        let estimates: Map<_, _> = others
            .chain([("default", estimate.usage), ("fixed", fixed.usage)])
            .map(|(name, usage)| (name.to_owned(), json!(usage)))
            .collect();
        let elapsed = Elapsed::of_sample(&case.sample, &estimate, &fold.model.corrections.durations);
        json!({
            "elapsed": {"truth": case.elapsed_ms, "estimate": elapsed.ms, "low": elapsed.low_ms, "high": elapsed.high_ms},
            "is_parallel": case.sample.plan.nodes.iter().any(|node| node.operator.is_gather()),
            "truth": case.truth,
            "rerun": case.sample.usage(),
            "estimates": estimates,
            "low": estimate.low,
            "high": estimate.high,
            "confidence": estimate.confidence(),
            "operators": operators(&case.sample, counts),
        })
    });
    Ok(json!({
        "training": training.iter().map(|sample| operators(sample, counts)).collect::<Value>(),
        "tests": tests.collect::<Value>(),
    }))
}

/// Returns the paper's features and the usage of each operator, in plan order.
pub fn operators(sample: &Sample, counts: RowCounts) -> Value {
    let tree = PlanTree::of(&sample.plan);
    let flows = counts.flows(&tree, sample);
    let row = |ctx: NodeContext| {
        let features = Features::of(ctx);
        let paper = Feature::ALL.iter().filter(|feature| feature.is_in_paper());
        json!({
            "operator": ctx.operator(),
            "parent": ctx.node().parent,
            "runs": ctx.flow().loops > 0.0,
            "features": paper.map(|&feature| features.get(feature)).collect::<Value>(),
            "usage": sample.measurements[ctx.at].usage,
        })
    };
    NodeContext::all(&tree, &flows).map(row).collect()
}
