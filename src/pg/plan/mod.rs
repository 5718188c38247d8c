//! Reads a started plan into the model crate's [`PlanFacts`]. It reports what the plan and the
//! catalogs say, and leaves every guess to `resource_model::interpret`.
//!
//! Capture and estimation both come through [`read`], so their features cannot drift apart.
//!
//! - `tree` lists the plan's nodes, and `operator` says which operator each is.
//! - `describe` reports one node. It uses `table`, `index` and `referrers` for tables, indexes and
//!   foreign keys, `condition` and `comparison` for filters and join clauses, and `expression` for
//!   what the node evaluates.
//! - `matches` tests a scan's conditions on its columns' statistics, if `harmless` allows them.
//!   `computed_key` does the same for an expression that is sorted or grouped by.
//! - `inverted` looks a scan's values up in its GIN index, and `searched_entries` in its B-tree or GiST index.
//! - `lineage` follows a value down to where it comes from.
//! - `links` ties nodes to the loops that rerun them and to the CTEs that they read.
//! - `scope` resolves the columns and parameters in expressions, and `catalog_facts` collects their
//!   statistics and the functions that are called.
//! - `constant` and `series` read constants and spans of time, and `environment` reads settings.
//! - `path_info` keeps what the planner knew and the finished plan does not.
//! - `simple` stands apart: it reads only as much of a simple plan as its upper bound needs.
//! - `label` collects the names that reports show, and the tables whose privileges apply. `remedy`
//!   adds those that a report needs to suggest ANALYZE or CREATE STATISTICS.

mod catalog_facts;
mod comparison;
mod computed_key;
mod condition;
mod constant;
mod describe;
mod environment;
mod expression;
mod harmless;
mod index;
mod inverted;
mod label;
mod lineage;
mod links;
mod matches;
pub(super) mod operator;
pub(super) mod path_info;
mod referrers;
mod remedy;
mod scope;
mod searched_entries;
mod series;
pub(super) mod simple;
mod table;
pub(super) mod tree;

use pgrx::pg_sys;
use resource_model::facts::{NodeFacts, PlanFacts};
use resource_model::plan::{Attribute, Node, Operator, Plan, Role};

pub use label::{Labels, Naming};
pub use remedy::Filtered;

use super::ffi::node::{Ref, follow, list};
use super::probe::Probe;
use expression::Reader;
use scope::Scope;
use tree::TreeNode;

pub struct DescribedPlan {
    pub facts: PlanFacts,
    pub labels: Labels,
    /// The plan reads or writes a table of this extension.
    pub uses_own_table: bool,
    /// It is `None` unless a probe was asked for.
    pub probe: Option<Probe>,
}

/// Reads the plan of `query`, whose nodes are `sources`. The result has a node for each of those,
/// in the same order, and then the pseudo-operators.
pub(super) fn read<'a>(
    query: Ref<'a, pg_sys::QueryDesc>,
    sources: &[TreeNode<'a>],
    jit_flags: i32,
    naming: Naming,
) -> Option<DescribedPlan> {
    let mut scope = Scope::new(follow!(query, plannedstmt)?, follow!(query, params), sources);
    let (mut nodes, mut facts): (Vec<Node>, Vec<NodeFacts>) =
        sources.iter().map(|&source| describe::describe(source, &mut scope)).unzip();
    links::link(sources, &scope, &mut nodes);

    // The compiler starts with the first expression that it is given.
    let has_expressions = facts.iter().any(|own| !own.operations.is_empty())
        || nodes.iter().any(|node| {
            node.has(Attribute::Projects) || node.operator.groups() || node.operator.hashes()
        });
    let pseudo_operators = [
        Some(startup(&scope)),
        Some(output(*sources.first()?, &mut scope)),
        jit(jit_flags as u32).filter(|_| has_expressions),
        nodes.iter().any(|node| node.operator.modifies()).then(|| pseudo(Operator::Triggers, [])),
    ];
    for (node, own_facts) in pseudo_operators.into_iter().flatten() {
        nodes.push(node);
        facts.push(own_facts);
    }
    Some(DescribedPlan {
        labels: Labels::of(query, sources, &scope, naming),
        uses_own_table: scope.uses_own_table,
        probe: None,
        facts: PlanFacts {
            reported: Plan { nodes },
            nodes: facts,
            catalog: scope.catalog.finish(),
        },
    })
}

/// Lists the nodes of `query`, however many it has, and [`read`]s them.
pub(super) fn read_whole(
    query: Ref<pg_sys::QueryDesc>,
    jit_flags: i32,
    naming: Naming,
) -> Option<DescribedPlan> {
    read(query, &tree::flatten(follow!(query, planstate)?, usize::MAX)?, jit_flags, naming)
}

fn pseudo<const N: usize>(operator: Operator, values: [(Attribute, f64); N]) -> (Node, NodeFacts) {
    let node =
        Node { attributes: values.into_iter().collect(), ..Node::new(operator, None, Role::Root) };
    (node, NodeFacts::default())
}

fn startup(scope: &Scope) -> (Node, NodeFacts) {
    pseudo(Operator::Startup, [(Attribute::MemoryLimitBytes, scope.environment.work_mem_bytes)])
}

fn output<'a>(top: TreeNode<'a>, scope: &mut Scope<'_, 'a>) -> (Node, NodeFacts) {
    let entries = list!(top.plan, targetlist).filter_map(Ref::cast::<pg_sys::TargetEntry>);
    let columns = entries.filter(|entry| !entry.resjunk).filter_map(|entry| follow!(entry, expr));
    let mut reader = Reader::new(scope, Node::new(Operator::Output, None, Role::Root));
    reader.node.attributes.set(Attribute::Width, f64::from(top.plan.plan_width));
    reader.result_columns(columns.map(Ref::node));
    (reader.node, reader.facts)
}

fn jit(flags: u32) -> Option<(Node, NodeFacts)> {
    let has = |flag: u32| f64::from(u8::from(flags & flag != 0));
    let options = [
        (Attribute::JitOptimizes, has(pg_sys::PGJIT_OPT3)),
        (Attribute::JitInlines, has(pg_sys::PGJIT_INLINE)),
    ];
    (flags & pg_sys::PGJIT_PERFORM != 0 && environment::can_compile())
        .then(|| pseudo(Operator::Jit, options))
}

/// Where a statement's result rows go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Destination {
    /// They are formatted for a client or a file.
    Text,
    NewTable,
    /// They go to a new table, which is then compared with a materialized view.
    ComparedTable,
    /// They are handed on as they are, to a function or to a cursor's tuple store.
    Caller,
}

impl Destination {
    /// Records the destination on the plan's Output pseudo-operator.
    pub fn mark(self, plan: &mut Plan) {
        if let Some(output) = plan.position(Operator::Output) {
            plan.nodes[output].attributes.flag(Attribute::Formats, self == Self::Text);
            plan.nodes[output]
                .attributes
                .flag(Attribute::StoresRows, matches!(self, Self::NewTable | Self::ComparedTable));
            plan.nodes[output]
                .attributes
                .flag(Attribute::ComparesRows, self == Self::ComparedTable);
        }
    }
}
