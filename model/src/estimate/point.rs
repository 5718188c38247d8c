//! The point estimate: each operator's usage and its variance, before there is an interval.

use super::measured::{extrapolate, least_variance};
use super::speed::Speed;
use super::uncertainty::{MODEL_VARIANCE, content_variance};
use super::warning::{Warning, WarningKind};
use crate::correction::{CallEstimate, Corrections, FunctionFactors, Scope, UsageKeys};
use crate::cost::NodeContext;
use crate::flow::Flow;
use crate::learn::operator_models::{OperatorEstimate, OperatorModels};
use crate::plan::{PlanTree, Signature};
use crate::sample::{PartialRun, Resource, Usage};
use crate::stats::correction::LogEstimate;
use crate::stats::sampled_count::after_measurement;
use crate::stats::{bounded, ratio};

/// The variance of an operator's log usage, split into cardinality error and model error.
struct OperatorVariance {
    rows: f64,
    model: [f64; Resource::COUNT],
    /// The part of `model` that comes from the content of values.
    content: [f64; Resource::COUNT],
}

pub(super) struct PointEstimate<'m> {
    /// The estimate for each node of the plan.
    pub operators: Vec<OperatorEstimate<'m>>,
    pub warnings: Vec<Warning>,
    variances: Vec<OperatorVariance>,
}

impl<'m> PointEstimate<'m> {
    /// Runs the operator models on `flows`, adds the calls of functions, and collects the warnings
    /// about each node.
    pub fn new(
        models: &'m OperatorModels,
        functions: &FunctionFactors,
        tree: &PlanTree,
        flows: &[Flow],
        row_variances: &[f64],
    ) -> Self {
        let mut operators = models.estimate(tree, flows);
        let calls: Vec<Vec<CallEstimate>> =
            NodeContext::all(tree, flows).map(|ctx| functions.estimate(ctx).collect()).collect();
        for (operator, calls) in
            operators.iter_mut().zip(&calls).filter(|(_, calls)| !calls.is_empty())
        {
            let usage: Usage = calls.iter().map(|call| call.usage).sum();
            operator.usage = Usage::from_fn(|r| bounded(operator.usage[r] + usage[r]));
        }
        let total = operators.iter().map(|operator| operator.usage).sum();
        let (mut warnings, mut variances) = (Vec::new(), Vec::with_capacity(operators.len()));
        for (ctx, &rows) in NodeContext::all(tree, flows).zip(row_variances) {
            let (operator, calls) = (&operators[ctx.at], &calls[ctx.at]);
            let content = Resource::each(|r| content_variance(ctx, r, operator.usage));
            let mut model = Resource::each(|r| {
                let of_call = |call: &CallEstimate| {
                    ratio(call.usage[r], operator.usage[r] + r.floor()).powi(2)
                        * call.variance[r as usize]
                };
                MODEL_VARIANCE[r as usize]
                    + content[r as usize]
                    + calls.iter().map(of_call).sum::<f64>()
            });
            for kind in WarningKind::of(ctx, operator, calls, total, rows) {
                // A function in C seldom reads anything.
                let only_computes = kind == WarningKind::OpaqueFunction
                    && !calls.is_empty()
                    && calls.iter().all(|call| !call.kind.may_query());
                let added =
                    |r| if only_computes && r == Resource::Reads { 0.0 } else { kind.variance(r) };
                model = Resource::each(|r| model[r as usize] + added(r));
                warnings.push(Warning { at: ctx.at, kind });
            }
            variances.push(OperatorVariance { rows, model, content });
        }
        Self { operators, warnings, variances }
    }

    pub fn total(&self) -> Usage {
        self.operators.iter().map(|operator| operator.usage).sum()
    }

