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
    let steady: Vec<usize> =
        (0..used.len()).filter(|&at| !shares[at].is_opaque && shares[at].work > 0.0).collect();
    let biases = cpu_biases(tree, &steady, used, revised, shares);
    let modelled = |at: usize| Usage {
        cpu_ms: revised[at].usage.cpu_ms * biases[tree.node(at).operator as usize],
        ..revised[at].usage
    };
    let peers = Peers::of(steady.iter().map(|&at| (shares[at].work, [used[at], modelled(at)])));
    let of = |at: usize, r: Resource| {
        let (Share { work, is_opaque, .. }, modelled) = (shares[at], modelled(at)[r]);
        if is_opaque {
            let has_outlasted = work == 0.0 && used[at][r] > OUTLASTED_TIME_FACTOR * modelled;
            let least = if has_outlasted { 1.0 } else { OPAQUE_LEFT_SHARE };
            return (modelled - used[at][r])
                .max(least * used[at][r])
                .max((1.0 - work) * modelled / 2.0);
        }
        if work == 0.0 || work == 1.0 {
            return (1.0 - work) * modelled;
        }
        // The profile is too coarse for single nodes, so those of one pipeline are weighed together.
        let [all_used, all_modelled] = peers.usage_near(work, r);
        let all_modelled = all_modelled + r.floor();
        let weight = PRIOR_USAGE[r] / if r == Resource::Cpu { slowdown } else { 1.0 };
        let weight =
            weight * (-all_used / weight / 2.0).exp() * (1.0 - work / TRUSTED_SHARE).max(0.0);
        (1.0 - work) * (used[at][r] * all_modelled + weight * modelled)
            / (work * all_modelled + weight)
    };
    (0..used.len()).map(|at| Usage::from_fn(|r| bounded(of(at, r)))).collect()
}

/// Returns the factor on the modelled CPU time of each operator, from the `steady` nodes. The
/// model's error so far carries over in part to all operators, and in full to the same one.
fn cpu_biases(
    tree: &PlanTree,
    steady: &[usize],
    used: &[Usage],
    revised: &[OperatorEstimate],
    shares: &[Share],
) -> [f64; Operator::COUNT] {
    let (mut all, mut by_operator) = ([0.0; 2], [[0.0; 2]; Operator::COUNT]);
    for &at in steady {
        for [measured_ms, modelled_ms] in
            [&mut all, &mut by_operator[tree.node(at).operator as usize]]
        {
            *measured_ms += used[at].cpu_ms;
            *modelled_ms += shares[at].work * revised[at].usage.cpu_ms;
        }
    }
    let bias = |[measured_ms, modelled_ms]: [f64; 2], prior: f64| {
        ((measured_ms + prior * BIAS_PRIOR_MS) / (modelled_ms + BIAS_PRIOR_MS))
            .clamp(MAX_BIAS_FACTOR.recip(), MAX_BIAS_FACTOR)
    };
    let general = bias(all, 1.0).powf(BIAS_CARRY_OVER);
    by_operator.map(|own| bias(own, general))
}

/// The nodes that are under way, sorted by their share of work. Each entry has that share, and the
/// measured and the modelled usage of all nodes up to and including it.
struct Peers(Vec<(f64, [Usage; 2])>);

impl Peers {
    /// Takes each node's share of work, with its own measured and modelled usage.
    fn of(nodes: impl Iterator<Item = (f64, [Usage; 2])>) -> Self {
        let mut nodes: Vec<_> = nodes.collect();
        nodes.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut totals = [Usage::default(); 2];
        for (_, own) in &mut nodes {
            totals = [0, 1].map(|kind| [totals[kind], own[kind]].into_iter().sum());
            *own = totals;
        }
        Self(nodes)
    }

    /// Returns the measured and the modelled usage of the nodes whose share is about `work`.
    fn usage_near(&self, work: f64, resource: Resource) -> [f64; 2] {
        let start = self.0.partition_point(|(own, _)| own / work - 1.0 <= -SAME_SHARE_TOLERANCE);
        let end = self.0.partition_point(|(own, _)| own / work - 1.0 < SAME_SHARE_TOLERANCE);
        let [before, through] = [start, end]
            .map(|count| self.0[..count].last().map_or_else(Default::default, |own| own.1));
        [0, 1].map(|kind| through[kind][resource] - before[kind][resource])
    }
}
