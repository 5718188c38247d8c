//! Tests properties that hold for any plan, including ones that no planner would make.

use std::cell::Cell;
use std::sync::LazyLock;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRunner;
use resource_model::plan::{Attribute, Node, Operator, Plan, Role, Slot, SlotStep, Step};
use resource_model::train::{Options, TrainTestSplit, train};
use resource_model::{
    Counter, Digest, Error, Measurement, Model, NoMonitor, Origin, Resource, Sample, Usage,
};

use crate::accuracy_floor::stored;
use crate::synthetic::{Query, built_in, refs, seeded, trained, workload};

static MODELS: LazyLock<[Model; 3]> =
    LazyLock::new(|| [built_in(), Model::nominal(), trained(&workload(1, 300, 1e3..1e4))]);

/// Generates values for attributes and counters, from zero to absurdly large, and NaN.
pub fn amount() -> impl Strategy<Value = f64> {
    prop_oneof![
        Just(0.0),
        0.0..1.0,
        (1..20).prop_map(f64::from),
        (0.0..30.0f64).prop_map(|power| 10f64.powf(power)),
        Just(f64::NAN)
    ]
}

/// Generates a node without a parent.
fn any_node() -> impl Strategy<Value = Node> {
    let attributes = vec((select(Attribute::ALL), amount()), 0..60);
    let steps = vec((select(Slot::ALL), select(Step::ALL), amount()), 0..4);
    (select(Operator::ALL), select(Role::ALL), attributes, steps, 0..3u64).prop_map(
        |(operator, role, attributes, steps, relation)| Node {
            attributes: attributes.into_iter().collect(),
            steps: (steps.into_iter())
                .map(|(slot, step, amount)| (SlotStep(slot, step), amount))
                .collect(),
            relation: Digest(relation),
            ..Node::new(operator, None, role)
        },
    )
}

fn any_measurement() -> impl Strategy<Value = Measurement> {
    let counters = vec((select(Counter::ALL), amount()), 0..12);
    (counters, 0.0..1e9, 0.0..1e9).prop_map(|(counters, cpu_ms, logical_reads)| Measurement {
        usage: Usage { cpu_ms, logical_reads },
        counters: counters.into_iter().collect(),
    })
}

/// Generates samples that the decoder accepts, whether or not a planner could have made their
/// plans.
pub fn any_sample() -> impl Strategy<Value = Sample> {
    vec((any_node(), any::<usize>(), any_measurement()), 1..10).prop_map(|parts| {
        let count = parts.len() as f64;
        let (nodes, measurements) = (parts.into_iter().enumerate())
            .map(|(at, (mut node, parent, measurement))| {
                node.parent = parent.checked_rem(at);
                for link in [Attribute::ParamSource, Attribute::CteNode, Attribute::KeyTable] {
                    node.attributes.set(link, node.get(link).min(count));
                }
                (node, measurement)
            })
            .unzip();
        Sample { plan: Plan { nodes }, measurements, origin: Origin::Workload }
    })
}

/// Generates samples in which no node ran.
fn idle_sample() -> impl Strategy<Value = Sample> {
    any_sample().prop_map(|mut sample| {
        for (node, measurement) in sample.plan.nodes.iter_mut().zip(&mut sample.measurements) {
            if node.operator.is_pseudo() {
                node.operator = Operator::Result;
            }
            measurement.counters.set(Counter::Loops, 0.0);
        }
        sample
    })
}

/// Generates sets of samples in which most ran, none ran, or at most one ran.
fn any_sample_set() -> impl Strategy<Value = Vec<Sample>> {
    prop_oneof![
        2 => vec(any_sample(), 1..150),
        1 => vec(idle_sample(), 0..20),
        1 => (vec(idle_sample(), 0..20), any_sample())
            .prop_map(|(idle, other)| [idle, vec![other]].concat()),
    ]
}

/// Returns whether any node of the sample ran. A pseudo-operator always runs once.
fn has_run(sample: &Sample) -> bool {
    sample.plan.nodes.iter().any(|node| node.operator.is_pseudo())
        || sample.measurements.iter().any(|measurement| measurement.counters.has(Counter::Loops))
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

/// Training succeeds exactly if a node ran in some sample outside the test set. The model then
/// survives storage and gives sane estimates.
#[test]
fn samples_train_a_storable_model_unless_no_node_ran() {
    let options = Options { iterations: 10, ..Options::default() };
    let (accepted, refused) = (Cell::new(0), Cell::new(0));
    let result = TestRunner::new(seeded(80)).run(&any_sample_set(), |samples| {
        let samples = refs(&samples);
        let model = train(&samples, &MODELS[0], &options, &mut NoMonitor).map(|new| new.model);
        if TrainTestSplit::of(&samples, options.seed).train_set.into_iter().any(has_run) {
            let stored = Model::from_bytes(&model?.to_bytes()?)?;
            samples.iter().for_each(|sample| assert_sane(&stored, &sample.plan));
            accepted.update(|count| count + 1);
        } else {
            prop_assert_eq!(model.err(), Some(Error::NoSamples));
            refused.update(|count| count + 1);
        }
        Ok(())
    });
    result.unwrap();
    let (accepted, refused) = (accepted.get(), refused.get());
    assert!(accepted >= 40 && refused >= 10, "{accepted} sets trained, and {refused} were refused");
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
