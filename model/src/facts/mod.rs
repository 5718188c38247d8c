//! What the server reports about a plan, with no guesses in it.
//!
//! This is what a sample stores. [`crate::interpret`] turns it into a [`Plan`] each time that it is
//! read, so a changed price or heuristic applies to old samples too.
//!
//! - `catalog` holds the statistics of the plan's tables and columns, and the functions that it
//!   calls.
//! - `expression` holds what each node evaluates.
//! - `detail` holds a node's conditions, keys, indexes and triggers.
//! - `comparison` holds where a condition's value lies among its column's statistics.
//! - `matches` holds how many of the values in those statistics pass some conditions.
//! - `inverted` holds what a GIN index has for a search, and `range` what a B-tree or a GiST index has.
//! - `merge` holds the WHEN clauses of a MERGE.
//!
//! Every enum here is stored by position, so a new variant goes at the end. That is how a new fact
//! is added without a new format: a sample that was stored before it simply has none.

mod catalog;
mod comparison;
mod detail;
mod expression;
mod inverted;
mod matches;
mod merge;
mod range;

use serde::{Deserialize, Serialize};

pub use catalog::{
    Catalog, Column, ColumnFact, ColumnId, DataType, Function, FunctionId, FunctionName, Language,
    TableFact, TableId,
};
pub use comparison::{Comparison, Rank, Relation};
pub use detail::{
    Computation, DateField, Detail, FrameEdge, JoinSide, KeyArgument, KeyResults, LeafSample,
    ParameterValue, Ranking, ReferentialAction, Referrer,
};
pub use expression::{Branch, BranchId, Operation, Value};
pub use inverted::{InvertedKey, InvertedSearch};
pub use matches::{CarriedMatches, Matches, Tally};
pub use merge::{Command, MatchKind, MergeAction};
pub use range::RangeSample;

use crate::error::{Result, intact};
use crate::plan::Plan;

/// Everything that the server reports about one plan.
#[derive(Clone, Debug, PartialEq)]
pub struct PlanFacts {
    /// The tree, with the attributes that are read straight from the server. It has no expression
    /// steps and no [inferred](crate::plan::Attribute::is_inferred) attributes yet.
    pub reported: Plan,
    /// One entry for each node of `reported`. It is empty for a sample of format 1, whose plan was
    /// interpreted before it was stored.
    pub nodes: Vec<NodeFacts>,
    pub catalog: Catalog,
}

/// The facts about one node that are more than a number.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeFacts {
    pub details: Vec<Detail>,
    /// The branches of the node's expressions. A branch comes after the one that contains it.
    pub branches: Vec<Branch>,
    /// The operations of the node's expressions, each with the branch that it is in.
    pub operations: Vec<(BranchId, Operation)>,
}

impl PlanFacts {
    /// Returns the facts without what was counted of a search in its index.
    #[must_use]
    pub fn without_index_counts(&self) -> Self {
        let mut facts = self.clone();
        for node in &mut facts.nodes {
            node.details
                .retain(|own| !matches!(own, Detail::RangeSample(_) | Detail::InvertedSearch(_)));
        }
        facts
    }

    /// Checks that every reference leads somewhere, which interpretation relies on.
    pub(crate) fn validate(&self) -> Result<()> {
        self.reported.validate()?;
        self.catalog.validate()?;
        let count = self.reported.nodes.len();
        intact(self.nodes.is_empty() || self.nodes.len() == count, "a node has no facts")?;
        let bounds = Bounds { catalog: &self.catalog, nodes: count };
        intact(self.nodes.iter().all(|node| node.is_within(bounds)), "a fact refers to nothing")
    }
}

impl NodeFacts {
    fn is_within(&self, bounds: Bounds) -> bool {
        let follows_parent = |(at, branch): (usize, &Branch)| {
            branch.parent().is_none_or(|parent| parent.index() < at)
        };
        self.branches.iter().enumerate().all(follows_parent)
            && self.details.iter().all(|detail| detail.is_within(bounds))
            && self.operations.iter().all(|(branch, operation)| {
                branch.index() < self.branches.len() && operation.is_within(bounds)
            })
    }
}

/// What the facts of a node may refer to.
#[derive(Clone, Copy)]
struct Bounds<'a> {
    catalog: &'a Catalog,
    nodes: usize,
}

impl Bounds<'_> {
    fn has_column(self, column: &ColumnId) -> bool {
        column.index() < self.catalog.columns.len()
    }

    fn has_function(self, function: &FunctionId) -> bool {
        function.index() < self.catalog.functions.len()
    }

    fn has_node(self, position: &usize) -> bool {
        *position < self.nodes
    }
}

/// Declares a position in one list, as a type that cannot be used to index another.
macro_rules! id_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Hash, Eq, serde::Serialize, serde::Deserialize)]
        pub struct $name(pub u32);

        impl $name {
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }
    };
}
use id_type;
