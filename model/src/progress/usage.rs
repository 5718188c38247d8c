//! Works out what each node has used, and extrapolates what it still has to use.

use super::counts::Counts;
use super::shares::Share;
use crate::learn::operator_models::OperatorEstimate;
use crate::plan::{Operator, PlanTree};
use crate::sample::{Resource, Snapshot, Usage};
use crate::stats::{bounded, ratio};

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
/// Once such a step has taken this many times its estimate, it is taken to be half done. Guessed.
const OUTLASTED_TIME_FACTOR: f64 = 2.0;
/// If no node is known to have been at work before counting began, that time goes to those that have been
/// since. This weight is too small to matter otherwise. Guessed.
const LAST_RESORT_WEIGHT: f64 = 1e-6;

/// Returns each node's usage so far. What the profile has not seen goes to the nodes that were at
/// work before it began, in the proportions that the model expects.
pub fn usage_so_far(
    snapshot: &Snapshot,
    counts: &[Counts],
    revised: &[OperatorEstimate],
    shares: &[Share],
) -> Vec<Usage> {
    let counted: Usage = snapshot.nodes.iter().map(|node| node.usage).sum();
    let weight = |at: usize, r: Resource| {
        let uncounted_share = shares[at].work * (1.0 - counts[at].counted_share);
        revised[at].usage[r] * uncounted_share + LAST_RESORT_WEIGHT * snapshot.nodes[at].usage[r]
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
pub fn usage_left(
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
            let has_outlasted = work == 0.0 && used[at][r] > OUTLASTED_TIME_FACTOR * modelled(at);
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
