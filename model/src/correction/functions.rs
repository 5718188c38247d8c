//! What each function really uses for a call, as a factor on the guess in its [`Call`].
//!
//! A node's usage is that of its operator model plus that of its calls. The factors are keyed by
//! the function alone, so they carry over to statements that have never run.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use crate::cost::NodeContext;
use crate::plan::{Access, Call, CallKind};
use crate::sample::{Resource, Usage};
use crate::stats::correction::LogEstimate;
use crate::stats::{Loss, bounded, ratio};
use crate::util::Digest;
use crate::util::digest_map::{Builder, DigestMap};

/// A model keeps this many functions, the most recently called. Guessed.
const MAX_FUNCTIONS: usize = 2000;
/// A function is fitted to at most this many of the latest nodes that call it. Guessed.
const MAX_NODES: usize = 100;
/// The nodes at one place of one plan shape count as this many together, because their operator
/// model errs alike on them all. Guessed.
const MAX_WEIGHT_OF_ALIKE: f64 = 3.0;

/// The loss on the log ratio of a node's usage, and the variance that it is divided by. Guessed.
const LOSS: Loss = Loss::Huber(0.5);
const NODE_VARIANCE: f64 = 0.12;
/// The log factors that are tried, in steps of [`LOG_FACTOR_STEP`]. Guessed.
const LOG_FACTORS: std::ops::RangeInclusive<i32> = -80..=160;
const LOG_FACTOR_STEP: f64 = 0.1;
/// Functions that share a node are fitted in turn, this many times over. Guessed.
const ROUNDS: usize = 3;
/// A price counts as learned once the variance of its log CPU time is under this. Guessed.
const LEARNED_VARIANCE: f64 = 1.0;
/// A stored factor or variance beyond this is corrupt. Guessed.
const MAX_STORED_VALUE: f32 = 1000.0;

/// The mean and the variance of a function's log factor, for each resource.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FunctionFactors(DigestMap<[[f32; 2]; Resource::COUNT]>);

/// One node of a sample that calls functions.
pub struct CallingNode {
    /// Identifies the node's place in its plan shape.
    pub place: Digest,
    pub actual: Usage,
    /// The operator model's estimate from the true rows, which leaves the calls out.
    pub operator: Usage,
    pub calls: Vec<(Call, Usage)>,
}

impl CallKind {
    /// Returns the variance of the log of a guess. All are guessed.
    fn variance(self) -> f64 {
        match self {
            Self::Measured | Self::CacheLookup => 0.5,
            Self::Compiled | Self::Querying | Self::Decompression => 2.0,
            Self::Opaque => 4.0,
        }
    }
}

/// What a node's calls of one function are estimated to use.
pub struct CallEstimate {
    pub kind: CallKind,
    pub usage: Usage,
    pub variance: [f64; Resource::COUNT],
    pub is_learned: bool,
}

impl FunctionFactors {
    /// Fits a factor for each function that `nodes` call. They are oldest first.
    pub fn learn(nodes: &[CallingNode]) -> Self {
        let mut callers: Builder<(Option<CallKind>, Vec<&CallingNode>)> = Builder::default();
        for node in nodes {
            for (call, _) in &node.calls {
                let (kind, own) = callers.entry(call.function);
                *kind = Some(call.kind);
                own.push(node);
            }
        }
        let callers = callers.build(MAX_FUNCTIONS, |own| own);
        let mut fitted: BTreeMap<Digest, [LogEstimate; Resource::COUNT]> = BTreeMap::new();
        for _ in 0..ROUNDS {
            for (function, (kind, own)) in callers.entries() {
                let (Some(kind), latest) = (kind, &own[own.len().saturating_sub(MAX_NODES)..])
                else {
                    continue;
                };
                let factors = Resource::each(|r| fit(*function, *kind, latest, r, &fitted));
                fitted.insert(*function, factors);
            }
        }
        let mut builder: Builder<[[f32; 2]; Resource::COUNT]> = Builder::default();
        for (function, factors) in fitted {
            *builder.entry(function) = factors.map(|own| [own.mean as f32, own.variance as f32]);
        }
        Self(builder.build(MAX_FUNCTIONS, |own| own))
    }

