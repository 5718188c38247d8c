//! Estimates after a partial run, and the plan of a probe.

use proptest::collection::vec;
use proptest::prelude::*;
use rand::Rng;
use resource_model::cardinality::RowBasis;
use resource_model::estimate::duration::{Elapsed, Machine};
use resource_model::estimate::{Estimate, Estimator};
use resource_model::plan::{Attribute, Inference, Operator, Plan, PlanTree, Role};
use resource_model::probe::{Budget, Misestimate, Strategy as Sampling};
use resource_model::{Counter, Model, PartialNode, PartialRun, Resource};

use crate::plans::plan;
use crate::properties::any_sample;
use crate::synthetic::{assert_within, random, seeded};

const BLOCKS: usize = 10_000;
const ROWS_PER_BLOCK: f64 = 100.0;

fn scan(planned_rows: f64) -> Plan {
    use Attribute::*;
    let table = [
        (TableRows, BLOCKS as f64 * ROWS_PER_BLOCK),
        (TablePages, BLOCKS as f64),
        (Conditions, 2.0),
    ];
    plan(&[
        (0, Role::Root, Operator::Sort, planned_rows, &[]),
        (0, Role::Outer, Operator::SeqScan, planned_rows, &table),
    ])
}

/// Returns a run of `scan` that read blocks with these numbers of matching rows.
fn run_of(blocks: &[f64]) -> PartialRun {
    let (count, rows) = (blocks.len() as f64, blocks.iter().sum::<f64>());
    let node = |filtered: f64| {
        let mut node = PartialNode::default();
        node.measurement.counters = [
            (Counter::Rows, rows),
            (Counter::Loops, 1.0),
            (Counter::FinishedLoops, 1.0),
            (Counter::FilteredRows, filtered),
        ]
        .into_iter()
        .collect();
        node
    };
    let is_partial = blocks.len() < BLOCKS;
    let mut scan = PartialNode {
        block_share: Some(count / BLOCKS as f64),
        is_scattered: true,
        is_cut: is_partial,
        is_counted: !is_partial,
        clusters: count,
        examined_squares: count * ROWS_PER_BLOCK.powi(2),
        passed_squares: blocks.iter().map(|own| own * own).sum(),
        ..node(count * ROWS_PER_BLOCK - rows)
    };
    scan.measurement.usage.logical_reads = count;
    PartialRun { nodes: vec![node(0.0), scan], is_interrupted: false }
}

fn after<'m>(model: &'m Model, plan: &Plan, run: &PartialRun) -> Estimate<'m> {
    Estimator { partial: Some(run), ..model.estimator() }.estimate(plan)
}

fn rows_after(planned_rows: f64, blocks: &[f64]) -> f64 {
    after(&Model::nominal(), &scan(planned_rows), &run_of(blocks)).operators[1].flow.rows
}

#[test]
fn a_large_sample_overrules_any_prior() {
    let mut random = random(1);
    let blocks: Vec<f64> = (0..500).map(|_| f64::from(random.random_range(0..=10))).collect();
    for planned in [1.0, 500.0, 50_000.0, 900_000.0] {
        assert_within(1.1, rows_after(planned, &blocks), 50_000.0);
    }
}

#[test]
fn rows_of_one_block_count_for_less_than_scattered_ones() {
    let (mut together, mut apart) = ([0.0; 100], [0.0; 100]);
    together[0] = 50.0;
    apart[..50].fill(1.0);
    let [together, apart] = [together, apart].map(|blocks| rows_after(1500.0, &blocks));
    assert_within(1.15, apart, 5000.0);
    assert!(together < 3000.0, "{together}");
}

#[test]
fn no_match_says_only_as_much_as_was_expected() {
    assert_within(3.0, rows_after(10.0, &[0.0; 100]), 10.0);
    assert!(rows_after(50_000.0, &[0.0; 100]) < 100.0);
}

#[test]
fn rare_values_of_one_column_may_all_lie_in_the_blocks_that_were_not_read() {
    let (model, run) = (Model::nominal(), run_of(&[0.0; 1000]));
    let [several, one] = [false, true].map(|is_one_column| {
        let mut plan = scan(60.0);
        plan.nodes[1].inferences.flag(Inference::FiltersOneColumn, is_one_column);
        after(&model, &plan, &run).operators[1].flow.rows
    });
    assert!(several < 1.0 && (5.0..60.0).contains(&one), "{several} {one}");
}

#[test]
fn a_whole_scan_is_counted() {
    let (model, plan) = (Model::nominal(), scan(7.0));
    let estimate = after(&model, &plan, &run_of(&[3.0; BLOCKS]));
    assert_eq!(estimate.operators[0].flow.rows, 30_000.0);
    assert_eq!(estimate.row_bases, [RowBasis::Counted; 2]);
    let worst = Misestimate::largest(&PlanTree::of(&plan), &estimate);
    assert_eq!(worst, Some(Misestimate { at: 1, planned_rows: 7.0, probed_rows: 30_000.0 }));
    assert_eq!(
        Budget { fixed_ms: Some(1e6) }.next_round_ms((&estimate, 1.0), 1.0, Some(1.0)),
        None
    );
    assert_eq!(rows_after(5000.0, &[0.0; BLOCKS]), 0.0);
}

