//! Ranks scaling functions by how well they fit an operator's examples without trees, so that
//! training grows trees for only the best few (paper, section 6.2).

use super::{Factor, Form, Scaling, SweptForms};
use crate::error::Result;
use crate::learn::Example;
use crate::learn::features::Feature;
use crate::monitor::Monitor;
use crate::plan::Operator;
use crate::sample::Resource;

/// How many functions of one feature are kept, and how many of two. Guessed.
const CANDIDATES_PER_KIND: usize = 3;
/// Functions are ranked on at most this many examples, to bound the time that it takes. Guessed.
const MAX_EXAMPLES: usize = 400;
/// The linear form's error is multiplied by this when forms are compared. Another form has to fit
/// clearly better, because a wrong curve extrapolates badly. Guessed.
const LINEAR_ERROR_FACTOR: f64 = 0.85;

/// A scaling function and its [`fit_error`].
#[derive(Clone, Debug)]
pub struct Candidate {
    pub scaling: Scaling,
    pub error: f64,
}

/// Returns the best functions of one feature and the best of two, in order of rising error.
pub fn best_candidates(
    operator: Operator,
    resource: Resource,
    examples: &[&Example],
    swept_forms: &SweptForms,
    monitor: &mut dyn Monitor,
) -> Result<Vec<Candidate>> {
    let examples = crate::stats::subsample(examples, MAX_EXAMPLES);
    let varies = |feature: Feature| {
        examples.iter().any(|example| example.features[feature] != examples[0].features[feature])
    };
    let usable: Vec<Feature> = (Feature::ALL.iter().copied())
        .filter(|&feature| {
            feature.applies_to(operator) && feature.scales(resource) && varies(feature)
        })
        .collect();
    let score = |scaling: Scaling| Candidate {
        error: fit_error(&scaling, operator, resource, &examples),
        scaling,
    };
    let best_form = |feature: Feature, to_scaling: &dyn Fn(Factor) -> Scaling| {
        let error_factor = |form| if form == Form::Linear { LINEAR_ERROR_FACTOR } else { 1.0 };
        // A sweep varies the feature alone, so its form overrides what a mixed workload suggests.
        let swept = swept_forms.get(operator, resource, feature);
        (Form::ALL.iter().filter(|&&form| swept.is_none_or(|swept| swept == form)))
            .map(|&form| (score(to_scaling(Factor { feature, form })), error_factor(form)))
            .min_by(|a, b| (a.0.error * a.1).total_cmp(&(b.0.error * b.1)))
            .map(|(candidate, _)| candidate)
    };

    let singles = usable.iter().filter_map(|&feature| best_form(feature, &Scaling::One));
    let mut kept = keep_best(singles.collect());
    let mut pairs = Vec::new();
    for single in &kept {
        monitor.checkpoint()?;
        let Scaling::One(first) = single.scaling else { continue };
        let linear = Factor { form: Form::Linear, ..first };
        for &second in usable.iter().filter(|&&second| second != first.feature) {
            // The first feature's curve may only have made up for the missing second feature, so
            // its linear form is tried as well.
            let both = [first, linear]
                .map(|first| best_form(second, &|second| Scaling::Two(first, second)));
            pairs.extend(keep_best(both.into_iter().flatten().collect()).into_iter().next());
        }
    }
    if operator.is_join() {
        pairs.push(score(Scaling::Sum(Feature::Cin, Feature::CinInner)));
    }
    kept.extend(keep_best(pairs));
    kept.sort_by(|a, b| a.error.total_cmp(&b.error));
    Ok(kept)
}

fn keep_best(mut candidates: Vec<Candidate>) -> Vec<Candidate> {
    candidates.sort_by(|a, b| a.error.total_cmp(&b.error));
    candidates.truncate(CANDIDATES_PER_KIND);
    candidates
}

/// Returns how far the examples lie from the best multiple of the function, as the weighted mean of
/// the absolute log ratio. The paper's squared error would let the largest query decide alone.
pub fn fit_error(
    scaling: &Scaling,
    operator: Operator,
    resource: Resource,
    examples: &[&Example],
) -> f64 {
    let mut log_ratios: Vec<(f64, f64)> = (examples.iter())
        .map(|example| {
            let scale =
                scaling.apply(operator, &mut example.features.clone(), example.work(resource));
            let floor = if matches!(scaling, Scaling::Work(_)) { resource.floor() } else { 0.0 };
            (
                ((example.usage[resource] + resource.floor()) / (scale + floor)).ln(),
                example.weight(resource),
            )
        })
        .collect();
    // The weighted median is the log of the best multiple.
    log_ratios.sort_by(|a, b| a.0.total_cmp(&b.0));
    let total: f64 = log_ratios.iter().map(|(_, weight)| weight).sum();
    let mut cumulative_weight = 0.0;
    let median = log_ratios.iter().find(|(_, weight)| {
        cumulative_weight += weight;
        cumulative_weight >= total / 2.0
    });
    let median = median.map_or(0.0, |(ratio, _)| *ratio);
    let deviation = log_ratios.iter().map(|(ratio, weight)| weight * (ratio - median).abs()).sum();
    crate::stats::ratio(deviation, total)
}
