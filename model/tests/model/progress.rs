//! The progress of a running statement, and the lower bound of a cancelled one.

use proptest::collection::vec;
use proptest::prelude::*;
use resource_model::estimate::LowerBound;
use resource_model::estimate::duration::Machine;
use resource_model::plan::{Attribute, Operator, Plan, Role};
use resource_model::progress::Progress;
use resource_model::sample::{NodeSnapshot, RunningPlan, Snapshot};
use resource_model::{Model, Resource, Usage};

use crate::any_facts::any_raw_sample;
use crate::plans::{Line, plan};
use crate::properties::any_sample;
use crate::synthetic::{assert_within, seeded};

const TABLE_ROWS: f64 = 1e7;

fn progress(plan: &Plan, snapshot: &Snapshot) -> Progress {
    let (model, machine) =
        (Model::nominal(), Machine { cores: 2.0, workers: 8.0, cache_pages: 1e6 });
    Progress::of(model.estimator(), plan, &model.estimate(plan), snapshot, machine)
}

fn counted_scan(planned_rows: f64) -> Plan {
    let table = [
        (Attribute::TableRows, TABLE_ROWS),
        (Attribute::TablePages, 1e5),
        (Attribute::Conditions, 1.0),
    ];
    plan(&[
        (0, Role::Root, Operator::Aggregate, 1.0, &[]),
        (0, Role::Outer, Operator::SeqScan, planned_rows, &table),
    ])
}

/// Returns a snapshot of `counted_scan`, which takes 10 s and keeps half of the rows. It is at `share`, and
/// was counted from `first` on.
fn at(share: f64, first: f64) -> Snapshot {
    let usage = |share: f64| Usage { cpu_ms: 1e4 * share, logical_reads: 1e5 * share };
    let scan = NodeSnapshot {
        calls: (share - first) * TABLE_ROWS / 2.0,
        processes: 1.0,
        usage: usage(share - first),
        position: share,
        first_position: first,
        was_active: true,
        ..NodeSnapshot::default()
    };
    Snapshot {
        nodes: vec![NodeSnapshot::default(), scan],
        usage: usage(share),
        uncounted_cpu_ms: usage(first).cpu_ms,
        elapsed_ms: usage(share).cpu_ms,
        ..Snapshot::default()
    }
}

#[test]
fn a_steady_scan_is_extrapolated_whatever_was_planned() {
    for (planned_rows, first, share) in
        [(10.0, 0.0, 0.05), (5e6, 0.01, 0.2), (1e7, 0.1, 0.5), (100.0, 0.01, 0.9)]
    {
        let found = progress(&counted_scan(planned_rows), &at(share, first));
        assert_within(1.1, found.share.unwrap(), share);
        assert_within(1.1, found.remaining_ms.unwrap(), 1e4 * (1.0 - share));
        assert_within(1.1, found.total.logical_reads, 1e5);
        assert_within(1.1, found.operators[1].rows, share * TABLE_ROWS / 2.0);
        assert_within(1.5, found.operators[1].total_rows, TABLE_ROWS / 2.0);
    }
}

#[test]
fn a_wait_for_a_lock_is_not_expected_again_and_any_other_is() {
    let remaining_ms = |waited_ms| {
        let snapshot = Snapshot { elapsed_ms: 15_000.0, waited_ms, ..at(0.5, 0.0) };
        progress(&counted_scan(5e6), &snapshot).remaining_ms.unwrap()
    };
    assert_within(1.1, remaining_ms(10_000.0), 5000.0);
    assert_within(1.1, remaining_ms(0.0), 15_000.0);
}

#[test]
fn a_statement_that_stands_still_at_its_end_is_not_nearly_done() {
    let stuck = Snapshot { elapsed_ms: 20_000.0, stalled_ms: 10_000.0, ..at(0.999, 0.0) };
    assert_eq!(progress(&counted_scan(5e6), &stuck).share, None);
}

/// A node with this many calls, in one process.
fn called(calls: f64) -> NodeSnapshot {
    NodeSnapshot { calls, processes: 1.0, ..NodeSnapshot::default() }
}

/// A sequential scan at `position`, which has taken a second for each tenth of its table.
fn scanning(calls: f64, position: f64) -> NodeSnapshot {
    NodeSnapshot {
        position,
        usage: Usage { cpu_ms: 1e4 * position, logical_reads: 0.0 },
        ..called(calls)
    }
}

