//! Picks the scaling functions that are worth a combined model, by how well they fit alone.

use super::{Factor, Form, Forms, Scaling};
use crate::error::Result;
use crate::learn::Example;
use crate::learn::features::Feature;
use crate::monitor::Monitor;
use crate::plan::Operator;
use crate::sample::Resource;

/// Combined models that scale by one feature, and again by two, kept for each operator.
const KEPT: usize = 3;
/// More rows than this do not change which function fits best.
const MAX_ROWS: usize = 400;
/// Another form must fit this much better than the linear one: a wrong curve extrapolates badly.
const CURVE_MARGIN: f64 = 0.85;

#[derive(Clone, Debug)]
pub struct Candidate {
    pub scaling: Scaling,
    pub misfit: f64,
}

/// The best one-feature and two-feature scaling functions for an operator, best first.
pub fn candidates(
    operator: Operator,
    resource: Resource,
    rows: &[&Example],
    forms: &Forms,
    monitor: &mut dyn Monitor,
) -> Result<Vec<Candidate>> {
    let rows = crate::stats::thinned(rows, MAX_ROWS);
    let varies = |feature: Feature| {
        rows.iter().any(|row| row.features[feature] != rows[0].features[feature])
    };
    let usable: Vec<Feature> = (Feature::ALL.iter().copied())
        .filter(|&feature| {
            feature.applies_to(operator) && feature.scales(resource) && varies(feature)
        })
        .collect();
    let score = |scaling: Scaling| Candidate {
        misfit: misfit(&scaling, operator, resource, &rows),
        scaling,
    };
    let best_form = |feature: Feature, complete: &dyn Fn(Factor) -> Scaling| {
        let handicap = |form| if form == Form::Linear { CURVE_MARGIN } else { 1.0 };
        // A sweep varies the feature alone, so its choice stands over that of a mixed workload.
        let swept = forms.get(operator, resource, feature);
        (Form::ALL.iter().filter(|&&form| swept.is_none_or(|swept| swept == form)))
            .map(|&form| (score(complete(Factor { feature, form })), handicap(form)))
            .min_by(|a, b| (a.0.misfit * a.1).total_cmp(&(b.0.misfit * b.1)))
            .map(|(candidate, _)| candidate)
    };

    let singles = usable.iter().filter_map(|&feature| best_form(feature, &Scaling::One));
    let mut kept = best(singles.collect());
    let mut pairs = Vec::new();
    for single in &kept {
        monitor.checkpoint()?;
        let Scaling::One(first) = single.scaling else { continue };
        let linear = Factor { form: Form::Linear, ..first };
        for &second in usable.iter().filter(|&&second| second != first.feature) {
            // A curve in one feature may only have stood in for the second feature.
            let both = [first, linear]
                .map(|first| best_form(second, &|second| Scaling::Two(first, second)));
            pairs.extend(best(both.into_iter().flatten().collect()).into_iter().next());
        }
    }
    if operator.is_join() {
        pairs.push(score(Scaling::Sum(Feature::Cin, Feature::CinInner)));
    }
    kept.extend(best(pairs));
    kept.sort_by(|a, b| a.misfit.total_cmp(&b.misfit));
    Ok(kept)
}

fn best(mut candidates: Vec<Candidate>) -> Vec<Candidate> {
    candidates.sort_by(|a, b| a.misfit.total_cmp(&b.misfit));
    candidates.truncate(KEPT);
    candidates
}

/// How far the rows lie from the best multiple of the function: the weighted mean of the
/// absolute log ratio. The paper's squared error would let the largest query decide alone.
pub fn misfit(scaling: &Scaling, operator: Operator, resource: Resource, rows: &[&Example]) -> f64 {
    let mut ratios: Vec<(f64, f64)> = (rows.iter())
        .map(|row| {
            let scale = scaling.apply(operator, &mut row.features.clone(), row.work(resource));
            let floor = if matches!(scaling, Scaling::Work(_)) { resource.floor() } else { 0.0 };
            (
                ((row.usage[resource] + resource.floor()) / (scale + floor)).ln(),
                row.weight(resource),
            )
        })
        .collect();
    ratios.sort_by(|a, b| a.0.total_cmp(&b.0));
    let total: f64 = ratios.iter().map(|(_, weight)| weight).sum();
    let mut passed = 0.0;
    let median = ratios.iter().find(|(_, weight)| {
        passed += weight;
        passed >= total / 2.0
    });
    let median = median.map_or(0.0, |(ratio, _)| *ratio);
    let spread = ratios.iter().map(|(ratio, weight)| weight * (ratio - median).abs()).sum();
    crate::stats::ratio(spread, total)
}
