//! The estimate of a whole statement, which rules may have made several plans of.

use std::cell::OnceCell;

use resource_model::cost::Footprint;
use resource_model::estimate::Estimate;
use resource_model::estimate::interval::Confidence;
use resource_model::estimate::schedule::Schedule;
use resource_model::flow::Flow;
use resource_model::learn::operator_models::OperatorEstimate;
use resource_model::plan::Node;
use resource_model::{Resource, Sample, Usage};

use crate::pg::plan::DescribedPlan;
use crate::store::models::Stored;

pub struct StatementEstimate<'a> {
    stored: &'a Stored,
    pub parts: Vec<PlanEstimate<'a>>,
}

pub struct PlanEstimate<'a> {
    pub described: &'a DescribedPlan,
    pub estimate: Estimate<'a>,
    schedule: OnceCell<Schedule>,
    /// A run of the plan, and what the model makes of the rows that flowed in it.
    run: Option<(&'a Sample, Estimate<'a>)>,
}

impl PlanEstimate<'_> {
    fn schedule(&self) -> &Schedule {
        self.schedule.get_or_init(|| Schedule::of(&self.described.plan, &self.estimate))
    }
}

/// One operator.
#[derive(Clone, Copy)]
pub struct OperatorLine<'a> {
    /// Unique in the statement, from 0.
    pub node_id: usize,
    pub parent_id: Option<usize>,
    /// Unique in the statement, from 1.
    pub pipeline: usize,
    pub node: &'a Node,
    pub relation: Option<&'a str>,
    pub estimate: &'a OperatorEstimate<'a>,
    pub footprint: Footprint,
    pub actual: Option<(Usage, Flow)>,
}

pub struct Pipeline {
    pub number: usize,
    pub depends_on: Vec<usize>,
    pub node_ids: Vec<usize>,
    pub usage: Usage,
    /// What is held while it runs.
    pub memory_bytes: f64,
}

/// What a statement used when it was run.
pub struct Actual {
    pub usage: Usage,
    pub footprint: Footprint,
    /// The estimate, had the row counts been known.
    pub with_true_rows: Usage,
}

impl<'a> StatementEstimate<'a> {
    pub fn of(stored: &'a Stored, plans: &'a [DescribedPlan]) -> Self {
        let part = |described: &'a DescribedPlan| PlanEstimate {
            described,
            estimate: stored.model.estimate(&described.plan),
            schedule: OnceCell::new(),
            run: None,
        };
        Self { stored, parts: plans.iter().map(part).collect() }
    }

    /// `samples` are runs of the plans, in their order.
    #[must_use]
    pub fn beside(mut self, samples: &'a [Sample]) -> Self {
        for (part, sample) in self.parts.iter_mut().zip(samples) {
            part.run =
                Some((sample, self.stored.model.estimator().estimate_with_true_rows(sample)));
        }
        self
    }

    pub fn model_id(&self) -> i64 {
        self.stored.model_id
    }

    pub fn usage(&self) -> Usage {
        self.parts.iter().map(|part| part.estimate.usage).sum()
    }

    pub fn low(&self) -> Usage {
        self.parts.iter().map(|part| part.estimate.low).sum()
    }

    pub fn high(&self) -> Usage {
        self.parts.iter().map(|part| part.estimate.high).sum()
    }

    pub fn footprint(&self) -> Footprint {
        self.parts
            .iter()
            .map(|part| part.schedule().footprint())
            .fold(Footprint::default(), Footprint::then)
    }

    pub fn confidence(&self) -> Confidence {
        self.parts.iter().map(|part| part.estimate.confidence()).min().unwrap_or(Confidence::High)
    }

    pub fn actual(&self) -> Option<Actual> {
        let runs = || self.parts.iter().filter_map(|part| part.run.as_ref());
        Some(Actual {
            footprint: runs().map(|(sample, _)| sample.footprint()).reduce(Footprint::then)?,
            usage: runs().map(|(sample, _)| sample.usage()).sum(),
            with_true_rows: runs().map(|(_, estimate)| estimate.usage).sum(),
        })
    }

    /// In the order of `node_id`.
    pub fn lines(&self) -> Vec<OperatorLine<'_>> {
        let (mut lines, mut first_pipeline) = (Vec::new(), 1);
        for part in &self.parts {
            let (first_id, schedule) = (lines.len(), part.schedule());
            lines.extend(part.described.plan.nodes.iter().enumerate().map(|(at, node)| {
                OperatorLine {
                    node_id: first_id + at,
                    parent_id: node.parent.map(|parent| first_id + parent),
                    pipeline: first_pipeline + schedule.pipelines.of_node[at],
                    node,
                    relation: part.described.labels.relation(at),
                    estimate: &part.estimate.operators[at],
                    footprint: schedule.operators[at],
                    actual: part.run.as_ref().map(|(sample, informed)| {
                        (sample.measurements[at].usage, informed.operators[at].flow)
                    }),
                }
            }));
            first_pipeline += schedule.pipelines.count;
        }
        lines
    }

    /// In an order that they can run in.
    pub fn pipelines(&self) -> Vec<Pipeline> {
        let mut all: Vec<Pipeline> = Vec::new();
        for schedule in self.parts.iter().map(PlanEstimate::schedule) {
            let first = all.len();
            all.extend((0..schedule.pipelines.count).map(|at| Pipeline {
                number: first + at + 1,
                depends_on: Vec::new(),
                node_ids: Vec::new(),
                usage: schedule.usage[at],
                memory_bytes: schedule.held_bytes[at],
            }));
            for &(later, earlier) in &schedule.pipelines.dependencies {
                all[first + later].depends_on.push(first + earlier + 1);
            }
        }
        self.lines().iter().for_each(|line| all[line.pipeline - 1].node_ids.push(line.node_id));
        all
    }
}

impl OperatorLine<'_> {
    pub fn costliest(lines: &[Self], resource: Resource) -> Option<Self> {
        let amount = |line: &&Self| line.estimate.usage[resource];
        lines.iter().max_by(|a, b| amount(a).total_cmp(&amount(b))).copied()
    }

    /// The operator, with its table if it has one.
    pub fn name(&self) -> String {
        let operator = self.node.operator.name();
        self.relation.map_or(operator.to_owned(), |relation| format!("{operator} on {relation}"))
    }
}
