//! A query plan as plain data, with no tie to the server that made it.

mod attribute;
mod operator;
mod signature;
mod step;
mod tree;

use serde::{Deserialize, Serialize};

pub use attribute::{Attribute, JoinKind, KeyKind};
pub use operator::Operator;
pub use signature::Signature;
pub use step::{Slot, SlotStep, Step};
pub use tree::PlanTree;

use crate::error::{Result, intact};
use crate::util::{Digest, Values, named_enum};

/// PostgreSQL's default block size. Another size shifts prices, which training makes up for.
pub(crate) const PAGE_BYTES: f64 = 8192.0;

named_enum! {
    /// What a node is to its parent.
    pub enum Role {
        /// The top of the plan, or a pseudo-operator.
        Root = "Root",
        Outer = "Outer",
        Inner = "Inner",
        /// One of the many inputs of an Append, a bitmap operator or a custom scan.
        Member = "Member",
        InitPlan = "InitPlan",
        SubPlan = "SubPlan",
        HashedSubPlan = "Hashed SubPlan",
        Cte = "CTE",
    }
}

impl Role {
    /// Whether the node feeds its parent rows, as opposed to serving an expression or a CTE Scan.
    pub fn is_input(self) -> bool {
        matches!(self, Self::Outer | Self::Inner | Self::Member)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub operator: Operator,
    pub parent: Option<usize>,
    pub role: Role,
    pub attributes: Values<Attribute>,
    /// Expression steps per row.
    pub steps: Values<SlotStep>,
    /// The table that the node reads or writes, and the index that it uses, by name. Tables of one
    /// name in several schemas are taken to be alike.
    pub relation: Digest,
    pub index: Digest,
    /// The node's index conditions, join clauses or grouping columns, without their literals.
    pub condition: Digest,
    /// The node's filter, without its literals.
    pub filter: Digest,
    /// The literals and parameter values of `condition` and `filter`, and the table's schema.
    pub literals: Digest,
    /// Everything else that the node evaluates, literals included.
    pub output: Digest,
}

impl Node {
    pub fn new(operator: Operator, parent: Option<usize>, role: Role) -> Self {
        Self {
            operator,
            parent,
            role,
            attributes: Values::default(),
            steps: Values::default(),
            relation: Digest::default(),
            index: Digest::default(),
            condition: Digest::default(),
            filter: Digest::default(),
            literals: Digest::default(),
            output: Digest::default(),
        }
    }

    pub fn get(&self, attribute: Attribute) -> f64 {
        self.attributes.get(attribute)
    }

    pub fn has(&self, attribute: Attribute) -> bool {
        self.attributes.has(attribute)
    }

    /// The kinds of step that the node evaluates, and how many of each for a row of the slot.
    pub fn expression_work(&self) -> impl Iterator<Item = (Slot, Step, f64)> {
        self.steps.entries().filter_map(|(position, count)| {
            Some((
                Slot::ALL[position % Slot::COUNT],
                *Step::ALL.get(position / Slot::COUNT)?,
                count,
            ))
        })
    }

    pub fn join_kind(&self) -> JoinKind {
        self.choice(Attribute::JoinKind, JoinKind::ALL)
    }

    pub fn leading_key(&self) -> KeyKind {
        self.choice(Attribute::LeadingKey, KeyKind::ALL)
    }

    pub fn sorting_key(&self) -> KeyKind {
        self.choice(Attribute::SortingKey, KeyKind::ALL)
    }

    pub fn parent_slot(&self) -> Slot {
        self.choice(Attribute::ParentSlot, Slot::ALL)
    }

    /// The node that a fact such as [`Attribute::ParamSource`] points to.
    pub fn link(&self, attribute: Attribute) -> Option<usize> {
        (self.get(attribute) as usize).checked_sub(1)
    }

    fn choice<T: Copy>(&self, attribute: Attribute, all: &[T]) -> T {
        all.get(self.get(attribute) as usize).copied().unwrap_or(all[0])
    }
}

/// The top node comes first and pseudo-operators come last. In between, a node follows its
/// parent, an inner side follows the outer one, and a CTE follows the scans that read it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub nodes: Vec<Node>,
}

impl Plan {
    /// The same for two plans that differ only in their literals.
    pub fn shape_id(&self) -> Digest {
        self.nodes.iter().filter(|node| !node.operator.is_pseudo()).fold(
            Digest::default(),
            |digest, node| {
                digest
                    .number(node.operator as u64)
                    .number(node.parent.map_or(0, |parent| parent as u64 + 1))
                    .then(node.relation)
                    .then(node.index)
                    .then(node.condition)
                    .then(node.filter)
            },
        )
    }

    /// The same for two runs of one statement with the same constants and the same plan.
    pub fn statement_id(&self) -> Digest {
        self.nodes
            .iter()
            .fold(self.shape_id(), |digest, node| digest.then(node.literals).then(node.output))
    }

    /// The planner's cost of the whole statement.
    pub fn total_cost(&self) -> f64 {
        self.nodes.first().map_or(0.0, |top| top.get(Attribute::TotalCost))
    }

    pub fn position(&self, operator: Operator) -> Option<usize> {
        self.nodes.iter().rposition(|node| node.operator == operator)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        intact(!self.nodes.is_empty(), "its plan is empty")?;
        for (at, node) in self.nodes.iter().enumerate() {
            node.attributes.validate()?;
            node.steps.validate()?;
            intact(node.parent.is_none_or(|parent| parent < at), "a node precedes its parent")?;
            let exists = |attribute| node.link(attribute).is_none_or(|to| to < self.nodes.len());
            intact(
                [Attribute::ParamSource, Attribute::CteNode, Attribute::KeyTable]
                    .into_iter()
                    .all(exists),
                "a node refers to no node",
            )?;
        }
        Ok(())
    }
}