fn progress_of(lines: &[Line], nodes: &[NodeSnapshot]) -> Progress {
    let usage: Usage = nodes.iter().map(|node| node.usage).sum();
    progress(
        &plan(lines),
        &Snapshot { nodes: nodes.to_vec(), usage, elapsed_ms: usage.cpu_ms, ..Snapshot::default() },
    )
}

const TABLE: [(Attribute, f64); 2] =
    [(Attribute::TableRows, TABLE_ROWS), (Attribute::TablePages, 1e5)];
const FILTERED: [(Attribute, f64); 3] = [TABLE[0], TABLE[1], (Attribute::Conditions, 1.0)];

#[test]
fn a_range_in_table_order_keeps_its_planned_rows_until_it_has_passed_them() {
    let ordered = [&FILTERED[..], &[(Attribute::LeadInShare, 0.1)]].concat();
    // The range lies ahead, lies behind, and is a hundred times as wide as planned.
    for (planned, seen, total) in [(1e6, 0.0, 1e6), (1e6, 1e6, 1e6), (1e4, 2e5, 1e6)] {
        let lines: [Line; 2] = [
            (0, Role::Root, Operator::Aggregate, 1.0, &[]),
            (0, Role::Outer, Operator::SeqScan, planned, &ordered),
        ];
        let found = progress_of(&lines, &[called(1.0), scanning(seen + 1.0, 0.2)]);
        assert_within(1.25, found.operators[1].total_rows, total);
    }
}

#[test]
fn a_loop_over_one_row_is_as_far_as_its_inner_side() {
    let tiny =
        [(Attribute::TableRows, 25.0), (Attribute::TablePages, 1.0), (Attribute::Conditions, 1.0)];
    let lines: [Line; 4] = [
        (0, Role::Root, Operator::Aggregate, 1.0, &[]),
        (0, Role::Outer, Operator::NestedLoop, TABLE_ROWS, &[]),
        (1, Role::Outer, Operator::SeqScan, 1.0, &tiny),
        (1, Role::Inner, Operator::SeqScan, TABLE_ROWS, &TABLE),
    ];
    for position in [0.04, 0.9] {
        let top = NodeSnapshot { usage: Usage { cpu_ms: 5e4, logical_reads: 0.0 }, ..called(1.0) };
        let nodes =
            [top, called(5e6), NodeSnapshot { position, ..called(1.0) }, scanning(5e6, 0.5)];
        assert_within(1.1, progress_of(&lines, &nodes).share.unwrap(), 0.5);
    }
}

#[test]
fn the_outer_side_tells_nothing_while_its_join_builds() {
    let lines: [Line; 4] = [
        (0, Role::Root, Operator::HashJoin, 5e6, &[]),
        (0, Role::Outer, Operator::SeqScan, 5e6, &FILTERED),
        (0, Role::Inner, Operator::Hash, TABLE_ROWS, &[]),
        (2, Role::Outer, Operator::SeqScan, TABLE_ROWS, &TABLE),
    ];
    let nodes = [called(1.0), scanning(1.0, 1e-4), called(0.0), scanning(5e6, 0.5)];
    assert_within(1.1, progress_of(&lines, &nodes).operators[1].total_rows, 5e6);
}

#[test]
fn one_process_that_has_sorted_does_not_end_a_parallel_append() {
    let lines: [Line; 4] = [
        (0, Role::Root, Operator::GatherMerge, 100.0, &[(Attribute::Workers, 2.0)]),
        (0, Role::Outer, Operator::Sort, 100.0, &[]),
        (1, Role::Outer, Operator::Append, 100.0, &[(Attribute::ParallelAware, 1.0)]),
        (2, Role::Member, Operator::SeqScan, 100.0, &FILTERED),
    ];
    let sorted = NodeSnapshot { has_all_input: true, ..called(1.0) };
    let found = progress_of(&lines, &[called(1.0), sorted, called(30.0), scanning(30.0, 0.3)]);
    assert_within(1.2, found.share.unwrap(), 0.3);

    let merging = progress_of(&lines, &[called(5.0), sorted, called(30.0), scanning(30.0, 0.3)]);
    assert_eq!(merging.operators[2].total_rows, merging.operators[2].rows);
}

