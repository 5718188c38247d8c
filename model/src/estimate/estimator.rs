//! The steps from a plan to its estimate.

use super::assumption::{Assumption, Case};
use super::interval::{Intervals, WorkloadMatch};
use super::measured;
use super::point::PointEstimate;
use super::speed::Speed;
use super::uncertainty::statement_log_stddev;
use super::warning::{Warning, WarningKind};
use super::{Estimate, Model};
use crate::cardinality::CorrectedRows;
use crate::correction::{Corrections, Scope};
use crate::flow::variance::work_variances;
use crate::flow::{self, Flow, RowCounts};
use crate::learn::operator_models::OperatorEstimate;
use crate::plan::{Access, Attribute, Plan, PlanTree, Signature};
use crate::sample::metrics::ratio_error;
use crate::sample::{PartialRun, Resource, Sample, Usage};
use crate::stats::bounded;

/// A statement counts as seen before while its history has more than this weight. Guessed.
const SAME_STATEMENT_WEIGHT: f64 = 0.5;
/// The least reach of a range for the reads of a statement that writes. They differ from run to run with the free
/// space on pages and with index splits. Guessed.
const MIN_WRITING_READS_FACTOR: f64 = 1.25;
/// The interval reaches this factor beyond the best and the worst case of an assumption. Guessed.
const EXTREME_MARGIN_FACTOR: f64 = 1.5;
/// The estimate warns of an assumption whose failure changes the usage more than this. Guessed.
const ASSUMPTION_WARNING_FACTOR: f64 = 2.0;

/// A model, and the corrections to use with it. Training and evaluation use other corrections than
/// the model's own.
#[derive(Clone, Copy)]
pub struct Estimator<'m, 'c> {
    pub model: &'m Model,
    pub corrections: &'c Corrections,
    pub speed: Speed,
    /// What a probe has seen of the plan that is estimated.
    pub partial: Option<&'c PartialRun>,
}

impl Model {
    /// Returns an estimator that uses the model's own corrections.
    pub fn estimator(&self) -> Estimator<'_, '_> {
        self.estimator_with(&self.corrections)
    }

