//! Chooses the form of a scaling function from calibration's sweeps (paper, section 6.2).
//!
//! A sweep is a series of statements that varies one feature of one operator, and nothing else.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Factor, Form};
use crate::cost::NodeContext;
use crate::flow::RowCounts;
use crate::learn::features::{Feature, Features};
use crate::plan::{Operator, PlanTree};
use crate::sample::{Origin, Resource, Sample, Usage};

/// A sweep needs this many different values of its feature to tell one curve from another. Guessed.
const MIN_SWEEP_POINTS: usize = 4;

/// How an operator's use of a resource grows with one feature, when nothing else changes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SweptForms(BTreeMap<(Operator, Resource, Feature), Form>);

impl SweptForms {
    pub fn get(&self, operator: Operator, resource: Resource, feature: Feature) -> Option<Form> {
        self.0.get(&(operator, resource, feature)).copied()
    }

    /// Returns every feature that has a form for this operator and resource, with that form.
    pub fn of(&self, operator: Operator, resource: Resource) -> impl Iterator<Item = Factor> {
        let own = self.0.iter().filter(move |((o, r, _), _)| (*o, *r) == (operator, resource));
        own.map(|(&(_, _, feature), &form)| Factor { feature, form })
    }

    /// Returns these forms, with those that the sweeps among `samples` determine added or replaced.
    #[must_use]
    pub fn updated(&self, samples: &[&Sample]) -> Self {
        let mut sweeps: BTreeMap<(Operator, Feature), Vec<(f64, Usage)>> = BTreeMap::new();
        for sample in samples {
            let Origin::Sweep { operator, feature_position } = sample.origin else { continue };
            let Some(&feature) = Feature::ALL.get(feature_position as usize) else { continue };
            let tree = PlanTree::of(&sample.plan);
            let flows = RowCounts::Actual.flows(&tree, sample);
            let usage = |ctx: &NodeContext| sample.measurements[ctx.at].usage;
            // Of several nodes with the operator, the sweep is about the one that took the longest.
            let swept_node = NodeContext::all(&tree, &flows)
                .filter(|ctx| ctx.operator() == operator)
                .max_by(|a, b| usage(a).cpu_ms.total_cmp(&usage(b).cpu_ms));
            sweeps
                .entry((operator, feature))
                .or_default()
                .extend(swept_node.map(|ctx| (Features::of(ctx).get(feature), usage(&ctx))));
        }
        let mut swept_forms = self.clone();
        for ((operator, feature), mut points) in sweeps {
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            points.dedup_by_key(|(value, _)| *value);
            for &resource in Resource::ALL {
                let curve: Vec<(f64, f64)> = points
                    .iter()
                    .map(|(value, usage)| (*value, usage[resource]))
                    .filter(|(_, used)| *used > 0.0)
                    .collect();
                let best = Form::ALL
                    .iter()
                    .copied()
                    .min_by(|&a, &b| squared_error(a, &curve).total_cmp(&squared_error(b, &curve)));
                swept_forms.0.extend(
                    best.filter(|_| curve.len() >= MIN_SWEEP_POINTS)
                        .map(|form| ((operator, resource, feature), form)),
                );
            }
        }
        swept_forms
    }
}

/// Returns the sum of squared relative errors of the best multiple of `form`. The errors are
/// relative so that the largest point does not decide alone.
fn squared_error(form: Form, curve: &[(f64, f64)]) -> f64 {
    let ratios = || curve.iter().map(|&(value, used)| form.at(value) / used);
    let multiple = ratios().sum::<f64>() / ratios().map(|ratio| ratio * ratio).sum::<f64>();
    ratios().map(|ratio| (multiple * ratio - 1.0).powi(2)).sum()
}
