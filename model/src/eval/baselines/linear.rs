//! The paper's LINEAR: least squares on its features for each operator, with greedy selection.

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
use crate::train::collect_rows;

pub struct Linear(BTreeMap<Operator, [Line; Resource::COUNT]>);

/// An intercept, and a slope for each chosen feature.
#[derive(Clone, Default)]
struct Line {
    features: Vec<Feature>,
    coefficients: Vec<f64>,
}

impl Linear {
    pub fn fit(
        samples: &[&Sample],
        counts: RowCounts,
        seed: u64,
        monitor: &mut dyn Monitor,
    ) -> Result<Self> {
        let mut lines = BTreeMap::new();
        for (operator, kept) in collect_rows(samples, counts, seed, monitor)? {
            let rows = crate::stats::thinned(&kept.rows.iter().collect::<Vec<_>>(), 2000);
            lines.insert(
                operator,
                Resource::try_each(|resource| Line::select(operator, resource, &rows, monitor))?,
            );
        }
        Ok(Self(lines))
    }

    /// Zero for an operator that training never saw.
    pub fn estimate(&self, ctx: NodeContext) -> Usage {
        let lines = self.0.get(&ctx.operator()).filter(|_| ctx.flow().loops > 0.0);
        let features = Features::of(ctx);
        Usage::from_fn(|resource| {
            lines.map_or(0.0, |lines| bounded(lines[resource as usize].at(&features)))
        })
    }
}

impl Line {
    /// Adds features for as long as one lowers the squared error on held-out rows.
    fn select(
        operator: Operator,
        resource: Resource,
        rows: &[&Example],
        monitor: &mut dyn Monitor,
    ) -> Result<Self> {
        let (held_out, fitting): (Vec<&Example>, Vec<&Example>) =
            rows.iter().partition(|row| row.held_out);
        let judged = if held_out.is_empty() { &fitting } else { &held_out };
        let error = |line: &Self| {
            judged
                .iter()
                .map(|row| (line.at(&row.features) - row.usage[resource]).powi(2))
                .sum::<f64>()
        };
        let mut best = Self::solve(Vec::new(), resource, &fitting).unwrap_or_default();
        loop {
            monitor.checkpoint()?;
            let unused = (Feature::ALL.iter().copied()).filter(|feature| {
                feature.is_in_paper()
                    && feature.is_numeric()
                    && feature.applies_to(operator)
                    && !best.features.contains(feature)
            });
            let longer = unused.filter_map(|feature| {
                Self::solve([&best.features[..], &[feature]].concat(), resource, &fitting)
            });
            match longer.map(|line| (error(&line), line)).min_by(|a, b| a.0.total_cmp(&b.0)) {
                Some((lower, line)) if lower < 0.99 * error(&best) => best = line,
                _ => return Ok(best),
            }
        }
    }

    fn solve(features: Vec<Feature>, resource: Resource, rows: &[&Example]) -> Option<Self> {
        let column = |row: usize, at: usize| {
            at.checked_sub(1).map_or(1.0, |at| rows[row].features.get(features[at]))
        };
        let design = DMatrix::from_fn(rows.len(), features.len() + 1, column);
        let targets = DVector::from_fn(rows.len(), |row, _| rows[row].usage[resource]);
        let mut gram = design.tr_mul(&design);
        // Keeps features that are multiples of each other from making the system singular.
        gram.set_diagonal(&(gram.diagonal() * (1.0 + 1e-8)));
        let coefficients = gram.cholesky()?.solve(&design.tr_mul(&targets));
        Some(Self { features, coefficients: coefficients.iter().copied().collect() })
    }

    fn at(&self, features: &Features) -> f64 {
        let values =
            std::iter::once(1.0).chain(self.features.iter().map(|&feature| features.get(feature)));
        values.zip(&self.coefficients).map(|(value, coefficient)| value * coefficient).sum()
    }
}