    /// Applies usage corrections to the operators that run, and returns whether any matched.
    pub fn correct(
        &mut self,
        all: &Corrections,
        tree: &PlanTree,
        signatures: &[Signature],
        scope: Scope,
    ) -> bool {
        let corrections = match scope {
            Scope::Node => &all.nodes,
            Scope::Plan => &all.plans,
        };
        let is_restrained = all.rows.is_restrained;
        if corrections.is_empty() {
            return false;
        }
        let mut any_matched = false;
        let nodes = self.operators.iter_mut().zip(&mut self.variances).enumerate();
        for (at, (operator, variance)) in nodes.filter(|(_, (own, _))| own.flow.loops > 0.0) {
            let keys = UsageKeys::of(tree, signatures, at, scope);
            for &resource in Resource::ALL {
                let usage = &mut operator.usage[resource];
                let content = &mut variance.content[resource as usize];
                let variance = &mut variance.model[resource as usize];
                let with_prior =
                    |prior| corrections.log_factor(&keys, resource, *usage, prior, is_restrained);
                // The content only widens the interval, so that a stored model keeps its estimates.
                if let Some(factor) = with_prior(*variance - *content) {
                    let wider = (*content > 0.0).then(|| with_prior(*variance)).flatten();
                    *usage = scaled(*usage, resource, factor.mean);
                    *variance = wider.unwrap_or(factor).variance;
                    *content = *variance - factor.variance;
                    any_matched = true;
                }
            }
        }
        any_matched
    }

    /// Corrects each operator's usage by what a partial run has measured there.
    pub fn blend_measured(&mut self, tree: &PlanTree, run: &PartialRun, speed: Speed) {
        let rows: Vec<f64> = self.operators.iter().map(|operator| operator.flow.rows).collect();
        let log_speed = speed.for_statement(self.total().cpu_ms).log_factor;
        for (at, (operator, variance)) in
            self.operators.iter_mut().zip(&mut self.variances).enumerate()
        {
            for &resource in Resource::ALL {
                let (usage, variance) =
                    (&mut operator.usage[resource], &mut variance.model[resource as usize]);
                *variance = variance.max(least_variance(tree.node(at).operator));
                let seen = (
                    &run.nodes[at],
                    tree.outer(at).map_or(0.0, |outer| ratio(run.nodes[outer].rows(), rows[outer])),
                );
                let Some(mut measured) =
                    extrapolate(tree.node(at), operator.flow, seen, resource, *usage)
                else {
                    continue;
                };
                measured.mean -= if resource == Resource::Cpu { log_speed } else { 0.0 };
                let prior =
                    LogEstimate { mean: (*usage + resource.floor()).ln(), variance: *variance };
                let posterior = after_measurement(prior, measured);
                *usage = scaled(*usage, resource, posterior.mean - prior.mean);
                *variance = posterior.variance;
            }
        }
    }

    /// Scales the total of one resource, and every operator in proportion. If the total was zero,
    /// the top node gets all of the new one.
    pub fn scale(&mut self, resource: Resource, log_factor: f64) {
        if log_factor == 0.0 {
            return;
        }
        let before = self.total()[resource];
        let after = scaled(before, resource, log_factor);
        if before > 0.0 {
            for operator in &mut self.operators {
                operator.usage[resource] *= after / before;
            }
        } else {
            self.operators[0].usage[resource] = after;
        }
    }

    /// Returns the mean of the operators' standard deviations, weighted by usage. That treats their
    /// errors as fully correlated, because most come from the same row counts.
    pub fn log_stddev(&self) -> Usage {
        let total = self.total();
        Usage::from_fn(|resource| {
            let weighted =
                self.operators.iter().zip(&self.variances).map(|(operator, variance)| {
                    let variance = variance.rows + variance.model[resource as usize];
                    ratio(operator.usage[resource], total[resource]) * variance.sqrt()
                });
            weighted.sum()
        })
    }
}

/// Applies a log factor that was fitted with [`Resource::floor`] added to both sides.
fn scaled(amount: f64, resource: Resource, log_factor: f64) -> f64 {
    bounded((amount + resource.floor()) * log_factor.exp() - resource.floor())
}
