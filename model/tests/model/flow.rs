//! Row flow, compared with what the executor does on the same plan.

use resource_model::flow::RowCounts;
use resource_model::plan::Attribute::*;
use resource_model::plan::Operator::*;
use resource_model::plan::Role::{Inner, Member, Outer, Root};
use resource_model::plan::{self, PlanTree};
use resource_model::{Counter, Measurement, Origin, Sample};

use crate::plans::{Line, flows, plan};

const TABLE: &[(plan::Attribute, f64)] = &[(TableRows, 1000.0)];

/// Asserts each node's loops, the rows that it examines, and the rows that it returns.
#[track_caller]
fn assert_flows(lines: &[Line], expected: &[[f64; 3]]) {
    let rounded = |flow: &resource_model::flow::Flow| {
        [flow.loops, flow.examined, flow.rows].map(|count| (count * 10.0).round() / 10.0)
    };
    assert_eq!(flows(lines).iter().map(rounded).collect::<Vec<_>>(), expected);
}

#[test]
fn a_limit_stops_a_scan_but_not_a_sort() {
    let limit: Line = (0, Root, Limit, 5.0, &[(OffsetRows, 15.0)]);
    assert_flows(
        &[limit, (0, Outer, SeqScan, 100.0, TABLE)],
        &[[1.0, 5.0, 5.0], [1.0, 200.0, 20.0]],
    );
    assert_flows(
        &[limit, (0, Outer, Sort, 100.0, &[]), (1, Outer, SeqScan, 100.0, TABLE)],
        &[[1.0, 5.0, 5.0], [1.0, 20.0, 20.0], [1.0, 1000.0, 100.0]],
    );
}

#[test]
fn an_append_starts_only_the_members_that_it_needs() {
    let member: Line = (1, Member, SeqScan, 100.0, TABLE);
    let lines =
        [(0, Root, Limit, 150.0, &[][..]), (0, Outer, Append, 300.0, &[]), member, member, member];
    let examined: Vec<_> = flows(&lines)[2..].iter().map(|flow| flow.examined).collect();
    assert_eq!(examined, [1000.0, 500.0, 0.0]);
}

#[test]
fn a_nested_loop_rescans_its_inner_side_unless_it_is_materialized() {
    let top: [Line; 2] = [(0, Root, NestedLoop, 3000.0, &[]), (0, Outer, SeqScan, 30.0, TABLE)];
    let plain = flows(&[top[0], top[1], (0, Inner, SeqScan, 100.0, TABLE)]);
    assert_eq!((plain[2].loops, plain[2].examined, plain[2].rows), (30.0, 30_000.0, 3000.0));
    let kept = flows(&[
        top[0],
        top[1],
        (0, Inner, Materialize, 100.0, &[]),
        (2, Outer, SeqScan, 100.0, TABLE),
    ]);
    assert_eq!((kept[2].rows, kept[3].loops, kept[3].examined), (3000.0, 1.0, 1000.0));
}

#[test]
fn a_semi_join_reads_half_of_its_inner_side_for_a_row_that_matches() {
    for (kind, rows) in [(plan::JoinKind::Semi, 30.0), (plan::JoinKind::Anti, 10.0)] {
        let join = [(JoinKind, f64::from(kind as u8)), (HasJoinFilter, 1.0)];
        let flows = flows(&[
            (0, Root, NestedLoop, rows, &join),
            (0, Outer, SeqScan, 40.0, TABLE),
            (0, Inner, SeqScan, 1000.0, TABLE),
        ]);
        assert_eq!(flows[2].rows, 30.0 * 500.0 + 10.0 * 1000.0);
    }
}

#[test]
fn a_recursive_term_runs_for_each_iteration_that_is_read() {
    for (wanted, iterations) in [(100.0, 10.0), (50.0, 5.0)] {
        let flows = flows(&[
            (0, Root, Limit, wanted, &[]),
            (0, Outer, RecursiveUnion, 100.0, &[]),
            (1, Outer, Result, 1.0, &[]),
            (1, Inner, SeqScan, 10.0, TABLE),
        ]);
        assert_eq!(flows[3].loops, iterations);
    }
}

#[test]
fn a_merge_join_leaves_the_end_of_each_side_unread() {
    let flows = flows(&[
        (0, Root, MergeJoin, 100.0, &[(OuterUnread, 0.75), (InnerUnread, 0.5)]),
        (0, Outer, IndexScan, 1000.0, TABLE),
        (0, Inner, IndexScan, 1000.0, TABLE),
    ]);
    assert_eq!((flows[1].rows, flows[2].rows), (250.0, 500.0));
}

#[test]
fn the_actual_share_of_an_unfinished_run_follows_from_the_table_or_the_plan() {
    for (operator, share) in [(SeqScan, 0.2), (IndexScan, 0.1)] {
        let counters =
            [(Counter::Loops, 3.0), (Counter::Rows, 30.0), (Counter::FilteredRows, 570.0)];
        let sample = Sample {
            plan: plan(&[(0, Root, operator, 100.0, TABLE)]),
            measurements: vec![Measurement {
                counters: counters.into_iter().collect(),
                ..Measurement::default()
            }],
            origin: Origin::Workload,
        };
        assert_eq!(RowCounts::Actual.flows(&PlanTree::of(&sample.plan), &sample)[0].share, share);
    }
}
