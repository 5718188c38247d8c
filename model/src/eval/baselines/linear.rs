//! The paper's LINEAR baseline: least squares on its features for each operator, with greedy
//! feature selection.

use std::collections::BTreeMap;

use nalgebra::{DMatrix, DVector};

use crate::cost::NodeContext;
use crate::error::Result;
use crate::flow::RowCounts;
use crate::learn::Example;
use crate::learn::features::{Feature, Features};
use crate::monitor::Monitor;
use crate::plan::Operator;
use crate::sample::{Resource, Sample, Usage};
use crate::stats::bounded;
use crate::train::collect_examples;

/// The most examples of each operator that are fitted, to bound the time of selection. Guessed.
const MAX_EXAMPLES: usize = 2000;
/// A feature is added only if it leaves less than this share of the squared error. Guessed.
const MAX_REMAINING_ERROR_SHARE: f64 = 0.99;
/// The share that is added to the diagonal of the normal equations, so that collinear features do
/// not make them singular. Guessed.
const RIDGE_SHARE: f64 = 1e-8;

pub struct Linear(BTreeMap<Operator, [Regression; Resource::COUNT]>);

/// A linear function of the selected features.
#[derive(Clone, Default)]
struct Regression {
    features: Vec<Feature>,
    /// The intercept, and then one slope for each of `features`.
    coefficients: Vec<f64>,
}

impl Linear {
    pub fn fit(
        samples: &[&Sample],
        counts: RowCounts,
        seed: u64,
        monitor: &mut dyn Monitor,
    ) -> Result<Self> {
        let mut regressions = BTreeMap::new();
        for (operator, kept) in collect_examples(samples, counts, seed, monitor)? {
            let examples =
                crate::stats::subsample(&kept.examples.iter().collect::<Vec<_>>(), MAX_EXAMPLES);
            regressions.insert(
                operator,
                Resource::try_each(|resource| {
                    Regression::forward_select(operator, resource, &examples, monitor)
                })?,
            );
        }
        Ok(Self(regressions))
    }

    /// Estimates one node. The usage is zero if the node never runs, or training never saw its
    /// operator.
    pub fn estimate(&self, ctx: NodeContext) -> Usage {
        let regressions = self.0.get(&ctx.operator()).filter(|_| ctx.flow().loops > 0.0);
        let features = Features::of(ctx);
        Usage::from_fn(|resource| {
            regressions.map_or(0.0, |regressions| {
                bounded(regressions[resource as usize].predict(&features))
            })
        })
    }
}

impl Regression {
    /// Adds the best feature in turn, for as long as that lowers the squared error on held-out
    /// examples. If none is held out, the training error decides.
    fn forward_select(
        operator: Operator,
        resource: Resource,
        examples: &[&Example],
        monitor: &mut dyn Monitor,
    ) -> Result<Self> {
        let (held_out, train_set): (Vec<&Example>, Vec<&Example>) =
            examples.iter().partition(|example| example.held_out);
        let validation_set = if held_out.is_empty() { &train_set } else { &held_out };
        let error = |regression: &Self| {
            validation_set
                .iter()
                .map(|example| {
                    (regression.predict(&example.features) - example.usage[resource]).powi(2)
                })
                .sum::<f64>()
        };
        let mut best = Self::solve(Vec::new(), resource, &train_set).unwrap_or_default();
        loop {
            monitor.checkpoint()?;
            let unused = (Feature::ALL.iter().copied()).filter(|feature| {
                feature.is_in_paper()
                    && feature.is_numeric()
                    && feature.applies_to(operator)
                    && !best.features.contains(feature)
            });
            let extended = unused.filter_map(|feature| {
                Self::solve([&best.features[..], &[feature]].concat(), resource, &train_set)
            });
            match extended
                .map(|regression| (error(&regression), regression))
                .min_by(|a, b| a.0.total_cmp(&b.0))
            {
                Some((new_error, regression))
                    if new_error < MAX_REMAINING_ERROR_SHARE * error(&best) =>
                {
                    best = regression
                }
                _ => return Ok(best),
            }
        }
    }

    /// Solves the normal equations for `features`, or returns `None` if they are singular.
    fn solve(features: Vec<Feature>, resource: Resource, examples: &[&Example]) -> Option<Self> {
        let cell = |row: usize, column: usize| {
            column.checked_sub(1).map_or(1.0, |at| examples[row].features.get(features[at]))
        };
        let design = DMatrix::from_fn(examples.len(), features.len() + 1, cell);
        let targets = DVector::from_fn(examples.len(), |row, _| examples[row].usage[resource]);
        let mut gram = design.tr_mul(&design);
        gram.set_diagonal(&(gram.diagonal() * (1.0 + RIDGE_SHARE)));
        let coefficients = gram.cholesky()?.solve(&design.tr_mul(&targets));
        Some(Self { features, coefficients: coefficients.iter().copied().collect() })
    }

    fn predict(&self, features: &Features) -> f64 {
        let values =
            std::iter::once(1.0).chain(self.features.iter().map(|&feature| features.get(feature)));
        values.zip(&self.coefficients).map(|(value, coefficient)| value * coefficient).sum()
    }
}