#[test]
fn groups_that_have_not_met_their_having_have_not_failed_it() {
    let having =
        [(Attribute::Conditions, 1.0), (Attribute::ExaminedRows, 3000.0), (Attribute::Keys, 1.0)];
    let lines: [Line; 2] = [
        (0, Role::Root, Operator::HashAggregate, 1000.0, &having),
        (0, Role::Outer, Operator::SeqScan, TABLE_ROWS, &TABLE),
    ];
    let grouped = NodeSnapshot { examined: 3000.0, has_all_input: true, ..called(1.0) };
    let found = progress_of(&lines, &[grouped, scanning(TABLE_ROWS + 1.0, 1.0)]);
    assert_within(1.1, found.operators[0].total_rows, 1000.0);
}

fn any_node() -> impl Strategy<Value = NodeSnapshot> {
    let count =
        || prop_oneof![Just(0.0), (0.0..9.0f64).prop_map(|power| 10f64.powf(power).round())];
    (vec(count(), 7), 0.0..=1.0, 0.0..=1.0, any::<[bool; 3]>()).prop_map(
        |(counts, position, first_position, flags)| NodeSnapshot {
            calls: counts[0],
            ends: counts[1].min(counts[0]),
            processes: counts[2].min(4.0),
            examined: counts[3],
            usage: Usage { cpu_ms: counts[4], logical_reads: counts[5] },
            batches: counts[6],
            position,
            first_position,
            was_active: flags[0],
            has_all_input: flags[1],
            has_ended: flags[2],
        },
    )
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn any_snapshot_gives_sane_progress(sample in any_sample(), nodes in vec(any_node(), 10), times in vec(prop_oneof![Just(0.0), 0.0..1e6], 5)) {
        let snapshot = Snapshot {
            nodes: nodes[..sample.plan.nodes.len()].to_vec(),
            usage: Usage { cpu_ms: times[0], logical_reads: times[1] },
            uncounted_cpu_ms: times[2],
            elapsed_ms: times[3],
            waited_ms: times[4],
            stalled_ms: 0.0,
        };
        let found = progress(&sample.plan, &snapshot);
        prop_assert!(found.share.is_none_or(|share| (0.0..=1.0).contains(&share)), "{found:?}");
        prop_assert!(found.remaining_ms.is_none_or(|ms| ms >= 0.0 && ms.is_finite()), "{found:?}");
        prop_assert!(Resource::ALL.iter().all(|&r| found.total[r] >= snapshot.usage[r] && found.total[r].is_finite()));
        prop_assert!(found.operators.iter().all(|own| own.rows >= 0.0 && own.rows <= own.total_rows), "{found:?}");
    }

    #[test]
    fn an_estimate_reaches_its_lower_bound(sample in any_sample(), cpu_ms in 0.0..1e9, logical_reads in 0.0..1e9) {
        let (model, used, mut plan) = (Model::nominal(), Usage { cpu_ms, logical_reads }, sample.plan);
        for node in &mut plan.nodes {
            [Attribute::Access, Attribute::LimitRows].into_iter().for_each(|attribute| node.attributes.set(attribute, 0.0));
        }
        let mut estimate = model.estimate(&plan);
        LowerBound::new(used, None).apply(&plan, &mut estimate);
        for &r in Resource::ALL {
            prop_assert!(used[r] <= estimate.low[r] && estimate.low[r] <= estimate.usage[r] && estimate.usage[r] <= estimate.high[r]);
        }
    }

    #[test]
    fn a_running_plan_survives_its_encoding_and_no_damage_to_it(raw in any_raw_sample(), damaged_at: proptest::sample::Index) {
        let plan = RunningPlan { ids: vec![0, 7], relations: vec![b"t".to_vec(), vec![]], facts: Some(raw.facts) };
        let mut bytes = plan.to_bytes().unwrap();
        prop_assert_eq!(RunningPlan::from_bytes(&bytes).unwrap().to_bytes().unwrap(), bytes.clone());
        *damaged_at.get_mut(&mut bytes) ^= 0x40;
        prop_assert!(RunningPlan::from_bytes(&bytes).is_err());
    }
}
