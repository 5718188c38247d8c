//! Tests training and evaluation as a whole, on synthetic workloads.

use rand::Rng;
use resource_model::estimate::interval::{Intervals, WorkloadMatch};
use resource_model::estimate::warning::WarningKind;
use resource_model::eval::{Basis, coverage, evaluate};
use resource_model::flow::RowCounts;
use resource_model::plan::{Attribute, Operator};
use resource_model::train::{Options, train};
use resource_model::{Error, Model, NoMonitor, Resource, Sample};

use crate::synthetic::{Query, assert_within, built_in, random, refs, trained, workload};

#[test]
fn is_reproducible() {
    let samples = workload(1, 200, 1e3..1e5);
    assert_eq!(trained(&samples).to_bytes(), trained(&samples).to_bytes());
}

#[test]
fn needs_a_sample_and_valid_options() {
    let attempt = |samples: &[Sample], options| {
        train(&refs(samples), &Model::nominal(), &options, &mut NoMonitor).err()
    };
    assert_eq!(attempt(&[], Options::default()), Some(Error::NoSamples));
    let options = Options { learning_rate: f64::NAN, ..Options::default() };
    assert!(matches!(
        attempt(&workload(1, 5, 1e3..1e4), options),
        Some(Error::BadOption { name: "learning_rate", .. })
    ));
    for seed in 0..20 {
        assert_eq!(attempt(&workload(seed, 1, 1e3..1e4), Options::default()), None);
    }
}

#[test]
fn an_operator_with_too_few_samples_falls_back_with_a_warning() {
    let query = Query::draw(&mut random(2), 1e4..1e5);
    let lacks_samples = |model: &Model| {
        model
            .estimate(&query.plan())
            .warnings
            .iter()
            .any(|warning| warning.kind == WarningKind::TooFewSamples)
    };
    let sparse = trained(&workload(3, 5, 1e4..1e5));
    assert!(lacks_samples(&sparse) && !lacks_samples(&trained(&workload(3, 50, 1e4..1e5))));
    assert_within(1.5, sparse.estimate(&query.plan()).usage.cpu_ms, query.truth().cpu_ms);
}

#[test]
fn operators_that_the_workload_lacks_come_from_the_base_at_this_machines_speed() {
    let base = Model { trained_on_this_machine: true, ..built_in() };
    let mut plan = Query::draw(&mut random(4), 1e4..1e5).plan();
    plan.nodes[0].operator = Operator::WindowAgg;
    let on_machine = |time_factor: f64| {
        let mut samples = workload(5, 100, 1e4..1e5);
        samples
            .iter_mut()
            .flat_map(|sample| &mut sample.measurements)
            .for_each(|measured| measured.usage.cpu_ms *= time_factor);
        let model =
            train(&refs(&samples), &base, &Options::default(), &mut NoMonitor).unwrap().model;
        let estimate = model.estimate(&plan);
        assert!(estimate.warnings.iter().all(|warning| warning.kind != WarningKind::TooFewSamples));
        estimate.operators[0].usage.cpu_ms
    };
    assert_within(1.2, on_machine(3.0), 3.0 * on_machine(1.0));
}

#[test]
fn trees_overrule_the_counted_reads_only_for_a_large_gain() {
    let learned = |factor: f64| {
        let mut samples = workload(9, 400, 1e4..1e5);
        for sample in
            samples.iter_mut().filter(|own| own.plan.nodes[1].get(Attribute::Width) > 110.0)
        {
            sample.measurements[1].usage.logical_reads *= factor;
        }
        let (model, query) = (trained(&samples), Query::draw(&mut random(10), 4e4..5e4));
        let [narrow, wide] = [60.0, 160.0].map(|width| {
            let query = Query { width, ..query };
            model.estimate(&query.plan()).usage.logical_reads / query.truth().logical_reads
        });
        wide / narrow
    };
    assert_within(1.005, learned(1.04), 1.0);
    assert_within(1.1, learned(3.0), 3.0);
}

#[test]
fn a_width_from_simple_statements_hardly_narrows_the_range_of_a_doubtful_one() {
    let exact = Intervals::fit(&[(WorkloadMatch::New, [0.3; 2]); 1000]);
    let narrowing = |log_stddev: f64| {
        let [usual, fitted] = [&Intervals::default(), &exact]
            .map(|own| own.factor(WorkloadMatch::New, Resource::Reads, log_stddev));
        fitted.ln() / usual.ln()
    };
    assert!(narrowing(0.2) < 0.2 && narrowing(1.0) > 0.9);
}

#[test]
fn prediction_intervals_follow_the_real_error() {
    // A smaller scatter would be within the drift that every CPU range allows for.
    for scatter in [0.6, 1.5] {
        let mut random = random(6);
        let mut draw = |count| -> Vec<Sample> {
            let mut one = |_| {
                let query = Query::draw(&mut random, 1e4..1e5);
                let mut sample = query.run(&mut random);
                let noise = f64::exp(random.random_range(-scatter..scatter));
                sample.measurements.iter_mut().for_each(|measured| measured.usage.cpu_ms *= noise);
                sample
            };
            (0..count).map(&mut one).collect()
        };
        let (model, tests) = (trained(&draw(3000)), draw(1000));
        let (estimates, actuals): (Vec<_>, Vec<_>) =
            tests.iter().map(|sample| (model.estimate(&sample.plan), sample.usage())).unzip();
        let covered = coverage(Resource::Cpu, &estimates, &actuals);
        assert!((0.85..=0.96).contains(&covered), "{covered} at a scatter of {scatter}");
    }
}

#[test]
fn evaluation_uses_only_unseen_samples() {
    let (older, newer) = (workload(7, 300, 1e3..1e4), workload(8, 40, 1e5..1e6));
    let model = trained(&older);
    let run = |older: &[Sample], newer: &[Sample]| {
        evaluate(&model, &refs(older), &refs(newer), RowCounts::Planned, &mut NoMonitor).unwrap()
    };
    for (evaluation, basis, queries) in [
        (run(&older, &[]), Basis::HeldOut, 20..70),
        (run(&older, &newer), Basis::Newer, 40..41),
        (run(&[], &newer), Basis::NewerOnly, 40..41),
    ] {
        assert_eq!((evaluation.basis, evaluation.scores.len()), (basis, 10));
        assert!(evaluation.scores.iter().all(|line| queries.contains(&line.scores.queries)));
    }
    let lines = run(&older, &newer).scores;
    let within = |technique| {
        lines.iter().find(|line| line.technique == technique).unwrap().scores.within_1_5
    };
    assert!(within("default") > 0.9 && within("mart") < 0.1);
    assert!(run(&[], &[]).scores.is_empty());
}
