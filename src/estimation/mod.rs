//! The estimate of a whole statement. The reports, the SQL functions and admission control all take
//! their figures from [`StatementEstimate`].
//!
//! A statement usually has one plan, but rewrite rules can give it several or none. This file adds
//! their estimates up, and `breakdown` lists their operators and pipelines. `probe` runs a sample
//! of a plan, whose outcome the estimate then uses.

mod breakdown;
mod probe;

use std::cell::OnceCell;

use resource_model::cost::Footprint;
use resource_model::estimate::duration::Elapsed;
use resource_model::estimate::interval::Confidence;
use resource_model::estimate::schedule::Schedule;
use resource_model::estimate::{Estimate, Estimator};
use resource_model::facts::PlanFacts;
use resource_model::plan::{Plan, PlanTree};
use resource_model::{Sample, Usage};

pub use breakdown::{OperatorLine, Pipeline};
pub use probe::{probe, probe_explained};

use crate::capture::{bounds, speed};
use crate::pg::ffi::server;
use crate::pg::instrument::Capture;
use crate::pg::plan::{DescribedPlan, Labels};
use crate::pg::probe::Probe;
use crate::store::models::StoredModel;

pub struct StatementEstimate<'a> {
    stored: &'a StoredModel,
    pub plans: Vec<PlanEstimate<'a>>,
}

/// The estimate of one of a statement's plans.
pub struct PlanEstimate<'a> {
    pub plan: Plan,
    pub labels: &'a Labels,
    pub estimate: Estimate<'a>,
    pub probe: Option<&'a Probe>,
    /// It is worked out on first use, because admission control seldom needs it.
    schedule: OnceCell<Schedule>,
    run: Option<Run<'a>>,
}

/// A measured run of a plan.
struct Run<'a> {
    sample: Sample,
    /// The estimate from the rows that really flowed.
    with_true_rows: Estimate<'a>,
}

/// What a statement used when it was run.
pub struct Actual {
    pub usage: Usage,
    pub footprint: Footprint,
    pub elapsed_ms: f64,
    /// What the estimate would have been, had the row counts been known.
    pub with_true_rows: Usage,
}

pub fn estimator(stored: &StoredModel) -> Estimator<'_, '_> {
    Estimator { speed: speed::current(stored), ..stored.model.estimator() }
}

/// Returns the plan as the current user may have it estimated.
fn interpreted(estimator: Estimator, facts: &PlanFacts, labels: &Labels) -> Plan {
    let mut plan = facts.interpret();
    labels.mark_access(&mut plan, &estimator.corrections.sources);
    plan
}

impl<'a> PlanEstimate<'a> {
    fn of(
        estimator: Estimator<'a, 'a>,
        facts: &PlanFacts,
        labels: &'a Labels,
        probe: Option<&'a Probe>,
    ) -> Self {
        let plan = interpreted(estimator, facts, labels);
        let partial = probe.and_then(|probe| probe.outcome.as_ref().ok());
        let mut estimate = Estimator { partial, ..estimator }.estimate(&plan);
        if let Some(bound) = bounds::find(&plan) {
            bound.apply(&plan, &mut estimate);
        }
        Self { estimate, probe, plan, labels, schedule: OnceCell::new(), run: None }
    }

    fn schedule(&self) -> &Schedule {
        self.schedule.get_or_init(|| Schedule::of(&self.plan, &self.estimate))
    }
}

impl<'a> StatementEstimate<'a> {
    pub fn of(stored: &'a StoredModel, plans: &'a [DescribedPlan]) -> Self {
        let estimator = estimator(stored);
        let plans = plans.iter().map(|plan| {
            PlanEstimate::of(estimator, &plan.facts, &plan.labels, plan.probe.as_ref())
        });
        Self { stored, plans: plans.collect() }
    }

    /// Estimates plans that have been run, and keeps what they used for [`Self::actual`].
    pub fn of_runs(stored: &'a StoredModel, captures: &'a [Capture]) -> Self {
        let estimator = estimator(stored);
        let plans = captures.iter().map(|Capture { sample: raw, labels, .. }| {
            let mut sample = raw.clone().interpret();
            labels.mark_access(&mut sample.plan, &stored.model.corrections.sources);
            let with_true_rows = estimator.estimate_with_true_rows(&sample);
            let run = Some(Run { sample, with_true_rows });
            PlanEstimate { run, ..PlanEstimate::of(estimator, &raw.facts, labels, None) }
        });
        Self { stored, plans: plans.collect() }
    }

    pub fn model_id(&self) -> i64 {
        self.stored.model_id
    }

    pub fn usage(&self) -> Usage {
        self.plans.iter().map(|plan| plan.estimate.usage).sum()
    }

    /// Returns the lower end of the 90% interval.
    pub fn low(&self) -> Usage {
        self.plans.iter().map(|plan| plan.estimate.low).sum()
    }

    /// Returns the upper end of the 90% interval.
    pub fn high(&self) -> Usage {
        self.plans.iter().map(|plan| plan.estimate.high).sum()
    }

    pub fn footprint(&self) -> Footprint {
        self.plans
            .iter()
            .map(|plan| plan.schedule().footprint())
            .fold(Footprint::default(), Footprint::then)
    }

    pub fn elapsed(&self) -> Elapsed {
        let of = |own: &PlanEstimate| {
            let temp_bytes = own.schedule().footprint().temp_bytes;
            Elapsed::of(
                &PlanTree::of(&own.plan),
                &own.estimate,
                temp_bytes,
                server::machine(),
                &self.stored.model.corrections.durations,
            )
        };
        self.plans.iter().map(of).fold(Elapsed::default(), Elapsed::then)
    }

    /// Returns the time that probing took, or `None` if no probe was asked for.
    pub fn probe_ms(&self) -> Option<f64> {
        self.plans.iter().filter_map(|plan| Some(plan.probe?.ms)).reduce(|sum, ms| sum + ms)
    }

    /// Returns the lowest confidence of any of the plans.
    pub fn confidence(&self) -> Confidence {
        self.plans.iter().map(|plan| plan.estimate.confidence()).min().unwrap_or(Confidence::High)
    }

    /// Returns `None` unless the statement was run.
    pub fn actual(&self) -> Option<Actual> {
        let runs = || self.plans.iter().filter_map(|plan| plan.run.as_ref());
        Some(Actual {
            footprint: runs().map(|run| run.sample.footprint()).reduce(Footprint::then)?,
            elapsed_ms: runs().filter_map(|run| run.sample.elapsed_ms()).sum(),
            usage: runs().map(|run| run.sample.usage()).sum(),
            with_true_rows: runs().map(|run| run.with_true_rows.usage).sum(),
        })
    }
}
