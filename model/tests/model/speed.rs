//! Following the machine's speed.

use resource_model::estimate::speed::{Speed, VOTES, Vote};
use resource_model::estimate::{Estimate, Estimator};
use resource_model::{Model, Sample};

use crate::synthetic::{Query, assert_within, random, trained};

const QUERY: Query =
    Query { table_rows: 1e5, width: 50.0, selectivity: 0.5, planned_selectivity: 0.5, literal: 0 };

fn run(seed: u64, slowdown: f64) -> Sample {
    let mut sample = QUERY.run(&mut random(seed));
    sample.measurements.iter_mut().for_each(|own| own.usage.cpu_ms *= slowdown);
    sample
}

fn after<'m>(model: &'m Model, slowdowns: &[f64]) -> Estimate<'m> {
    let mut votes = [None; VOTES];
    for (at, &slowdown) in slowdowns.iter().enumerate() {
        let vote = Vote::of(model, &run(at as u64, slowdown)).unwrap();
        votes[vote.position(at)] = Some(vote.log_ratio);
    }
    let speed = Speed::from_votes(&votes);
    Estimator { speed, ..model.estimator() }.estimate(&QUERY.plan())
}

#[test]
fn the_estimate_follows_most_votes_and_the_range_their_scatter() {
    let model = trained(&(0..30).map(|seed| run(seed, 1.0)).collect::<Vec<_>>());
    let usual = model.estimate(&QUERY.plan());
    assert_eq!(after(&model, &[2.0; 3]).usage, usual.usage);
    assert_within(1.06, after(&model, &[1.0, 1.0, 9.0].repeat(5)).usage.cpu_ms, usual.usage.cpu_ms);

    let slower = after(&model, &[2.0; VOTES]);
    assert_within(1.2, slower.usage.cpu_ms, 2.0 * usual.usage.cpu_ms);
    assert_eq!(slower.usage.logical_reads, usual.usage.logical_reads);

    let reach = |estimate: &Estimate| estimate.high.cpu_ms / estimate.usage.cpu_ms;
    let [steady, unsteady] = [[1.0; 3], [0.62, 1.0, 1.6]].map(|own| after(&model, &own.repeat(5)));
    assert!(reach(&steady) < 1.35 && reach(&unsteady) > 1.55, "{}", reach(&steady));
}

#[test]
fn new_statements_of_one_shape_have_one_vote() {
    let model = Model::nominal();
    let position = |earlier| Vote::of(&model, &run(1, 1.0)).unwrap().position(earlier);
    assert_eq!(position(0), position(1));
}

#[test]
fn short_statements_do_not_move_long_ones() {
    let (model, short) = (Model::nominal(), Query { table_rows: 100.0, ..QUERY });
    let half = Vote::of(&model, &short.run(&mut random(1))).unwrap().position(0) / (VOTES / 2);
    let speed =
        Speed::from_votes(&std::array::from_fn(|at| (at / (VOTES / 2) == half).then_some(0.8)));
    let factor = |query: Query| {
        let followed = Estimator { speed, ..model.estimator() }.estimate(&query.plan());
        followed.usage.cpu_ms / model.estimate(&query.plan()).usage.cpu_ms
    };
    assert!(factor(short) > 1.8 && factor(QUERY) == 1.0);
}
