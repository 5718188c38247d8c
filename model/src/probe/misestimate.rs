//! Finds the node at which the planner was most wrong, by what a probe has seen.

use crate::cardinality::{Cardinality, RowBasis};
use crate::estimate::Estimate;
use crate::plan::PlanTree;

/// A smaller error is not worth naming. Guessed.
const MIN_FACTOR: f64 = 3.0;

/// The rows of one run of a node, as planned and as probed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Misestimate {
    pub at: usize,
    pub planned_rows: f64,
    pub probed_rows: f64,
}

impl Misestimate {
    /// Returns the node that adds the largest error to that of its inputs.
    pub fn largest(tree: &PlanTree, estimate: &Estimate) -> Option<Self> {
        let planned = Cardinality::planned(tree);
        let of = |at: usize| {
            let flow = estimate.operators[at].flow;
            Self { at, planned_rows: planned[at].rows, probed_rows: flow.per_whole_run(flow.rows) }
        };
        let log_error =
            |at: usize| (of(at).probed_rows.max(1.0) / of(at).planned_rows.max(1.0)).ln();
        let own_error = |at: usize| {
            let inputs = tree.sources(at);
            let inherited: f64 = inputs.map(log_error).sum();
            // An error that only cancels that of an input is none.
            (log_error(at) - inherited).abs().min(log_error(at).abs())
        };
        let is_seen = |&at: &usize| {
            let operator = tree.node(at).operator;
            estimate.row_bases.get(at).is_some_and(|&basis| basis != RowBasis::Guessed)
                && estimate.operators[at].flow.loops > 0.0
                && !(operator.is_pseudo() || operator.modifies() || operator.builds_bitmap())
        };
        // A bitmap is part of the scan above it.
        let error = |at: usize| match tree.outer(at) {
            Some(below) if tree.node(below).operator.builds_bitmap() => log_error(at).abs(),
            _ => own_error(at),
        };
        let worst =
            tree.positions().filter(is_seen).max_by(|&a, &b| error(a).total_cmp(&error(b)))?;
        (error(worst) > MIN_FACTOR.ln()).then(|| of(worst))
    }
}
