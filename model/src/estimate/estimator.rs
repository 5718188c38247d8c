//! The steps from a plan to its estimate.

use super::interval::WorkloadMatch;
use super::point::PointEstimate;
use super::uncertainty::statement_log_stddev;
use super::warning::{Warning, WarningKind};
use super::{Estimate, Model};
use crate::cardinality::CorrectedRows;
use crate::correction::{Corrections, Scope};
use crate::flow::variance::work_variances;
use crate::flow::{self, Flow, RowCounts};
use crate::plan::{Access, Plan, PlanTree, Signature};
use crate::sample::{Resource, Sample, Usage};
use crate::stats::bounded;

/// A statement counts as seen before while its history has more than this weight. Guessed.
const SAME_STATEMENT_WEIGHT: f64 = 0.5;
/// When a node is assumed to be empty, the interval reaches this many times the usage that the
/// plan has if the node returns rows. Guessed.
const NON_EMPTY_MARGIN_FACTOR: f64 = 1.5;
/// The estimate warns of that assumption if rows would raise the usage more than this. Guessed.
const NON_EMPTY_WARNING_FACTOR: f64 = 2.0;

/// A model, and the corrections to use with it. Training and evaluation use other corrections than
/// the model's own.
#[derive(Clone, Copy)]
pub struct Estimator<'m, 'c> {
    pub model: &'m Model,
    pub corrections: &'c Corrections,
}

impl Model {
    /// Returns an estimator that uses the model's own corrections.
    pub fn estimator(&self) -> Estimator<'_, '_> {
        Estimator { model: self, corrections: &self.corrections }
    }

    /// Estimates a plan with the model's own corrections.
    pub fn estimate(&self, plan: &Plan) -> Estimate<'_> {
        self.estimator().estimate(plan)
    }
}

impl<'m> Estimator<'m, '_> {
    /// Estimates a plan that has not run.
    pub fn estimate(self, plan: &Plan) -> Estimate<'m> {
        let tree = PlanTree::of(plan);
        let signatures = Signature::all(&tree);

        // 1. Correct the planner's row counts.
        let rows = self.corrections.rows.correct(&tree, &signatures, true);

        // 2. Derive the row flow, run the operator models, and correct each node's usage.
        let mut point = self.point_from_rows(&tree, &signatures, &rows);

        // 3. Correct the usage by what plans of this shape have used.
        let is_known_shape =
            point.correct(&self.corrections.plans, &tree, &signatures, Scope::Plan);
        let mut workload_match =
            if is_known_shape { WorkloadMatch::SameShape } else { WorkloadMatch::New };
        let mut log_stddev = point.log_stddev();

        // 4. Correct the total by what this very statement has used.
        if signatures[0].access.allows(Access::OwnTable)
            && let Some(history) = self.corrections.history.lookup(plan)
        {
            for &resource in Resource::ALL {
                point.scale(resource, history.log_factors[resource as usize]);
                log_stddev[resource] *= 1.0 - history.weight;
            }
            if history.weight > SAME_STATEMENT_WEIGHT {
                workload_match = WorkloadMatch::SameStatement;
            }
        }

        // 5. Add the interval, and widen it if a node that was assumed empty may have rows.
        let mut estimate = self.with_interval(point, log_stddev, workload_match);
        if let Some(at) =
            rows.assumed_empty.filter(|_| workload_match != WorkloadMatch::SameStatement)
        {
            let rows = self.corrections.rows.correct(&tree, &signatures, false);
            let non_empty = self.point_from_rows(&tree, &signatures, &rows).total();
            widen_for_non_empty(&mut estimate, non_empty, at);
        }
        estimate
    }

    /// Estimates a sample's plan from its planned or its actual row counts.
    pub fn estimate_sample(self, sample: &Sample, counts: RowCounts) -> Estimate<'m> {
        match counts {
            RowCounts::Planned => self.estimate(&sample.plan),
            RowCounts::Actual => self.estimate_with_true_rows(sample),
        }
    }

    /// Estimates from a sample's actual row counts, which leaves only the operator models' error.
    /// Of the corrections, only those by node apply.
    pub fn estimate_with_true_rows(self, sample: &Sample) -> Estimate<'m> {
        let tree = PlanTree::of(&sample.plan);
        let flows = RowCounts::Actual.flows(&tree, sample);
        let row_variances = vec![0.0; flows.len()];
        let point = self.point_from_flows(&tree, &Signature::all(&tree), &flows, &row_variances);
        let log_stddev = point.log_stddev();
        self.with_interval(point, log_stddev, WorkloadMatch::New)
    }

    fn point_from_rows(
        self,
        tree: &PlanTree,
        signatures: &[Signature],
        rows: &CorrectedRows,
    ) -> PointEstimate<'m> {
        let flows = flow::derive(tree, &rows.cardinalities);
        let row_variances = work_variances(tree, &flows, &rows.variances);
        self.point_from_flows(tree, signatures, &flows, &row_variances)
    }

    fn point_from_flows(
        self,
        tree: &PlanTree,
        signatures: &[Signature],
        flows: &[Flow],
        row_variances: &[f64],
    ) -> PointEstimate<'m> {
        let mut point = PointEstimate::new(&self.model.operators, tree, flows, row_variances);
        point.correct(&self.corrections.nodes, tree, signatures, Scope::Node);
        point
    }

    /// Completes a point estimate with its prediction interval.
    fn with_interval(
        self,
        point: PointEstimate<'m>,
        operators_log_stddev: Usage,
        workload_match: WorkloadMatch,
    ) -> Estimate<'m> {
        let usage = point.total();
        let log_stddev =
            statement_log_stddev(usage, operators_log_stddev, self.model.trained_on_this_machine);
        let factor =
            Usage::from_fn(|r| self.model.intervals.factor(workload_match, r, log_stddev[r]));
        let end = |power: i32| {
            Usage::from_fn(|r| bounded((usage[r] + r.floor()) * factor[r].powi(power) - r.floor()))
        };
        let (mut low, mut high) = (end(-1), end(1));
        // Reads come in whole pages.
        low.logical_reads = low.logical_reads.round();
        high.logical_reads = high.logical_reads.round();
        Estimate {
            usage,
            low: Usage::from_fn(|r| low[r].min(usage[r])),
            high: Usage::from_fn(|r| high[r].max(usage[r])),
            workload_match,
            log_stddev,
            operators: point.operators,
            warnings: point.warnings,
        }
    }
}

/// Raises the interval's upper end to cover `non_empty`, which is the plan's usage if no node is
/// assumed to be empty. Warns about the node at `at` if the difference is large.
fn widen_for_non_empty(estimate: &mut Estimate, non_empty: Usage, at: usize) {
    let is_far_higher =
        |&r: &Resource| non_empty[r] > NON_EMPTY_WARNING_FACTOR * estimate.usage[r] + r.floor();
    if Resource::ALL.iter().any(is_far_higher) {
        estimate.warnings.push(Warning { at, kind: WarningKind::LikelyEmpty });
    }
    estimate.high =
        Usage::from_fn(|r| estimate.high[r].max(NON_EMPTY_MARGIN_FACTOR * non_empty[r]));
}
