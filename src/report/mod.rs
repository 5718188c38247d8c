//! An estimate as people read it.

mod text;
mod units;
mod warnings;

use resource_model::Usage;
use resource_model::estimate::Estimate;
use resource_model::operator_models::OperatorEstimate;
use resource_model::plan::Node;
use resource_model::ranges::Confidence;

pub use text::text;
pub use warnings::warnings;

use crate::pg::{DescribedPlan, Label};
use crate::store::models::Stored;

/// The estimate of each plan of one statement.
pub struct Assessment<'a> {
    pub model_id: i64,
    parts: Vec<(&'a DescribedPlan, Estimate<'a>)>,
}

/// One operator of an [`Assessment`].
#[derive(Clone, Copy)]
pub struct Line<'a> {
    /// Unique in the statement.
    pub node_id: usize,
    pub parent_id: Option<usize>,
    pub node: &'a Node,
    pub label: &'a Label,
    pub estimate: &'a OperatorEstimate<'a>,
}

impl<'a> Assessment<'a> {
    pub fn of(stored: &'a Stored, plans: &'a [DescribedPlan]) -> Self {
        let parts = plans
            .iter()
            .map(|described| (described, stored.model.estimate(&described.plan)))
            .collect();
        Self { model_id: stored.model_id, parts }
    }

    pub fn usage(&self) -> Usage {
        self.parts.iter().map(|(_, estimate)| estimate.usage).sum()
    }

    pub fn low(&self) -> Usage {
        self.parts.iter().map(|(_, estimate)| estimate.low).sum()
    }

    pub fn high(&self) -> Usage {
        self.parts.iter().map(|(_, estimate)| estimate.high).sum()
    }

    pub fn confidence(&self) -> Confidence {
        self.parts
            .iter()
            .map(|(_, estimate)| estimate.confidence())
            .min()
            .unwrap_or(Confidence::High)
    }

    /// In the order of `node_id`.
    pub fn lines(&self) -> impl Iterator<Item = Line<'_>> {
        let mut next_id = 0;
        self.parts.iter().flat_map(move |(described, estimate)| {
            let first_id = next_id;
            next_id += described.plan.nodes.len();
            described.plan.nodes.iter().enumerate().map(move |(at, node)| Line {
                node_id: first_id + at,
                parent_id: node.parent.map(|parent| first_id + parent),
                node,
                label: &described.labels[at],
                estimate: &estimate.operators[at],
            })
        })
    }
}
