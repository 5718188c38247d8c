//! Describes how a model was trained and how it scored, as JSON.

use serde_json::{Map, Value, json};

use super::baselines::PlannerCost;
use crate::estimate::Model;
use crate::learn::combined::CombinedModel;
use crate::sample::metrics::Scores;
use crate::sample::{Origin, Resource, Sample, Usage};
use crate::train::{Options, TestEstimate, Trained};

/// Returns the report that is stored with a model: its options, its held-out scores beside those of
/// the planner's cost, and its operators.
pub fn training_report(trained: &Trained, samples: &[&Sample], options: &Options) -> Value {
    let planner_cost = PlannerCost::fit(samples);
    let held_out_scores = |is_workload: bool| {
        let tests: Vec<&TestEstimate> = (trained.held_out.iter())
            .filter(|test| (test.sample.origin == Origin::Workload) == is_workload)
            .collect();
        json!({
            "default": scores(&tests, |test| test.estimate),
            "planner_cost": scores(&tests, |test| planner_cost.estimate(&test.sample.plan)),
        })
    };
    json!({
        "options": options,
        "statements": samples.len(),
        "held_out": {"workload": held_out_scores(true), "calibration": held_out_scores(false)},
        "operators": operators(&trained.model),
    })
}

/// Describes each operator's number of examples and its combined models.
pub fn operators(model: &Model) -> Map<String, Value> {
    let operators = model.operators.operators().iter().map(|own| {
        let mut entry = by_resource(|resource| {
            own.by_resource[resource as usize].iter().map(combined_model).collect()
        });
        entry["samples"] = json!(own.examples);
        (own.operator.name().to_owned(), entry)
    });
    operators.collect()
}

fn combined_model(model: &CombinedModel) -> Value {
    json!({
        "scaling": model.scaling.to_string(),
        "trees": model.trees(),
        "ratio_error": model.error.exp(),
    })
}

/// Scores one technique's estimates for each resource. The scores are null without any tests.
fn scores(tests: &[&TestEstimate], estimate: impl Fn(&TestEstimate) -> Usage) -> Value {
    by_resource(|resource| {
        let pairs =
            tests.iter().map(|test| (estimate(test)[resource], test.sample.usage()[resource]));
        json!(Scores::of(resource, pairs))
    })
}

fn by_resource(value: impl Fn(Resource) -> Value) -> Value {
    Resource::ALL.iter().map(|&resource| (resource.name(), value(resource))).collect()
}
