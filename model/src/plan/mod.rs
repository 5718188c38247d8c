//! A query plan as plain data, with no tie to the server that made it.
//!
//! - `operator` lists the kinds of node, `attribute` and `inference` the numbers that describe one,
//!   and `step` the kinds of work in its expressions. `call` has the functions that are priced one
//!   by one.
//! - `tree` indexes a plan's parents, children and parallel parts, and `repetition` says which
//!   nodes are started more than once.
//! - `signature` computes the keys by which learned corrections recognise a node.

mod attribute;
mod call;
mod inference;
mod operator;
mod repetition;
mod signature;
mod step;
mod tree;

use serde::{Deserialize, Serialize};

pub use attribute::{Access, Attribute, IndexMethod, JoinKind, KeyKind};
pub use call::{Call, CallKind};
pub use inference::{Inference, TracedKey};
pub use operator::Operator;
pub use repetition::Repetition;
pub use signature::Signature;
pub use step::{Slot, SlotStep, Step};
pub use tree::PlanTree;

use crate::error::{Result, intact};
use crate::stats::ratio;
use crate::util::{Digest, Values, named_enum};

/// The size of a page. Derived from the default `BLCKSZ`; training makes up for any other.
pub(crate) const PAGE_BYTES: f64 = 8192.0;

named_enum! {
    /// What a node is to its parent.
    pub enum Role {
        /// The node is the top of the plan, or a pseudo-operator.
        Root = "Root",
        Outer = "Outer",
        Inner = "Inner",
        /// The node is one of the many inputs of an Append, a bitmap operator or a custom scan.
        Member = "Member",
        InitPlan = "InitPlan",
        SubPlan = "SubPlan",
        HashedSubPlan = "Hashed SubPlan",
        Cte = "CTE",
    }
}

impl Role {
    /// Returns whether the node feeds its parent rows, and does not serve an expression or a CTE
    /// Scan.
    pub fn is_input(self) -> bool {
        matches!(self, Self::Outer | Self::Inner | Self::Member)
    }
}

/// One operator of a plan. Names, conditions and literals are kept only as digests.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub operator: Operator,
    pub parent: Option<usize>,
    pub role: Role,
    pub attributes: Values<Attribute>,
    /// The steps that the node's expressions take for each row.
    pub steps: Values<SlotStep>,
    /// They follow from the node's facts, so they are not stored.
    #[serde(skip)]
    pub calls: Vec<Call>,
    /// For a grouping or a Memoize whose keys are all columns of tables: those columns.
    #[serde(skip)]
    pub key_columns: Vec<KeyColumn>,
    /// These two also follow from the facts.
    #[serde(skip)]
    pub search: Option<CountedSearch>,
    #[serde(skip)]
    pub inferences: Values<Inference>,
    /// The name of the table that the node reads or writes. Tables of one name in several schemas
    /// are taken to be alike. For a temporary table, its owner's name is included.
    pub relation: Digest,
    /// The name of that table's schema. It is stored as a fact, and format 1 lacks it.
    #[serde(skip)]
    pub schema: Digest,
    /// The name of the index that the node scans.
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

/// A table's column that a node forms groups by, as far as the conditions on it leave it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KeyColumn {
    /// The position of the node that reads it.
    pub scan: usize,
    /// Its most common values, with NULL as one of them, and all the others.
    pub parts: [ColumnPart; 2],
}

/// Some of a column's values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ColumnPart {
    pub values: f64,
    /// The share of the table's rows that have them.
    pub share: f64,
    /// The squared coefficient of variation of their frequencies.
    pub skew: f64,
}

/// What one search of an index returns and reads, as counted in the index itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CountedSearch {
    pub rows: f32,
    /// The variance of the log of `rows`.
    pub variance: f32,
    /// The table pages that those rows are on.
    pub table_pages: f32,
    /// The pages of a GIN or a GiST index, or the leaves of a B-tree.
    pub index_pages: f32,
    /// The tests of whether a row that has one key has another.
    pub key_tests: f32,
    /// The scan of the table checks the condition again, and may drop rows.
    pub is_inexact: bool,
}