    pub fn estimator_with<'c>(&self, corrections: &'c Corrections) -> Estimator<'_, 'c> {
        Estimator { model: self, corrections, speed: Speed::default(), partial: None }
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
        let rows = self.corrections.rows.correct(&tree, &signatures, true, self.partial);

        // 2. Derive the row flow, run the operator models, and correct each node's usage.
        let mut point = self.point_from_rows(&tree, &signatures, &rows);
        let assumed = point.total();

        // Steps 3 and 4 correct the errors of estimates that had no probe, so they do not apply
        // after one.
        if let Some(run) = self.partial {
            let log_stddev = point.log_stddev();
            let mut estimate = self.with_interval(&tree, point, log_stddev, WorkloadMatch::New);
            estimate.row_bases = rows.observed.iter().map(|own| own.basis).collect();
            self.cover_assumptions(&mut estimate, &tree, &signatures, rows.assumed_empty, assumed);
            measured::raise_to_lower_bound(&mut estimate, &tree, run);
            return estimate;
        }

        // 3. Correct the usage by what plans of this shape have used.
        let is_known_shape = point.correct(self.corrections, &tree, &signatures, Scope::Plan);
        let mut workload_match =
            if is_known_shape { WorkloadMatch::SameShape } else { WorkloadMatch::New };
        let mut log_stddev = point.log_stddev();

        // 4. Correct the total by what this very statement has used.
        if signatures[0].access.allows(Access::OwnTable)
            && let Some(history) = self.corrections.history.lookup(&tree)
        {
            for &resource in Resource::ALL {
                point.scale(resource, history.log_factors[resource as usize]);
                log_stddev[resource] *= 1.0 - history.weight;
            }
            if history.weight > SAME_STATEMENT_WEIGHT {
                workload_match = WorkloadMatch::SameStatement;
            }
        }

        // 5. Follow the machine's speed, add the interval, and stretch it over the cases in which an
        // assumption fails.
        let mut estimate = self.with_interval(&tree, point, log_stddev, workload_match);
        if workload_match != WorkloadMatch::SameStatement {
            self.cover_assumptions(&mut estimate, &tree, &signatures, rows.assumed_empty, assumed);
        }
        estimate
    }

    /// Stretches the interval to the best and the worst case of all assumptions together, and warns
    /// of each kind that matters. `assumed` is the usage after step 2 if they all hold.
    fn cover_assumptions(
        self,
        estimate: &mut Estimate,
        tree: &PlanTree,
        signatures: &[Signature],
        assumed_empty: Option<usize>,
        assumed: Usage,
    ) {
        let flows: Vec<Flow> = estimate.operators.iter().map(|operator| operator.flow).collect();
        let mut all = Assumption::all(tree, &flows);
        let unlearned = estimate.warnings.iter().filter(|warning| {
            matches!(warning.kind, WarningKind::OpaqueFunction | WarningKind::CompressedValues)
                && !tree.node(warning.at).calls.is_empty()
        });
        all.extend(unlearned.map(|&Warning { at, kind }| Assumption { at, kind }));
        all.extend(assumed_empty.map(|at| Assumption { at, kind: WarningKind::LikelyEmpty }));
        if estimate.workload_match == WorkloadMatch::SameShape {
            // The corrections have seen how these columns go together.
            all.retain(|own| own.kind != WarningKind::DependentColumns);
        }
        if let Some(run) = self.partial {
            let is_open = |at, kind| !measured::settles(run, &estimate.row_bases, at, kind);
            all.retain(|own| is_open(own.at, own.kind));
            estimate.warnings.retain(|own| is_open(own.at, own.kind));
        }
        if all.is_empty() {
            return;
        }
        let largest_table_rows =
            tree.plan.nodes.iter().map(|node| node.get(Attribute::TableRows)).fold(0.0, f64::max);
        let extremes = |chosen: &[Assumption]| {
            [Case::Best, Case::Worst].map(|case| {
                if !chosen.iter().any(|own| own.has_case(case)) {
                    return assumed;
                }
                let mut plan = tree.plan.clone();
                for own in chosen {
                    own.apply(case, largest_table_rows, &flows, &mut plan);
                }
                let allow_empty = case == Case::Best
                    || chosen.iter().all(|own| own.kind != WarningKind::LikelyEmpty);
                let tree = PlanTree::of(&plan);
                let rows =
                    self.corrections.rows.correct(&tree, signatures, allow_empty, self.partial);
                self.point_from_rows(&tree, signatures, &rows).total()
            })
        };
        let matters = |extremes: [Usage; 2]| extremes.iter().any(|&usage| is_far(assumed, usage));
        // A narrower range is the worst case for a LIMIT, so either case may give either end.
        let [best, worst] = extremes(&all);
        let end = |r: Resource, extreme: f64, margin: f64| {
            if extreme == assumed[r] { estimate.usage[r] } else { bounded(extreme * margin) }
        };
        let least = Usage::from_fn(|r| {
            end(r, best[r].min(worst[r]).min(assumed[r]), 1.0 / EXTREME_MARGIN_FACTOR)
        });
        let most = Usage::from_fn(|r| {
            end(r, best[r].max(worst[r]).max(assumed[r]), EXTREME_MARGIN_FACTOR)
        });
        estimate.low = Usage::from_fn(|r| estimate.low[r].min(least[r]));
        estimate.high = Usage::from_fn(|r| estimate.high[r].max(most[r]));
        if !matters([best, worst]) {
            return;
        }
        estimate.extremes = Some([least, most]);
        all.sort_by_key(|own| own.kind as u8);
        let is_alone = all.first().map(|own| own.kind) == all.last().map(|own| own.kind);
        for kind in
            all.chunk_by(|a, b| a.kind == b.kind).filter(|kind| is_alone || matters(extremes(kind)))
        {
            let mut is_warned = vec![false; flows.len()];
            for known in estimate.warnings.iter().filter(|known| known.kind == kind[0].kind) {
                is_warned[known.at] = true;
            }
            let new = kind.iter().filter(|own| !is_warned[own.at]);
            estimate.warnings.extend(new.map(|&Assumption { at, kind }| Warning { at, kind }));
        }
    }

    /// Estimates each operator of a running plan, with the row counts corrected by those so far.
    pub(crate) fn revise(self, tree: &PlanTree, run: &PartialRun) -> Vec<OperatorEstimate<'m>> {
        let signatures = Signature::all(tree);
        let rows = self.corrections.rows.correct(tree, &signatures, false, Some(run));
        let mut point = Self { partial: None, ..self }.point_from_rows(tree, &signatures, &rows);
        point.scale(Resource::Cpu, self.speed.for_statement(point.total().cpu_ms).log_factor);
        point.operators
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
        self.with_interval(&tree, point, log_stddev, WorkloadMatch::New)
    }

    fn point_from_rows(
        self,
        tree: &PlanTree,
        signatures: &[Signature],
        rows: &CorrectedRows,
    ) -> PointEstimate<'m> {
        let flows = flow::derive_observed(tree, &rows.cardinalities, &rows.observed);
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
        let mut point = PointEstimate::new(
            &self.model.operators,
            &self.corrections.functions,
            tree,
            flows,
            row_variances,
        );
        point.correct(self.corrections, tree, signatures, Scope::Node);
        if let Some(run) = self.partial {
            point.blend_measured(tree, run, self.speed);
        }
        point
    }

    /// Brings a point estimate to the machine's speed, and completes it with its prediction interval.
    fn with_interval(
        self,
        tree: &PlanTree,
        mut point: PointEstimate<'m>,
        operators_log_stddev: Usage,
        workload_match: WorkloadMatch,
    ) -> Estimate<'m> {
        let pace = self.speed.for_statement(point.total().cpu_ms);
        point.scale(Resource::Cpu, pace.log_factor);
        let usage = point.total();
        let log_stddev = statement_log_stddev(
            usage,
            operators_log_stddev,
            self.model.trained_on_this_machine,
            point.operators.iter().any(|own| own.flow.processes > 1.0),
        );
        let mut factor = Usage::from_fn(|r| match self.partial {
            Some(_) => Intervals::factor_after_probe(r, log_stddev[r]),
            None => self.model.intervals.factor(workload_match, r, log_stddev[r]),
        });
        if tree.plan.nodes.iter().any(|node| node.operator.modifies()) {
            factor.logical_reads = factor.logical_reads.max(MIN_WRITING_READS_FACTOR);
        }
        factor.cpu_ms = factor.cpu_ms.max(pace.log_drift.exp());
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
            extremes: None,
            workload_match,
            log_stddev,
            operators: point.operators,
            warnings: point.warnings,
            row_bases: Vec::new(),
            at_least: None,
        }
    }
}

/// Returns whether `other` is far from `usage` in either resource.
fn is_far(usage: Usage, other: Usage) -> bool {
    Resource::ALL.iter().any(|&r| ratio_error(r, usage[r], other[r]) > ASSUMPTION_WARNING_FACTOR)
}
