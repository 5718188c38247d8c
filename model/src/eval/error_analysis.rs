//! Explains a model's error on one sample: how large it is, how much of it remains with the true
//! row counts, and at which operator.

use crate::estimate::Model;
use crate::plan::Operator;
use crate::sample::metrics::ratio_error;
use crate::sample::{Resource, Sample, Usage};

pub struct SampleError {
    pub estimate: Usage,
    /// The larger of the resources' ratio errors.
    pub ratio_error: f64,
    /// The larger of the resources' ratio errors when the model is given the true row counts.
    pub model_ratio_error: f64,
    /// The operator of the node whose CPU estimate is off by the most milliseconds.
    pub worst_operator: Option<Operator>,
}

impl SampleError {
    pub fn of(model: &Model, sample: &Sample) -> Self {
        let (planned, actual) = (model.estimate(&sample.plan), sample.usage());
        let error = |estimate: Usage| {
            Resource::each(|r| ratio_error(r, estimate[r], actual[r]))
                .into_iter()
                .fold(1.0, f64::max)
        };
        let cpu_error_ms = |at: &usize| {
            (planned.operators[*at].usage.cpu_ms - sample.measurements[*at].usage.cpu_ms).abs()
        };
        let worst =
            (0..sample.plan.nodes.len()).max_by(|a, b| cpu_error_ms(a).total_cmp(&cpu_error_ms(b)));
        Self {
            estimate: planned.usage,
            ratio_error: error(planned.usage),
            model_ratio_error: error(model.estimator().estimate_with_true_rows(sample).usage),
            worst_operator: worst.map(|at| sample.plan.nodes[at].operator),
        }
    }
}