#[test]
fn the_default_budget_is_just_under_a_twentieth_within_its_bounds() {
    let model = Model::nominal();
    let mut estimate = model.estimate(&scan(1.0));
    for (cpu_ms, budget_ms) in [(1.0, 2.0), (400.0, 18.0), (1e7, 1000.0)] {
        estimate.usage.cpu_ms = cpu_ms;
        let (mut spent_ms, mut last_ms) = (0.0, None);
        estimate.row_bases = vec![RowBasis::Sampled];
        while let Some(round_ms) =
            Budget::default().next_round_ms((&estimate, cpu_ms), spent_ms, last_ms)
        {
            (spent_ms, last_ms) = (spent_ms + round_ms, Some(round_ms));
        }
        assert_within(1.0001, spent_ms, budget_ms);
    }
}

#[test]
fn nothing_is_sampled_that_could_let_hidden_rows_through() {
    let anti = [(Attribute::JoinKind, f64::from(resource_model::plan::JoinKind::Anti as u8))];
    let table = [(Attribute::TableRows, 1e6)];
    let plan = plan(&[
        (0, Role::Root, Operator::HashJoin, 1.0, &anti),
        (0, Role::Outer, Operator::SeqScan, 1e6, &table),
        (0, Role::Inner, Operator::Hash, 1e6, &[]),
        (2, Role::Outer, Operator::SeqScan, 1e6, &table),
    ]);
    let (model, tree) = (Model::nominal(), PlanTree::of(&plan));
    let drivers = |hides_rows| {
        let sampling = Sampling::of(&tree, &model.estimate(&plan), 2.0, hides_rows);
        sampling.drivers.iter().map(Option::is_some).collect::<Vec<_>>()
    };
    assert_eq!(drivers(false), [false, true, false, true]);
    assert_eq!(drivers(true), [false, true, false, false]);
}

#[test]
fn only_workers_that_can_run_shorten_the_time() {
    use Attribute::*;
    let table = [(TableRows, 1e7), (TablePages, 1e5), (ParallelAware, 1.0), (CachePages, 1e6)];
    let plan = plan(&[
        (0, Role::Root, Operator::Gather, 10.0, &[(Workers, 3.0)]),
        (0, Role::Outer, Operator::SeqScan, 3.0, &table),
    ]);
    let (model, tree) = (Model::nominal(), PlanTree::of(&plan));
    let estimate = model.estimate(&plan);
    let speedup = |cores, workers| {
        estimate.usage.cpu_ms
            / Elapsed::of(
                &tree,
                &estimate,
                0.0,
                Machine { cores, workers, cache_pages: 0.0 },
                &Default::default(),
            )
            .ms
    };
    assert_within(1.02, speedup(1.0, 8.0), 1.0);
    assert_within(1.02, speedup(8.0, 0.0), 1.0);
    assert!((1.5..2.0).contains(&speedup(2.0, 8.0)) && (3.0..4.0).contains(&speedup(64.0, 8.0)));
}

fn any_partial_node() -> impl Strategy<Value = PartialNode> {
    let count =
        || prop_oneof![Just(0.0), (0.0..9.0f64).prop_map(|power| 10f64.powf(power).round())];
    (proptest::option::of(0.0..=1.0), any::<[bool; 5]>(), vec(count(), 5)).prop_map(
        |(block_share, flags, counts)| PartialNode {
            block_share,
            is_scattered: flags[0],
            is_ordered: flags[4],
            is_cut: flags[1],
            is_counted: flags[2],
            uses_partial_value: flags[3],
            skipped_rows: counts[0],
            withheld_rows: counts[1],
            examined_squares: counts[2],
            passed_squares: counts[3],
            clusters: counts[4],
            ..PartialNode::default()
        },
    )
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn any_run_of_any_plan_gives_a_sane_estimate(sample in any_sample(), nodes in vec(any_partial_node(), 10), is_interrupted: bool) {
        let nodes = nodes.into_iter().zip(sample.measurements).map(|(node, measurement)| PartialNode { measurement, ..node });
        let (model, run) = (Model::nominal(), PartialRun { nodes: nodes.collect(), is_interrupted });
        let (estimate, tree) = (after(&model, &sample.plan, &run), PlanTree::of(&sample.plan));
        for &r in Resource::ALL {
            let (low, usage, high) = (estimate.low[r], estimate.usage[r], estimate.high[r]);
            prop_assert!(0.0 <= low && low <= usage && usage <= high && high.is_finite(), "{low} {usage} {high}");
        }
        Misestimate::largest(&tree, &estimate);
        let sampling = Sampling::of(&tree, &estimate, 2.0, is_interrupted);
        prop_assert!(sampling.drivers.iter().flatten().all(|driver| driver.weight >= 0.0), "{:?}", sampling.drivers);
    }
}
