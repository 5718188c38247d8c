//! Floors on accuracy, from samples that a real server gave. `make test-samples` renews them.

use resource_model::estimate::speed::{CLASSES, Speed, VOTES, Vote};
use resource_model::estimate::{Estimate, Estimator};
use resource_model::eval::baselines::PlannerCost;
use resource_model::eval::coverage;
use resource_model::sample::metrics::{Scores, ratio_error};
use resource_model::train::{Options, train};
use resource_model::{Model, NoMonitor, Resource, Sample, Usage};

use crate::synthetic::{built_in, refs};

/// Each sample is preceded by its length, in four little-endian bytes.
pub fn stored(name: &str) -> Vec<Sample> {
    let file =
        std::fs::read(format!("{}/tests/samples/{name}.samples", env!("CARGO_MANIFEST_DIR")))
            .unwrap();
    let mut rest = &file[..];
    let next = || {
        let (length, body) = rest.split_first_chunk()?;
        let (sample, after) = body.split_at(u32::from_le_bytes(*length) as usize);
        rest = after;
        Some(Sample::from_bytes(sample).unwrap())
    };
    std::iter::from_fn(next).collect()
}

fn check(model: &Model, training: &[Sample], tests: &[Sample], floors: [f64; 2]) {
    let planner = PlannerCost::fit(&refs(training));
    // The built-in model was measured at another time than the samples, so its estimates follow the
    // machine's speed from the statements before them, as on a server.
    let (mut votes, mut cast) = ([None; VOTES], [0; CLASSES]);
    let mut estimate = |sample: &Sample| {
        let estimator = Estimator { speed: Speed::from_votes(&votes), ..model.estimator() };
        if let Some(vote) = Vote::of(model, sample).filter(|_| !model.trained_on_this_machine) {
            votes[vote.position(cast[vote.class()])] = Some(vote.log_ratio);
            cast[vote.class()] += 1;
        }
        estimator.estimate(&sample.plan)
    };
    let (estimates, actuals): (Vec<_>, Vec<_>) =
        tests.iter().map(|sample| (estimate(sample), sample.usage())).unzip();
    for (&resource, floor) in Resource::ALL.iter().zip(floors) {
        let scores = |some: &[(&Estimate, &Usage)]| {
            let pairs = some.iter().map(|(own, actual)| (own.usage[resource], actual[resource]));
            Scores::of(resource, pairs).unwrap()
        };
        let mut all: Vec<_> = estimates.iter().zip(&actuals).collect();
        let within = scores(&all).within_1_5;
        let baseline = Scores::of(
            resource,
            tests
                .iter()
                .map(|sample| (planner.estimate(&sample.plan)[resource], sample.usage()[resource])),
        );
        let held = coverage(resource, &estimates, &actuals);
        println!("{resource:?}: {within:.2} within 1.5x, {held:.2} in range");
        assert!(within >= floor && within > baseline.unwrap().within_1_5 + 0.15 && held >= 0.8);
        // The halves are compared by their mean error, since a p90 of so few turns on one query.
        let reach = |own: &Estimate| ratio_error(resource, own.low[resource], own.high[resource]);
        all.sort_by(|a, b| reach(a.0).total_cmp(&reach(b.0)));
        let (narrow, wide) = all.split_at(all.len() / 2);
        let (narrow, wide) = (scores(narrow), scores(wide));
        assert!(wide.l1_error > 1.2 * narrow.l1_error, "{wide:?} {narrow:?}");
    }
}

fn trained_from_built_in(samples: &[Sample]) -> Model {
    train(&refs(samples), &built_in(), &Options::default(), &mut NoMonitor).unwrap().model
}

#[test]
fn tpch_with_unseen_parameters() {
    let training = stored("tpch-train");
    check(&trained_from_built_in(&training), &training, &stored("tpch-test"), [0.75, 0.75]);
}

#[test]
fn ad_hoc_queries_before_and_after_training() {
    let (training, tests) = (stored("shop-train"), stored("shop-test"));
    check(&built_in(), &training, &tests, [0.55, 0.7]);
    check(&trained_from_built_in(&training), &training, &tests, [0.65, 0.7]);
}
