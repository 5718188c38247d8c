//! How a model was trained and how it scored, as JSON.

use serde_json::{Map, Value, json};

use super::baselines::PlannerCost;
use crate::estimate::Model;
use crate::sample::metrics::Scores;
use crate::sample::{Origin, Resource, Sample, Usage};
use crate::train::{Options, Outcome, Trained};

pub fn training_report(trained: &Trained, samples: &[&Sample], options: &Options) -> Value {
    let planner_cost = PlannerCost::fit(samples);
    let scores = |is_workload: bool| {
        let outcomes = || {
            trained
                .held_out
                .iter()
                .filter(|outcome| (outcome.sample.origin == Origin::Workload) == is_workload)
        };
        let of = |estimate: &dyn Fn(&Outcome) -> Usage| {
            by_resource(|r| {
                json!(Scores::of(
                    r,
                    outcomes().map(|outcome| (estimate(outcome)[r], outcome.sample.usage()[r]))
                ))
            })
        };
        json!({"default": of(&|outcome| outcome.estimate), "planner_cost": of(&|outcome| planner_cost.estimate(&outcome.sample.plan))})
    };
    json!({
        "options": options,
        "statements": samples.len(),
        "held_out": {"workload": scores(true), "calibration": scores(false)},
        "operators": operators(&trained.model),
    })
}

/// Each operator's samples and combined models.
pub fn operators(model: &Model) -> Map<String, Value> {
    let operators = model.operators.operators().iter().map(|own| {
        let mut entry = by_resource(|resource| {
            let models = own.by_resource[resource as usize].iter();
            models.map(|m| json!({"scaling": m.scaling.to_string(), "trees": m.trees(), "ratio_error": m.error.exp()})).collect()
        });
        entry["samples"] = json!(own.samples);
        (own.operator.name().to_owned(), entry)
    });
    operators.collect()
}

fn by_resource(value: impl Fn(Resource) -> Value) -> Value {
    Resource::ALL.iter().map(|&resource| (resource.name(), value(resource))).collect()
}
