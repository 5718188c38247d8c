//! A statement's estimate by operator and by pipeline, numbered across all of its plans.

use resource_model::cardinality::RowBasis;
use resource_model::cost::Footprint;
use resource_model::flow::Flow;
use resource_model::learn::operator_models::OperatorEstimate;
use resource_model::plan::Node;
use resource_model::{Resource, Usage};

use super::{PlanEstimate, StatementEstimate};

/// One operator, as a line of a report or a row of `operators()`.
#[derive(Clone, Copy)]
pub struct OperatorLine<'a> {
    /// The operator's number in the statement, from 0.
    pub node_id: usize,
    pub parent_id: Option<usize>,
    /// The number of its pipeline in the statement, from 1.
    pub pipeline: usize,
    pub node: &'a Node,
    pub relation: Option<&'a str>,
    pub estimate: &'a OperatorEstimate<'a>,
    pub footprint: Footprint,
    /// Where its row count comes from, if a probe was asked for and it has one.
    pub basis: Option<RowBasis>,
    /// What the operator used and the rows that flowed through it, if the statement was run.
    pub actual: Option<(Usage, Flow)>,
}

pub struct Pipeline {
    pub number: usize,
    pub depends_on: Vec<usize>,
    pub node_ids: Vec<usize>,
    pub usage: Usage,
    /// The memory that is held while the pipeline runs.
    pub memory_bytes: f64,
}

impl StatementEstimate<'_> {
    /// Lists the operators in the order of `node_id`.
    pub fn lines(&self) -> Vec<OperatorLine<'_>> {
        let (mut lines, mut first_pipeline) = (Vec::new(), 1);
        for own in &self.plans {
            let (first_id, schedule) = (lines.len(), own.schedule());
            lines.extend(own.plan.nodes.iter().enumerate().map(|(at, node)| OperatorLine {
                node_id: first_id + at,
                parent_id: node.parent.map(|parent| first_id + parent),
                pipeline: first_pipeline + schedule.pipelines.of_node[at],
                node,
                relation: own.labels.relation(at),
                estimate: &own.estimate.operators[at],
                footprint: schedule.operators[at],
                basis:
                    (own.probe.filter(|_| !node.operator.is_pseudo())).map(|_| {
                        own.estimate.row_bases.get(at).copied().unwrap_or(RowBasis::Guessed)
                    }),
                actual: own.run.as_ref().map(|run| {
                    (run.sample.measurements[at].usage, run.with_true_rows.operators[at].flow)
                }),
            }));
            first_pipeline += schedule.pipelines.count;
        }
        lines
    }

    /// Lists the pipelines in an order that they can run in.
    pub fn pipelines(&self) -> Vec<Pipeline> {
        let mut all: Vec<Pipeline> = Vec::new();
        for schedule in self.plans.iter().map(PlanEstimate::schedule) {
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

    /// Returns the operator's name, with its table if it has one.
    pub fn name(&self) -> String {
        let operator = self.node.operator.name();
        self.relation.map_or(operator.to_owned(), |relation| format!("{operator} on {relation}"))
    }
}
