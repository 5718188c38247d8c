//! Tests the claims and rules of the paper, one at a time.

use resource_model::cost::work::Work;
use resource_model::eval::baselines::{Baseline, Baselines};
use resource_model::flow::RowCounts;
use resource_model::learn::Example;
use resource_model::learn::features::{Feature, Features};
use resource_model::learn::scaling::{
    self, Extrapolation, Factor, Form, Scaling, SweptForms, select_by_out_ratio,
};
use resource_model::plan::Operator;
use resource_model::sample::metrics::Scores;
use resource_model::stats::median;
use resource_model::train::Options;
use resource_model::{NoMonitor, Resource, Sample, Usage};

use crate::synthetic::{Query, assert_within, random, refs, trained, workload};

/// Reproduces Figures 3 and 6.
#[test]
fn on_ten_times_larger_tables_mart_falls_short_and_the_combined_model_does_not() {
    let (small, large) = (workload(1, 600, 1e4..1e5), workload(2, 100, 5e5..1e6));
    let baselines = Baselines::fit(
        &refs(&small),
        RowCounts::Planned,
        &SweptForms::default(),
        &Options::default(),
        &mut NoMonitor,
    )
    .unwrap();
    let model = trained(&small);
    for &resource in Resource::ALL {
        let median_ratio = |samples: &[Sample], estimate: &dyn Fn(&Sample) -> Usage| {
            median(
                samples.iter().map(|sample| estimate(sample)[resource] / sample.usage()[resource]),
            )
            .unwrap()
        };
        assert_within(
            1.05,
            median_ratio(&workload(3, 100, 1e4..1e5), &|sample| {
                baselines.estimate(Baseline::Mart, sample)
            }),
            1.0,
        );
        assert!(median_ratio(&large, &|sample| baselines.estimate(Baseline::Mart, sample)) < 0.3);
        assert_within(
            1.15,
            median_ratio(&large, &|sample| baselines.estimate(Baseline::Scaling, sample)),
            1.0,
        );
        assert_within(
            1.15,
            median_ratio(&large, &|sample| model.estimate(&sample.plan).usage),
            1.0,
        );
    }
}

fn features(values: &[(Feature, f32)]) -> Features {
    let mut features = Features([0.0; Feature::COUNT]);
    values.iter().for_each(|&(feature, value)| features[feature] = value);
    features
}

/// Checks the rule of section 6.1.
#[test]
fn scaling_removes_its_feature_and_normalises_those_that_depend_on_it() {
    use Feature::*;
    let before =
        features(&[(Cin, 100.0), (SinAvg, 8.0), (SinTot, 800.0), (Cout, 50.0), (CSortCol, 2.0)]);
    let apply = |scaling: Scaling| {
        let mut scaled = before.clone();
        (scaling.apply(Operator::Sort, &mut scaled, &Work::default()), scaled)
    };
    let [cin, width] = [Cin, SinAvg].map(|feature| Factor { feature, form: Form::Linear });
    assert_eq!(
        apply(Scaling::One(cin)),
        (100.0, features(&[(SinAvg, 8.0), (SinTot, 8.0), (Cout, 0.5), (CSortCol, 2.0)]))
    );
    assert_eq!(
        apply(Scaling::Two(cin, width)),
        (800.0, features(&[(SinTot, 1.0), (Cout, 0.5), (CSortCol, 2.0)]))
    );
}

/// Returns the candidate scaling functions, best first, for examples whose usage is `cost` of the
/// two `varied` features.
fn ranked_scalings(
    operator: Operator,
    resource: Resource,
    varied: [Feature; 2],
    cost: fn(f64, f64) -> f64,
) -> Vec<String> {
    use rand::Rng;
    let mut random = random(4);
    let examples: Vec<Example> = (0..200)
        .map(|_| {
            let [a, b] = [0, 1].map(|_| 10f64.powf(random.random_range(1.0..6.0)));
            let usage = Usage::from_fn(|_| cost(a, b));
            Example::new(
                operator,
                features(&[(varied[0], a as f32), (varied[1], b as f32)]),
                Default::default(),
                usage,
                usage,
                resource_model::Origin::Workload,
            )
        })
        .collect();
    let found = scaling::best_candidates(
        operator,
        resource,
        &examples.iter().collect::<Vec<_>>(),
        &SweptForms::default(),
        &mut NoMonitor,
    );
    found.unwrap().iter().map(|candidate| candidate.scaling.to_string()).collect()
}