    /// Estimates each of the node's calls.
    pub fn estimate(&self, ctx: NodeContext) -> impl Iterator<Item = CallEstimate> {
        let is_allowed = ctx.node().access().allows(Access::Namesakes);
        ctx.calls().map(move |(call, guess)| {
            let learned = self.0.get(call.function).filter(|_| is_allowed);
            let part = |r: Resource, at: usize| learned.map(|own| f64::from(own[r as usize][at]));
            CallEstimate {
                kind: call.kind,
                usage: Usage::from_fn(|r| bounded(guess[r] * part(r, 0).unwrap_or(0.0).exp())),
                variance: Resource::each(|r| part(r, 1).unwrap_or(call.kind.variance())),
                is_learned: part(Resource::Cpu, 1).is_some_and(|own| own < LEARNED_VARIANCE),
            }
        })
    }

    pub(crate) fn is_valid(&self) -> bool {
        let mut all = self.0.values().flatten();
        all.all(|[mean, variance]| {
            mean.abs() <= MAX_STORED_VALUE && (0.0..=MAX_STORED_VALUE).contains(variance)
        })
    }
}

/// Returns the most likely log factor of one function, given those that are `fitted` for the
/// others. A search of a grid finds it, because the likelihood is flat wherever the calls are a
/// small part of their nodes.
fn fit(
    function: Digest,
    kind: CallKind,
    nodes: &[&CallingNode],
    resource: Resource,
    fitted: &BTreeMap<Digest, [LogEstimate; Resource::COUNT]>,
) -> LogEstimate {
    let mut alike: HashMap<Digest, f64> = HashMap::new();
    nodes.iter().for_each(|node| *alike.entry(node.place).or_default() += 1.0);
    let split = |node: &&CallingNode| {
        let (mut own, mut rest) = (0.0, node.operator[resource] + resource.floor());
        for (call, guess) in &node.calls {
            if call.function == function {
                own += guess[resource];
            } else {
                let factor =
                    fitted.get(&call.function).map_or(0.0, |own| own[resource as usize].mean);
                rest += guess[resource] * factor.exp();
            }
        }
        let weight = (MAX_WEIGHT_OF_ALIKE / alike[&node.place]).min(1.0);
        [own, rest, node.actual[resource] + resource.floor(), weight]
    };
    let parts: Vec<[f64; 4]> = nodes.iter().map(split).collect();
    // The prior is a Laplace distribution, whose long tails let one clear sample overrule a guess.
    let prior_slope = (2.0 / kind.variance()).sqrt();
    let loss = |log_factor: f64| {
        let factor = log_factor.exp();
        let of_node = |&[own, rest, actual, weight]: &[f64; 4]| {
            weight * LOSS.of((actual / (rest + own * factor)).ln())
        };
        parts.iter().map(of_node).sum::<f64>() / NODE_VARIANCE + prior_slope * log_factor.abs()
    };
    let grid: Vec<(f64, f64)> = LOG_FACTORS
        .map(|step| f64::from(step) * LOG_FACTOR_STEP)
        .map(|at| (at, loss(at)))
        .collect();
    let (mean, least) = grid.iter().copied().min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();

    // Only the chance of a higher price counts, since a lower one cannot matter much.
    let above = grid
        .iter()
        .filter(|(at, _)| *at >= mean)
        .map(|(at, loss)| ((least - loss).exp(), at - mean));
    let residuals = parts.iter().map(|&[own, rest, actual, weight]| {
        let own = own * mean.exp();
        (weight * (own / (own + rest)).powi(2), (actual / (own + rest)).ln())
    });
    let variance = mean_square(above, 0.0) + mean_square(residuals, 1.0);
    LogEstimate { mean, variance: variance.min(kind.variance()) }
}

/// Returns the weighted mean of the values' squares, with `zeros` more weight on zero.
fn mean_square(values: impl Iterator<Item = (f64, f64)>, zeros: f64) -> f64 {
    let (weight, sum) = values.fold((zeros, 0.0), |(total, sum), (weight, value)| {
        (total + weight, sum + weight * value * value)
    });
    ratio(sum, weight)
}
