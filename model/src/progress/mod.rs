//! How far a running statement has got, and how long it still needs.
//!
//! 1. `counts.rs` turns a [`Snapshot`] into rows and loops, and those into a partial run.
//! 2. The estimator revises the row counts by that run, as it does after a probe.
//! 3. `shares.rs` says what share of its revised work each node has done.
//! 4. This file extrapolates each node's usage from that share, and the time left from their sum.

mod counts;
mod shares;

use crate::estimate::duration::{Machine, speedup_at};
use crate::estimate::{Estimate, Estimator};
use crate::learn::operator_models::OperatorEstimate;
use crate::plan::{Operator, Plan, PlanTree};
use crate::sample::{Resource, Snapshot, Usage};
use crate::stats::{bounded, ratio};
use counts::{Counts, Reading};
use shares::{Share, shares};

/// The model's rate for a pipeline weighs as much as this usage that was measured. The weight fades as the
/// pipeline uses more. Guessed.
const PRIOR_USAGE: Usage = Usage { cpu_ms: 50.0, logical_reads: 100.0 };
/// It is gone once the pipeline has done this share of its work. Guessed.
const TRUSTED_SHARE: f64 = 0.1;
/// Nodes are taken to be in one pipeline if their shares of work differ by less than this part. Guessed.
const SAME_SHARE_TOLERANCE: f64 = 0.02;
/// The model's error so far is raised to this power for the work that has not begun. Guessed.
const BIAS_CARRY_OVER: f64 = 0.5;
/// That error is shrunk as if this much CPU time had shown none. Guessed.
const BIAS_PRIOR_MS: f64 = 200.0;
/// It is taken to be at most this factor. A larger one belongs to a single node. Guessed.
const MAX_BIAS_FACTOR: f64 = 3.0;
/// A step that shows nothing has at least this share of its time so far still before it. Guessed.
const OPAQUE_LEFT_SHARE: f64 = 0.25;
/// A source of unknown size has outlasted its estimate at this many times the rows, and a step that
/// shows nothing at this many times the time. Guessed.
const OUTLASTED_FACTOR: f64 = 2.0;
/// Progress is not told if what has outlasted its estimate took this share of the time. Guessed.
const UNTOLD_SHARE: f64 = 0.25;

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
    /// The share of its work that it has done.
    pub share: f64,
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

        let has_no_known_end = |at: usize| {
            let operator = tree.node(at).operator;
            let is_source = reading.repeater(at).is_none()
                && !matches!(operator, Operator::SeqScan | Operator::Sort | Operator::CteScan)
                && reading.streamed_inputs(at).next().is_none()
                && counts[at].loops > 0.0
                && !counts[at].has_ended;
            let limit = OUTLASTED_FACTOR * expected[at].flow.examined;
            let is_known = operator.blocks() && operator != Operator::BitmapHeapScan;
            is_source
                && (operator == Operator::RecursiveUnion
                    || (!is_known && counts[at].examined > limit.max(1.0)))
        };
        let is_sorting = |at: usize| {
            tree.node(at).operator == Operator::Sort
                && shares[at].is_opaque
                && shares[at].work > 0.0
        };
        let is_stuck = snapshot.stalled_ms > UNTOLD_SHARE * busy_ms
            && snapshot.stalled_ms
                > OUTLASTED_FACTOR
                    * remaining_ms.min(OPAQUE_LEFT_SHARE.recip() * before.usage.cpu_ms)
            && !tree.positions().any(is_sorting);
        let is_told = slowdown > 0.0 && !is_stuck && !reading.plan_nodes().any(has_no_known_end);

        let operator = |at: usize| OperatorProgress {
            rows: counts[at].rows,
            usage: used[at],
            total_rows: if counts[at].has_ended {
                counts[at].rows
            } else {
                revised[at].flow.rows.max(counts[at].rows)
            },
            total: [used[at], left[at]].into_iter().sum(),
            share: ratio(used[at].cpu_ms, used[at].cpu_ms + left[at].cpu_ms),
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

/// Returns each node's usage so far. What the profile has not seen goes to the nodes that were at
/// work before it began, in the proportions that the model expects.
fn usage_so_far(
    snapshot: &Snapshot,
    counts: &[Counts],
    revised: &[OperatorEstimate],
    shares: &[Share],
) -> Vec<Usage> {
    let counted: Usage = snapshot.nodes.iter().map(|node| node.usage).sum();
    let weight = |at: usize, r: Resource| {
        let uncounted_share = shares[at].work * (1.0 - counts[at].counted_share);
        // The second term decides only if no node is known to have been at work.
        revised[at].usage[r] * uncounted_share + 1e-6 * snapshot.nodes[at].usage[r]
    };
    let weights = Usage::from_fn(|r| (0..counts.len()).map(|at| weight(at, r)).sum());
    let of = |at: usize| {
        Usage::from_fn(|r| {
            let uncounted = (snapshot.usage[r] - counted[r]).max(0.0);
            snapshot.nodes[at].usage[r] + uncounted * ratio(weight(at, r), weights[r])
        })
    };
    (0..counts.len()).map(of).collect()
}

/// Returns what each node still has to use.
fn usage_left(
    tree: &PlanTree,
    used: &[Usage],
    revised: &[OperatorEstimate],
    shares: &[Share],
    slowdown: f64,
) -> Vec<Usage> {
    let steady = || (0..used.len()).filter(|&at| !shares[at].is_opaque && shares[at].work > 0.0);
    let bias_of = |is_counted: &dyn Fn(usize) -> bool, prior: f64| {
        let nodes = || steady().filter(|&at| is_counted(at));
        let measured_ms: f64 = nodes().map(|at| used[at].cpu_ms).sum();
        let modelled_ms: f64 = nodes().map(|at| shares[at].work * revised[at].usage.cpu_ms).sum();
        ((measured_ms + prior * BIAS_PRIOR_MS) / (modelled_ms + BIAS_PRIOR_MS))
            .clamp(MAX_BIAS_FACTOR.recip(), MAX_BIAS_FACTOR)
    };
    // The model's error so far carries over in part to all operators, and in full to the same one.
    let general = bias_of(&|_| true, 1.0).powf(BIAS_CARRY_OVER);
    let biases: Vec<f64> = Operator::ALL
        .iter()
        .map(|&operator| bias_of(&|at| tree.node(at).operator == operator, general))
        .collect();
    let of = |at: usize, r: Resource| {
        let Share { work, is_opaque, .. } = shares[at];
        let modelled = |at: usize| {
            revised[at].usage[r]
                * if r == Resource::Cpu { biases[tree.node(at).operator as usize] } else { 1.0 }
        };
        if is_opaque {
            let has_outlasted = work == 0.0 && used[at][r] > OUTLASTED_FACTOR * modelled(at);
            let least = if has_outlasted { 1.0 } else { OPAQUE_LEFT_SHARE };
            return (modelled(at) - used[at][r])
                .max(least * used[at][r])
                .max((1.0 - work) * modelled(at) / 2.0);
        }
        if work == 0.0 || work == 1.0 {
            return (1.0 - work) * modelled(at);
        }
        // The profile is too coarse for single nodes, so those of one pipeline are weighed together.
        let peers = || {
            steady().filter(|&other| (shares[other].work / work - 1.0).abs() < SAME_SHARE_TOLERANCE)
        };
        let all_used: f64 = peers().map(|at| used[at][r]).sum();
        let all_modelled = peers().map(modelled).sum::<f64>() + r.floor();
        let weight = PRIOR_USAGE[r] / if r == Resource::Cpu { slowdown } else { 1.0 };
        let weight =
            weight * (-all_used / weight / 2.0).exp() * (1.0 - work / TRUSTED_SHARE).max(0.0);
        (1.0 - work) * (used[at][r] * all_modelled + weight * modelled(at))
            / (work * all_modelled + weight)
    };
    (0..used.len()).map(|at| Usage::from_fn(|r| bounded(of(at, r)))).collect()
}
