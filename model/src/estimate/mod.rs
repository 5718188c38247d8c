//! Applies a model to a plan: corrected rows, the operator models, feedback, history, and ranges.

pub mod interval;
mod model;
pub mod schedule;
pub mod warning;

pub use model::Model;

use crate::cardinality::CorrectedRows;
use crate::correction::{Corrections, Scope, Subject, UsageCorrections};
use crate::cost::NodeContext;
use crate::flow::{self, Flow, RowCounts, variance};
use crate::learn::operator_models::OperatorEstimate;
use crate::plan::{Plan, PlanTree, Signature};
use crate::sample::metrics::ratio_error;
use crate::sample::{Resource, Sample, Usage};
use crate::stats::{bounded, ratio};
use interval::{Confidence, Familiarity};
use warning::{Warning, WarningKind};

/// Variances of the logarithm of usage, for CPU and for reads: of an operator model on a node
/// that it has not seen, of a rerun, and of another machine.
const MODEL_VARIANCE: [f64; Resource::COUNT] = [0.06, 0.03];
pub(crate) const RERUN_VARIANCE: [f64; Resource::COUNT] = [0.025, 0.0004];
const MACHINE_VARIANCE: [f64; Resource::COUNT] = [0.2, 0.0];

#[derive(Clone, Debug, PartialEq)]
pub struct Estimate<'a> {
    /// The sum of the operators.
    pub usage: Usage,
    pub low: Usage,
    pub high: Usage,
    pub familiarity: Familiarity,
    /// The expected size of the error's logarithm, before the ranges scale it.
    pub log_stddev: Usage,
    /// One for each node of the plan.
    pub operators: Vec<OperatorEstimate<'a>>,
    pub warnings: Vec<Warning>,
}

impl Estimate<'_> {
    pub fn confidence(&self) -> Confidence {
        let factors = Resource::each(|r| ratio_error(r, self.high[r], self.usage[r]));
        Confidence::of(factors.into_iter().fold(1.0, f64::max))
    }

    /// Stretches the range to what is used if the node at `at` has rows after all.
    fn allow_for(&mut self, with_rows: Usage, at: usize) {
        const MARGIN: f64 = 1.5;
        if Resource::ALL.iter().any(|&r| with_rows[r] > 2.0 * self.usage[r] + r.floor()) {
            self.warnings.push(Warning { at, kind: WarningKind::LikelyEmpty });
        }
        self.high = Usage::from_fn(|r| self.high[r].max(MARGIN * with_rows[r]));
    }
}

/// A model, with the feedback to use it with.
#[derive(Clone, Copy)]
pub struct Estimator<'m, 'f> {
    pub model: &'m Model,
    pub corrections: &'f Corrections,
}

impl Model {
    pub fn estimator(&self) -> Estimator<'_, '_> {
        Estimator { model: self, corrections: &self.corrections }
    }

    pub fn estimate(&self, plan: &Plan) -> Estimate<'_> {
        self.estimator().estimate(plan)
    }
}

