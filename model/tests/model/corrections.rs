//! Row corrections and history, and how both fade when a table changes.

use rand::Rng;
use resource_model::correction::Corrections;
use resource_model::estimate::interval::WorkloadMatch;
use resource_model::plan::{Attribute, Operator};
use resource_model::{Digest, Model, Sample};

use crate::synthetic::{Query, assert_within, random, trained};

const USUAL: Query =
    Query { table_rows: 1e5, width: 50.0, selectivity: 0.5, planned_selectivity: 0.5, literal: 0 };

fn runs(query: Query, count: usize) -> Vec<Sample> {
    let mut random = random(1);
    (0..count).map(|_| Query { literal: random.random(), ..query }.run(&mut random)).collect()
}

fn scan_rows(model: &Model, query: Query) -> f64 {
    model.estimate(&query.plan()).operators[1].flow.rows
}

#[test]
fn a_planner_error_is_corrected_for_new_literals() {
    let misjudged = Query { planned_selectivity: 0.005, ..USUAL };
    let model = trained(&runs(misjudged, 30));
    assert_within(1.05, scan_rows(&model, misjudged), 5e4);
    assert_within(1.1, model.estimate(&misjudged.plan()).usage.cpu_ms, misjudged.truth().cpu_ms);
    assert_eq!(model.estimate(&misjudged.plan()).workload_match, WorkloadMatch::SameShape);
}

#[test]
fn the_odd_empty_result_does_not_move_a_correction() {
    let misjudged = Query { planned_selectivity: 0.05, ..USUAL };
    let samples = [runs(misjudged, 20), runs(Query { selectivity: 0.0, ..misjudged }, 4)].concat();
    assert_within(1.2, scan_rows(&trained(&samples), misjudged), 5e4);
}

#[test]
fn a_correction_is_dropped_once_the_planner_is_right() {
    let model =
        trained(&runs(Query { selectivity: 0.1, planned_selectivity: 0.0001, ..USUAL }, 30));
    assert_within(
        1.2,
        scan_rows(&model, Query { selectivity: 0.1, planned_selectivity: 0.1, ..USUAL }),
        1e4,
    );
}

#[test]
fn stale_corrections_and_history_do_not_hold_back_a_table_that_has_grown() {
    let before = Query { selectivity: 0.001, ..USUAL };
    let mut samples = runs(before, 30);
    samples.extend((0..5).map(|seed| before.run(&mut random(seed))));
    let model = trained(&samples);
    assert_within(1.1, scan_rows(&model, before), 100.0);
    let after = Query { table_rows: 1e6, ..USUAL };
    assert_within(1.5, scan_rows(&model, after), 5e5);
    assert_within(1.5, model.estimate(&after.plan()).usage.cpu_ms, after.truth().cpu_ms);
    assert_ne!(model.estimate(&after.plan()).workload_match, WorkloadMatch::SameStatement);
}

#[test]
fn history_knows_a_statement_only_with_its_constants_and_its_plan() {
    let special = Query { literal: 7, ..USUAL };
    let mut samples = runs(USUAL, 40);
    for seed in 0..3 {
        let mut sample = special.run(&mut random(seed));
        sample.measurements[1].usage.cpu_ms += 500.0;
        samples.push(sample);
    }
    let (model, usual) = (trained(&samples), USUAL.truth().cpu_ms);
    let estimate = model.estimate(&special.plan());
    assert_within(1.03, estimate.usage.cpu_ms, usual + 500.0);
    assert_within(
        1.0001,
        estimate.operators.iter().map(|operator| operator.usage.cpu_ms).sum(),
        estimate.usage.cpu_ms,
    );
    assert_within(1.2, model.estimate(&USUAL.plan()).usage.cpu_ms, usual);

    let mut indexed = special.plan();
    (indexed.nodes[1].operator, indexed.nodes[1].index) = (Operator::IndexScan, Digest(9));
    indexed.nodes[1].attributes.set(Attribute::IndexCorrelation, 1.0);
    assert_eq!(model.estimate(&indexed).workload_match, WorkloadMatch::New);
    assert!(model.estimate(&indexed).usage.cpu_ms < 100.0);
}

#[test]
fn a_nested_loop_learns_its_own_error() {
    use resource_model::plan::Role::{Inner, Outer, Root};
    use resource_model::{Counter, Measurement, Origin, Usage};
    let table = [(Attribute::TableRows, 100.0)];
    let mut plan = crate::plans::plan(&[
        (0, Root, Operator::NestedLoop, 50.0, &[(Attribute::HasJoinFilter, 1.0)]),
        (0, Outer, Operator::SeqScan, 100.0, &table),
        (0, Inner, Operator::SeqScan, 100.0, &table),
    ]);
    plan.nodes[0].filter = Digest(3);
    let measure = |(loops, rows): (f64, f64)| Measurement {
        usage: Usage { cpu_ms: 1.0, logical_reads: 1.0 },
        counters: [(Counter::Loops, loops), (Counter::FinishedLoops, loops), (Counter::Rows, rows)]
            .into_iter()
            .collect(),
    };
    let run = |literal| {
        let mut plan = plan.clone();
        plan.nodes[0].literals = Digest(literal);
        let measurements = [(1.0, 2000.0), (1.0, 100.0), (100.0, 10_000.0)].map(measure).to_vec();
        Sample { plan, measurements, origin: Origin::Workload }
    };
    let model = trained(&(1..30).map(run).collect::<Vec<_>>());
    assert_within(1.1, model.estimate(&plan).operators[0].flow.rows, 2000.0);
}

#[test]
fn a_few_runs_that_agree_with_the_planner_do_not_widen_the_range() {
    let model = trained(&runs(USUAL, 2));
    let (plan, none) = (USUAL.plan(), Corrections::default());
    let (learned, plain) = (model.estimate(&plan), model.estimator_with(&none).estimate(&plan));
    assert_eq!(learned.workload_match, WorkloadMatch::SameShape);
    assert!(
        learned.log_stddev.cpu_ms <= plain.log_stddev.cpu_ms,
        "{:?} {:?}",
        learned.log_stddev,
        plain.log_stddev
    );
}
