//! The pass over a plan that replaces uncertain row counts, from the leaves up. Estimation
//! replaces them with corrected counts, and training with the actual ones.

use super::prior::{LIKELY_EMPTY_ROWS, Prior, Quantity};
use crate::cardinality::Cardinality;
use crate::cardinality::partial::{Blend, Observed};
use crate::cardinality::planner::input_rows;
use crate::plan::{Attribute, PlanTree};
use crate::sample::PartialRun;
use crate::stats::correction::LogEstimate;
use crate::stats::{bounded, ratio};

/// A node that is taken to be empty counts as certainly empty up to this variance of its log rows.
/// Guessed.
const CERTAINLY_EMPTY_VARIANCE: f64 = 0.3;

/// A plan's row counts after correction, with one entry for each node.
pub struct CorrectedRows {
    pub cardinalities: Vec<Cardinality>,
    pub variances: Vec<RowVariance>,
    /// The first node, from the leaves up, that was set to zero rows but may have some.
    pub assumed_empty: Option<usize>,
    /// It is empty unless there was a partial run.
    pub observed: Vec<Observed>,
}

/// The variance that a node itself adds to its log rows, apart from that of its inputs.
#[derive(Clone, Copy, Default)]
pub struct RowVariance {
    pub examined: f64,
    pub selectivity: f64,
}

/// Visits every node after its inputs, and lets `estimate` replace each uncertain quantity.
///
/// `estimate` gets the node's position, the quantity, its prior, and the row counts so far. It
/// returns a value on the scale of [`Prior::log_ratio`], or `None` to keep the expected count. With
/// `allow_empty`, a node that most likely returns no rows gets exactly zero.
pub(crate) fn bottom_up(
    tree: &PlanTree,
    allow_empty: bool,
    partial: Option<&PartialRun>,
    mut estimate: impl FnMut(usize, Quantity, &Prior, &[Cardinality]) -> Option<LogEstimate>,
) -> CorrectedRows {
    let planned = Cardinality::with_heuristics(tree);
    let mut current = planned.clone();
    let mut variances = vec![RowVariance::default(); planned.len()];
    let mut assumed_empty = None;
    let mut blend = partial.map(|run| Blend::new(tree, run));
    for at in tree.positions().rev() {
        current[at] = Cardinality::rescaled(tree, &planned, &current, at);
        let variance = &mut variances[at];
        for quantity in [Quantity::Examined, Quantity::Selectivity] {
            let Some(prior) = Prior::of(tree, &current, quantity, at) else { continue };
            let Some(posterior) = estimate(at, quantity, &prior, &current) else { continue };
            let factor = (posterior.mean - prior.log_ratio(prior.expected_rows)).exp();
            let corrected = bounded(prior.expected_rows * factor);
            let Cardinality { rows, examined } = current[at];
            match quantity {
                Quantity::Examined => {
                    let corrected = corrected.min(max_examined(tree, &current, at).max(examined));
                    let rows = bounded(rows * ratio(corrected, examined));
                    current[at] = Cardinality { rows, examined: corrected };
                    variance.examined = posterior.variance;
                }
                Quantity::Selectivity => {
                    current[at].rows = corrected.min(examined);
                    variance.selectivity = posterior.variance;
                }
            }
        }
        current[at] = current[at].within_bounds(tree, &current, at);
        if let Some(blend) = &mut blend {
            blend.visit(at, &mut current, variance);
        }
        // A parameterized node keeps a fraction of a row, which is its average over many runs.
        if allow_empty
            && (planned[at].rows >= LIKELY_EMPTY_ROWS || current[at].rows > 0.0)
            && current[at].rows < LIKELY_EMPTY_ROWS
            && !tree.node(at).has(Attribute::ParamSource)
        {
            current[at].rows = 0.0;
            if variance.examined + variance.selectivity > CERTAINLY_EMPTY_VARIANCE {
                assumed_empty.get_or_insert(at);
            }
        }
    }
    let observed = blend.map_or(Vec::new(), |blend| blend.observed);
    CorrectedRows { cardinalities: current, variances, assumed_empty, observed }
}

/// Returns the most rows that the node can examine: an index returns no more than its table holds,
/// and a grouping set has no more groups than input rows.
fn max_examined(tree: &PlanTree, current: &[Cardinality], at: usize) -> f64 {
    let node = tree.node(at);
    match node.operator {
        operator if operator.is_seek() => node.get(Attribute::TableRows),
        operator if operator.groups() => {
            input_rows(tree, current, at) * node.get(Attribute::GroupingSets).max(1.0)
        }
        _ => f64::INFINITY,
    }
}