impl Node {
    pub fn new(operator: Operator, parent: Option<usize>, role: Role) -> Self {
        Self {
            operator,
            parent,
            role,
            attributes: Values::default(),
            steps: Values::default(),
            calls: Vec::new(),
            key_columns: Vec::new(),
            search: None,
            inferences: Values::default(),
            relation: Digest::default(),
            schema: Digest::default(),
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

    /// Lists the kinds of step that the node evaluates, with their number for each row of the slot.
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

    pub fn index_method(&self) -> IndexMethod {
        self.choice(Attribute::IndexMethod, IndexMethod::ALL)
    }

    /// Reads an attribute that holds a factor, and is zero for none.
    pub fn factor(&self, attribute: Attribute) -> f64 {
        if self.has(attribute) { self.get(attribute) } else { 1.0 }
    }

    pub fn multiply(&mut self, attribute: Attribute, factor: f64) {
        self.attributes.set(attribute, self.factor(attribute) * factor);
    }

    /// Returns the variance of the log of the rows that refer to `keys` keys, if those are drawn at random.
    pub fn skew_variance(&self, keys: f64) -> f64 {
        // All the keys together have all the rows.
        let undrawn = 1.0 - ratio(keys, self.inferences.get(Inference::ReferencedKeys)).min(1.0);
        (undrawn * self.inferences.get(Inference::KeySkew) / keys.max(1.0)).ln_1p()
    }

    pub fn access(&self) -> Access {
        self.choice(Attribute::Access, Access::ALL)
    }

    pub fn parent_slot(&self) -> Slot {
        self.choice(Attribute::ParentSlot, Slot::ALL)
    }

    /// Returns the entries of the index that the node scans.
    pub fn index_rows(&self) -> f64 {
        match self.inferences.get(Inference::PartialIndexRows) {
            0.0 => self.get(Attribute::TableRows),
            rows => rows,
        }
    }

    /// Returns what was counted of the node's search, if its index is a B-tree or a GiST index.
    pub fn counted_range(&self) -> Option<CountedSearch> {
        self.search.filter(|_| self.index_method() != IndexMethod::Gin)
    }

    /// Returns the position of the node that a link such as [`Attribute::ParamSource`] points to.
    pub fn link(&self, attribute: Attribute) -> Option<usize> {
        (self.get(attribute) as usize).checked_sub(1)
    }

    pub fn set_link(&mut self, attribute: Attribute, to: Option<usize>) {
        self.attributes.set(attribute, to.map_or(0.0, |position| position as f64 + 1.0));
    }

    /// Reads an attribute that holds the position of one of `all`.
    fn choice<T: Copy>(&self, attribute: Attribute, all: &[T]) -> T {
        all.get(self.get(attribute) as usize).copied().unwrap_or(all[0])
    }
}

/// The nodes of a plan. Other types refer to a node by its position here, usually called `at`.
///
/// The top node comes first and pseudo-operators come last. In between, a node follows its
/// parent, an inner side follows the outer one, and a CTE follows the scans that read it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub nodes: Vec<Node>,
}

impl Plan {
    /// Identifies the plan's *shape*: two plans have the same if they differ only in their
    /// literals.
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

    /// Identifies the plan with its literals, so that reruns of one statement can be recognised.
    pub fn statement_id(&self) -> Digest {
        self.statement_id_from(self.shape_id())
    }

    /// Returns [`Self::statement_id`], given the plan's [`Self::shape_id`].
    pub(crate) fn statement_id_from(&self, shape_id: Digest) -> Digest {
        self.nodes
            .iter()
            .fold(shape_id, |digest, node| digest.then(node.literals).then(node.output))
    }

    /// Identifies what is unusual about the plan's tables. It is zero if nothing is.
    pub fn state_id(&self) -> Digest {
        let states = self.nodes.iter().map(|node| Digest(node.get(Attribute::TableState) as u64));
        states.fold(Digest::default(), Digest::with)
    }

    /// Returns the planner's cost of the whole statement.
    pub fn total_cost(&self) -> f64 {
        self.nodes.first().map_or(0.0, |top| top.get(Attribute::TotalCost))
    }

    /// Returns how many columns of a row are deformed when it reaches the node at `at`, after the node has
    /// tested it, and when it has been returned. `input` is the node's outer input.
    ///
    /// `slot_getsomeattrs` deforms a stored tuple from its first column up to the last one needed, and
    /// the first node that needs a column pays for it. A projected row needs no deforming, and gives `None`.
    pub fn deformed_columns(&self, at: usize, input: Option<usize>) -> Option<[f64; 3]> {
        let node = &self.nodes[at];
        let input = input.filter(|_| node.operator != Operator::BitmapHeapScan);
        let before = match input.map(|input| &self.nodes[input]) {
            Some(input) if input.has(Attribute::Projects) => return None,
            Some(input) if input.operator.reads_table() => input.get(Attribute::InputLastColumn),
            _ => 0.0,
        };
        let tested = node.get(Attribute::InputLastColumn).max(before);
        Some([before, tested, node.get(Attribute::OutputLastColumn).max(tested)])
    }

    /// Returns the position of the last node of this operator.
    pub fn position(&self, operator: Operator) -> Option<usize> {
        self.nodes.iter().rposition(|node| node.operator == operator)
    }

    /// Records that only the first `rows` of the result are fetched, which acts as a LIMIT.
    pub fn stop_after(&mut self, rows: u64) {
        if let Some(output) = self.position(Operator::Output) {
            self.nodes[output].attributes.set(Attribute::LimitRows, rows as f64);
        }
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