impl<'m> Estimator<'m, '_> {
    /// From the plan alone.
    pub fn estimate(self, plan: &Plan) -> Estimate<'m> {
        let tree = PlanTree::of(plan);
        let signatures = Signature::all(&tree);
        let rows = self.corrections.rows.correct(&tree, &signatures, true);
        let mut draft = self.draft_from(&tree, &signatures, &rows);
        let familiar = draft.adjust(&self.corrections.plans, &tree, &signatures, Scope::Plan);
        let mut familiarity = if familiar { Familiarity::SameShape } else { Familiarity::New };
        let mut log_stddev = draft.log_stddev();
        if let Some(memory) = self.corrections.history.recall(plan) {
            for &resource in Resource::ALL {
                draft.scale(resource, memory.log_factors[resource as usize]);
                log_stddev[resource] *= 1.0 - memory.freshness;
            }
            if memory.freshness > 0.5 {
                familiarity = Familiarity::SameStatement;
            }
        }
        let mut estimate = self.finish(draft, log_stddev, familiarity);
        if let Some(at) = rows.empty.filter(|_| familiarity != Familiarity::SameStatement) {
            let with_rows = self.draft_from(
                &tree,
                &signatures,
                &self.corrections.rows.correct(&tree, &signatures, false),
            );
            estimate.allow_for(with_rows.total(), at);
        }
        estimate
    }

    pub fn estimate_sample(self, sample: &Sample, counts: RowCounts) -> Estimate<'m> {
        match counts {
            RowCounts::Planned => self.estimate(&sample.plan),
            RowCounts::Actual => self.estimate_with_true_rows(sample),
        }
    }

    /// From the rows that really flowed, which leaves the error of the operator models.
    pub fn estimate_with_true_rows(self, sample: &Sample) -> Estimate<'m> {
        let tree = PlanTree::of(&sample.plan);
        let flows = RowCounts::Actual.flows(&tree, sample);
        let draft = self.draft(&tree, &Signature::all(&tree), &flows, vec![0.0; flows.len()]);
        let log_stddev = draft.log_stddev();
        self.finish(draft, log_stddev, Familiarity::New)
    }

    fn draft_from(
        self,
        tree: &PlanTree,
        signatures: &[Signature],
        rows: &CorrectedRows,
    ) -> Draft<'m> {
        let flows = flow::derive(tree, &rows.cardinalities);
        self.draft(
            tree,
            signatures,
            &flows,
            variance::work_variances(tree, &flows, &rows.variances),
        )
    }

    fn draft(
        self,
        tree: &PlanTree,
        signatures: &[Signature],
        flows: &[Flow],
        row_variances: Vec<f64>,
    ) -> Draft<'m> {
        let operators = self.model.operators.estimate(tree, flows);
        let total = operators.iter().map(|operator| operator.usage).sum();
        let mut draft = Draft {
            variances: Vec::with_capacity(operators.len()),
            warnings: Vec::new(),
            operators,
        };
        for (ctx, rows) in NodeContext::all(tree, flows).zip(row_variances) {
            let mut model = MODEL_VARIANCE;
            for kind in WarningKind::of(ctx, &draft.operators[ctx.at], total, rows) {
                model =
                    Resource::each(|resource| model[resource as usize] + kind.variance(resource));
                draft.warnings.push(Warning { at: ctx.at, kind });
            }
            draft.variances.push(Variances { rows, model });
        }
        draft.adjust(&self.corrections.nodes, tree, signatures, Scope::Node);
        draft
    }

    fn finish(self, draft: Draft<'m>, log_stddev: Usage, familiarity: Familiarity) -> Estimate<'m> {
        let usage = draft.total();
        let log_stddev = Usage::from_fn(|resource| {
            let machine =
                if self.model.fits_machine { 0.0 } else { MACHINE_VARIANCE[resource as usize] };
            // A stray read or two matter only when there are hardly any.
            let stray = (resource.floor() / (usage[resource] + resource.floor())).powi(2);
            (log_stddev[resource].powi(2)
                + RERUN_VARIANCE[resource as usize]
                + machine
                + 0.1 * stray)
                .sqrt()
        });
        let factor = Usage::from_fn(|resource| {
            self.model.intervals.factor(familiarity, resource, log_stddev[resource])
        });
        let end = |power: i32| {
            Usage::from_fn(|r| bounded((usage[r] + r.floor()) * factor[r].powi(power) - r.floor()))
        };
        let (mut low, mut high) = (end(-1), end(1));
        // Reads come in whole pages.
        (low.logical_reads, high.logical_reads) =
            (low.logical_reads.round(), high.logical_reads.round());
        Estimate {
            usage,
            low: Usage::from_fn(|resource| low[resource].min(usage[resource])),
            high: Usage::from_fn(|resource| high[resource].max(usage[resource])),
            familiarity,
            log_stddev,
            operators: draft.operators,
            warnings: draft.warnings,
        }
    }
}

/// Of the logarithm of an operator's usage, by where the doubt lies.
struct Variances {
    rows: f64,
    model: [f64; Resource::COUNT],
}

struct Draft<'m> {
    operators: Vec<OperatorEstimate<'m>>,
    variances: Vec<Variances>,
    warnings: Vec<Warning>,
}

impl Draft<'_> {
    fn total(&self) -> Usage {
        self.operators.iter().map(|operator| operator.usage).sum()
    }

    /// Applies the lessons that there are, and says whether there were any.
    fn adjust(
        &mut self,
        corrections: &UsageCorrections,
        tree: &PlanTree,
        signatures: &[Signature],
        scope: Scope,
    ) -> bool {
        let mut any = false;
        let nodes = self.operators.iter_mut().zip(&mut self.variances).enumerate();
        for (at, (operator, variances)) in
            nodes.filter(|(_, (operator, _))| operator.flow.loops > 0.0)
        {
            let subject = Subject::of(tree, signatures, at, scope);
            for &resource in Resource::ALL {
                let model = &mut variances.model[resource as usize];
                let Some(belief) =
                    corrections.belief(&subject, resource, operator.usage[resource], *model)
                else {
                    continue;
                };
                let floor = resource.floor();
                operator.usage[resource] =
                    bounded((operator.usage[resource] + floor) * belief.value.exp() - floor);
                *model = belief.variance;
                any = true;
            }
        }
        any
    }

    /// Scales the total, and every operator with it.
    fn scale(&mut self, resource: Resource, log_factor: f64) {
        let (before, floor) = (self.total()[resource], resource.floor());
        let after = bounded((before + floor) * log_factor.exp() - floor);
        if before > 0.0 {
            self.operators
                .iter_mut()
                .for_each(|operator| operator.usage[resource] *= after / before);
        } else {
            self.operators[0].usage[resource] = after;
        }
    }

    /// Operators' errors are taken to move together: most of them come from the same row counts.
    fn log_stddev(&self) -> Usage {
        let total = self.total();
        Usage::from_fn(|resource| {
            let weighted =
                self.operators.iter().zip(&self.variances).map(|(operator, variances)| {
                    let variance = variances.rows + variances.model[resource as usize];
                    ratio(operator.usage[resource], total[resource]) * variance.sqrt()
                });
            weighted.sum()
        })
    }
}
