//! Probes a plan, round after round, until its range is narrow or its budget is spent.

use std::time::Instant;

use resource_model::estimate::Estimator;
use resource_model::plan::PlanTree;
use resource_model::probe::{Budget, Strategy};

use super::{estimator, interpreted};
use crate::pg::instrument::StartedQuery;
use crate::pg::plan::DescribedPlan;
use crate::pg::probe::{self, Probe, Refusal};
use crate::store::models::{self, StoredModel};

/// What follows a round, such as the rollback and the next estimate, takes about this many times as
/// long as the first estimate did. Guessed.
const AFTER_ROUND_FACTOR: f64 = 2.0;

/// Probes `query`, which `described` describes, and stores the outcome there.
pub fn probe(
    stored: &StoredModel,
    query: &StartedQuery,
    described: &mut DescribedPlan,
    budget: Budget,
) {
    let elapsed_ms = |since: Instant| since.elapsed().as_secs_f64() * 1e3;
    let estimator = estimator(stored);
    let plan = interpreted(estimator, &described.facts, &described.labels);
    let (tree, hides_rows) = (PlanTree::of(&plan), described.labels.hides_rows());
    let started = Instant::now();
    let mut estimate = estimator.estimate(&plan);
    let plain_ms = estimate.usage.cpu_ms;
    let after_round_ms = AFTER_ROUND_FACTOR * elapsed_ms(started);

    let started = Instant::now();
    let (mut outcome, mut last_ms) = (Err(Refusal::NoTime), None);
    while let Some(round_ms) =
        budget.next_round_ms((&estimate, plain_ms), elapsed_ms(started), last_ms)
    {
        let running_ms = (round_ms - after_round_ms).max(round_ms / 2.0);
        let strategy = Strategy::of(&tree, &estimate, running_ms, hides_rows);
        outcome = probe::sample(query, &plan, &strategy);
        last_ms = Some(round_ms);
        match &outcome {
            Ok(run) => estimate = Estimator { partial: Some(run), ..estimator }.estimate(&plan),
            Err(Refusal::NoTime) => {}
            Err(_) => break,
        }
    }
    described.probe = Some(Probe { outcome, ms: elapsed_ms(started) });
}

/// Probes a plan for `EXPLAIN (RESOURCES, PROBE)`.
pub fn probe_explained(query: &StartedQuery, described: &mut DescribedPlan) {
    let model = models::active_or_built_in().unwrap_or_else(|failure| failure.raise());
    probe(&model, query, described, Budget::default());
}