/// Checks the choices of section 6.2, and of Figures 7 and 8.
#[test]
fn scaling_functions_are_chosen_by_fit() {
    use {Feature::*, Operator::*};
    let best =
        |operator, varied, cost| ranked_scalings(operator, Resource::Cpu, varied, cost).remove(0);
    assert_eq!(best(Sort, [Cin, SoutAvg], |n, _| n * n.log2()), "cin * log(cin)");
    assert_eq!(best(Sort, [Cin, SoutAvg], |n, _| n * n), "cin^2");
    assert_eq!(best(IndexScan, [TSize, SoutAvg], |n, _| n.log2()), "log(tsize)");
    assert_eq!(best(MergeJoin, [Cin, CinInner], |a, b| a + b), "cin + cin_inner");
    assert_eq!(best(NestedLoop, [Cin, SSeekTable], |a, b| a * b.log2()), "cin * log(sseektable)");
    assert!(
        ["cin * cin_inner", "cin_inner * cin"]
            .contains(&best(HashJoin, [Cin, CinInner], |a, b| a * b).as_str())
    );
}

#[test]
fn reads_never_scale_by_a_non_scaling_feature() {
    let chosen = |resource| {
        ranked_scalings(
            Operator::Sort,
            resource,
            [Feature::MinComp, Feature::OutputUsage],
            |a, b| a * b,
        )
    };
    assert!(
        chosen(Resource::Cpu)
            .iter()
            .all(|name| name.contains("mincomp") && !name.contains("outputusage"))
    );
    assert!(!chosen(Resource::Cpu).is_empty() && chosen(Resource::Reads).is_empty());
}

#[test]
fn a_sweep_fixes_the_form() {
    let mut random = random(5);
    let sweep = |table_rows| {
        let query = Query {
            table_rows,
            width: 50.0,
            selectivity: 1.0,
            planned_selectivity: 1.0,
            literal: 0,
        };
        Sample { origin: Feature::Cin.sweep(Operator::Sort), ..query.run(&mut random) }
    };
    let swept_forms = SweptForms::default().updated(&refs(&[1e2, 1e3, 1e4, 1e5, 1e6].map(sweep)));
    assert_eq!(swept_forms.get(Operator::Sort, Resource::Cpu, Feature::Cin), Some(Form::NLogN));
    assert_eq!(swept_forms.get(Operator::Sort, Resource::Reads, Feature::Cin), None);
    assert_eq!(swept_forms.updated(&[]), swept_forms);
}

/// Checks the rule of section 6.3. Each model is its out ratios and its number of scaling features.
#[test]
fn selection_follows_the_out_ratio_and_its_tie_breaks() {
    let selected = |models: &[(&[f64], usize)]| {
        let extrapolation = |&(ratios, parameters): &(&[f64], usize)| Extrapolation {
            out_ratios: ratios.to_vec(),
            parameters,
        };
        select_by_out_ratio(models.iter().map(extrapolation).enumerate()).unwrap().0
    };
    assert_eq!(selected(&[(&[], 2), (&[], 0)]), 0, "the default model, while it is in range");
    assert_eq!(selected(&[(&[9.0], 0), (&[3.0], 1), (&[2.0, 2.0], 2)]), 2, "the smallest maximum");
    assert_eq!(selected(&[(&[9.0], 0), (&[2.0], 2), (&[2.0, 1.0], 1)]), 2, "then fewer parameters");
    assert_eq!(
        selected(&[(&[9.0], 0), (&[2.0, 1.0], 1), (&[2.0, 0.5, 0.4], 1)]),
        2,
        "then the second largest"
    );
}

/// Checks the measures of section 7.1.
#[test]
fn error_measures_match_their_definitions() {
    let scores =
        Scores::of(Resource::Cpu, [(1e6, 1e6), (1e6, 1.4e6), (1.8e6, 1e6), (1e6, 4e6)]).unwrap();
    assert_eq!((scores.within_1_5, scores.within_2), (0.5, 0.75));
    assert_within(1.0001, scores.median_ratio, 1.4);
    assert_within(1.0001, scores.p90_ratio, 4.0);
    assert_within(1.0001, scores.l1_error, (0.4 + 0.8 / 1.8 + 3.0) / 4.0);
    assert_eq!(Scores::of(Resource::Cpu, []), None);
}
