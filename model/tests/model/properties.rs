//! Tests properties that hold for any plan, including ones that no planner would make.

use std::sync::LazyLock;

use proptest::prelude::*;
use resource_model::plan::{Attribute, Node, Operator, Plan, Role, Slot, SlotStep, Step};
use resource_model::train::{Options, train};
use resource_model::{
    Counter, Digest, Measurement, Model, NoMonitor, Origin, Resource, Sample, Usage,
};

use crate::accuracy_floor::stored;
use crate::synthetic::{Query, built_in, refs, seeded, trained, workload};

static MODELS: LazyLock<[Model; 3]> =
    LazyLock::new(|| [built_in(), Model::nominal(), trained(&workload(1, 300, 1e3..1e4))]);

/// Generates values for attributes and counters, from zero to absurdly large, and NaN.
fn amount() -> impl Strategy<Value = f64> {
    prop_oneof![
        Just(0.0),
        0.0..1.0,
        (1..20).prop_map(f64::from),
        (0.0..30.0f64).prop_map(|power| 10f64.powf(power)),
        Just(f64::NAN)
    ]
}

/// Generates samples that the decoder accepts, whether or not a planner could have made their
/// plans.
pub fn any_sample() -> impl Strategy<Value = Sample> {
    use prop::{collection::vec, sample::select};
    let steps = vec((select(Slot::ALL), select(Step::ALL), amount()), 0..4);
    let node = (
        select(Operator::ALL),
        select(Role::ALL),
        any::<usize>(),
        vec((select(Attribute::ALL), amount()), 0..60),
        steps,
        0..3u64,
    );
    let measured = (vec((select(Counter::ALL), amount()), 0..12), 0.0..1e9, 0.0..1e9);
    vec((node, measured), 1..10).prop_map(|parts| {
        let count = parts.len() as f64;
        let (nodes, measurements) = (parts.into_iter().enumerate())
            .map(
                |(
                    at,
                    (
                        (operator, role, parent, attributes, steps, name),
                        (counters, cpu_ms, logical_reads),
                    ),
                )| {
                    let mut node = Node::new(operator, parent.checked_rem(at), role);
                    node.attributes = attributes.into_iter().collect();
                    node.steps = steps
                        .into_iter()
                        .map(|(slot, step, amount)| (SlotStep(slot, step), amount))
                        .collect();
                    node.relation = Digest(name);
                    for link in [Attribute::ParamSource, Attribute::CteNode, Attribute::KeyTable] {
                        node.attributes.set(link, node.get(link).min(count));
                    }
                    (
                        node,
                        Measurement {
                            usage: Usage { cpu_ms, logical_reads },
                            counters: counters.into_iter().collect(),
                        },
                    )
                },
            )
            .unzip();
        Sample { plan: Plan { nodes }, measurements, origin: Origin::Workload }
    })
}

/// Asserts that the estimate is finite, lies inside its interval, and is the sum of its operators.
pub fn assert_sane(model: &Model, plan: &Plan) {
    let estimate = model.estimate(plan);
    for &resource in Resource::ALL {
        let (low, usage, high) =
            (estimate.low[resource], estimate.usage[resource], estimate.high[resource]);
        assert!(
            0.0 <= low && low <= usage && usage <= high && high.is_finite(),
            "{low} {usage} {high}"
        );
        let parts = || estimate.operators.iter().map(|operator| operator.usage[resource]);
        assert!(
            parts().all(|part| part >= 0.0) && (parts().sum::<f64>() - usage).abs() <= 1e-9 * usage
        );
    }
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn estimates_are_never_negative_nan_or_infinite(sample in any_sample()) {
        MODELS.iter().for_each(|model| assert_sane(model, &sample.plan));
    }

    #[test]
    fn estimates_grow_with_the_table(
        width in 20.0..200.0f64,
        selectivity in 0.1..1.0f64,
        table_rows in 2e3..1e4f64,
    ) {
        for model in &*MODELS {
            let at = |growth: f64| {
                let query = Query {
                    table_rows: table_rows * growth,
                    width,
                    selectivity,
                    planned_selectivity: selectivity,
                    literal: 0,
                };
                model.estimate(&query.plan()).usage
            };
            for pair in [1.0, 10.0, 100.0, 1000.0].map(at).windows(2) {
                for &resource in Resource::ALL {
                    let factor = pair[1][resource] / pair[0][resource];
                    prop_assert!((4.0..40.0).contains(&factor), "{pair:?}");
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn any_samples_train_a_model_that_can_be_stored(samples in prop::collection::vec(any_sample(), 1..150)) {
        let options = Options { iterations: 10, ..Options::default() };
        if let Ok(trained) = train(&refs(&samples), &MODELS[0], &options, &mut NoMonitor) {
            let model = Model::from_bytes(&trained.model.to_bytes().unwrap()).unwrap();
            samples.iter().for_each(|sample| assert_sane(&model, &sample.plan));
        }
    }
}

/// Multiplies every table size and row count of real plans, and expects no estimate to fall.
#[test]
fn real_plans_grow_out_to_a_thousand_times_their_data() {
    use Attribute::*;
    let enlarged = |plan: &Plan, growth: f64| {
        let mut plan = plan.clone();
        for node in plan
            .nodes
            .iter_mut()
            .filter(|node| !node.has(ParamSource) && node.operator != Operator::Aggregate)
        {
            for attribute in [Rows, ExaminedRows, TableRows, TablePages, IndexPages, Groups] {
                node.attributes.set(attribute, node.get(attribute) * growth);
            }
        }
        plan
    };
    let stops_early = |plan: &Plan| plan.position(Operator::Limit).is_some();
    let samples = stored("tpch-test");
    for plan in samples.iter().map(|sample| &sample.plan).filter(|plan| !stops_early(plan)) {
        let usages = [1.0, 10.0, 100.0, 1000.0]
            .map(|growth| MODELS[0].estimate(&enlarged(plan, growth)).usage);
        for &resource in Resource::ALL {
            assert!(usages.is_sorted_by(|a, b| a[resource] <= b[resource]), "{usages:?}");
        }
    }
}
