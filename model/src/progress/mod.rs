//! How far a running statement has got, and how long it still needs.
//!
//! 1. `counts.rs` turns a [`Snapshot`] into rows and loops, and `partial.rs` those into a partial run.
//! 2. The estimator revises the row counts by that run, as it does after a probe.
//! 3. `shares.rs` says what share of its revised work each node has done.
//! 4. `usage.rs` extrapolates each node's usage from that share.
//! 5. This file turns that into the time left, unless that cannot be told.

mod counts;
mod partial;
mod shares;
mod usage;

use crate::estimate::duration::{Machine, speedup_at};
use crate::estimate::{Estimate, Estimator};
use crate::plan::{Operator, Plan, PlanTree};
use crate::sample::{Snapshot, Usage};
use crate::stats::ratio;
use counts::{Counts, Reading};
use shares::shares;
use usage::{usage_left, usage_so_far};

/// A source of unknown size has outlasted its estimate at this many times the rows. Guessed.
const OUTLASTED_FACTOR: f64 = 2.0;
/// A statement is stuck once nothing has moved for this share of its time, and for longer than can be
/// explained: this many times what should be left, or this many times its first estimate. Guessed.
const STUCK_SHARE: f64 = 0.25;
const STUCK_FACTORS: [f64; 2] = [2.0, 8.0];

/// The state of a running statement.
#[derive(Clone, Debug, PartialEq)]
pub struct Progress {
    /// What the whole statement is now expected to use.
    pub total: Usage,
    /// The time left on the clock, if it can be told.
    pub remaining_ms: Option<f64>,
    /// The share of its time on the clock that has passed, if that can be told.
    pub share: Option<f64>,
    /// An entry for each node of the plan.
    pub operators: Vec<OperatorProgress>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OperatorProgress {
    pub rows: f64,
    pub usage: Usage,
    /// These two are expected of the whole run, in the light of the figures so far.
    pub total_rows: f64,
    pub total: Usage,
    /// For a sequential scan that is under way, the share of its blocks that it has read.
    pub block_share: Option<f64>,
}

impl Progress {
    /// `before` must be the estimate of `plan`, and `snapshot` must have an entry for each of its nodes.
    pub fn of(
        estimator: Estimator,
        plan: &Plan,
        before: &Estimate,
        snapshot: &Snapshot,
        machine: Machine,
    ) -> Self {
        let (tree, expected) = (PlanTree::of(plan), &before.operators);
        let reading = Reading::new(&tree, snapshot, expected);
        let counts = reading.counts();
        let revised = estimator.revise(&tree, &reading.partial_run(&counts));
        let shares = shares(&reading, &counts, &revised);
        let used = usage_so_far(snapshot, &counts, &revised, &shares);

        let busy_ms = (snapshot.elapsed_ms - snapshot.waited_ms).max(0.0);
        let on_clock = |cpu_ms: &dyn Fn(usize) -> f64| -> f64 {
            let of = |at: usize| cpu_ms(at) / speedup_at(&tree, at, revised[at].flow, machine);
            tree.positions().map(of).sum()
        };
        // This covers the disk, sleeps, other load on the machine, and workers that were not got.
        let slowdown = ratio(busy_ms, on_clock(&|at| used[at].cpu_ms));
        let left = usage_left(&tree, &used, &revised, &shares, slowdown.max(1.0));
        let remaining_ms = slowdown * on_clock(&|at| left[at].cpu_ms);

        let explained_ms =
            (STUCK_FACTORS[0] * remaining_ms).min(STUCK_FACTORS[1] * before.usage.cpu_ms);
        let is_sorting = |at: usize| {
            tree.node(at).operator == Operator::Sort
                && !snapshot.nodes[at].has_all_input
                && shares[at].work > 0.0
        };
        let is_stuck = snapshot.stalled_ms > explained_ms.max(STUCK_SHARE * busy_ms)
            && !tree.positions().any(is_sorting);
        let is_open_ended =
            reading.plan_nodes().any(|at| has_no_known_end(&reading, at, counts[at]));
        let is_told = slowdown > 0.0 && !is_stuck && !is_open_ended;

        let operator = |at: usize| OperatorProgress {
            rows: counts[at].rows,
            usage: used[at],
            total_rows: if counts[at].has_ended {
                counts[at].rows
            } else {
                revised[at].flow.rows.max(counts[at].rows)
            },
            total: [used[at], left[at]].into_iter().sum(),
            block_share: Some(snapshot.nodes[at].position).filter(|&share| {
                tree.node(at).operator == Operator::SeqScan && share > 0.0 && !counts[at].has_ended
            }),
        };
        Self {
            total: left.iter().copied().chain([snapshot.usage]).sum(),
            remaining_ms: is_told.then_some(remaining_ms),
            share: is_told.then(|| ratio(snapshot.elapsed_ms, snapshot.elapsed_ms + remaining_ms)),
            operators: tree.positions().map(operator).collect(),
        }
    }
}

/// Returns whether the node is a recursion that is under way, or a source that has outlasted its estimate
/// and shows no size of its own.
fn has_no_known_end(reading: &Reading, at: usize, counts: Counts) -> bool {
    let is_source = reading.repeater(at).is_none() && reading.streamed_inputs(at).next().is_none();
    let has_outlasted =
        counts.examined > (OUTLASTED_FACTOR * reading.expected[at].flow.examined).max(1.0);
    let by_operator = match reading.tree.node(at).operator {
        Operator::RecursiveUnion => true,
        Operator::SeqScan | Operator::CteScan => false,
        operator => has_outlasted && (!operator.blocks() || operator == Operator::BitmapHeapScan),
    };
    is_source && counts.loops > 0.0 && !counts.has_ended && by_operator
}
