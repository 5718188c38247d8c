//! Turns a started plan into the model's [`Plan`].
//!
//! Capture and estimation both come through [`read`], so their features cannot drift apart.

mod buckets;
mod constant;
mod describe;
mod environment;
mod expression;
mod function;
mod label;
mod links;
mod operator;
pub(super) mod path_info;
mod price;
mod scope;
mod series;
mod statistics;
mod table;
mod toast;
pub(super) mod tree;

use pgrx::pg_sys;
use resource_model::plan::{Attribute, Node, Operator, Plan, Role, Slot};

pub use label::{Labels, Naming};

use super::ffi::catalog;
use super::ffi::node::{Ref, follow, list};
use expression::{Placements, Reader};
use scope::Scope;
use table::RowTriggers;
use tree::TreeNode;

pub struct DescribedPlan {
    pub plan: Plan,
    pub labels: Labels,
    pub uses_own_table: bool,
}

/// Reads the plan of `query`, whose nodes are `sources`. The result starts with a node for each
/// of those, in the same order.
pub(super) fn read<'a>(
    query: Ref<'a, pg_sys::QueryDesc>,
    sources: &[TreeNode<'a>],
    jit_flags: i32,
    naming: Naming,
) -> Option<DescribedPlan> {
    let mut scope = Scope::new(follow!(query, plannedstmt)?, follow!(query, params));
    let mut placements = Placements::new();
    let mut after = RowTriggers::default();
    let mut nodes = Vec::with_capacity(sources.len() + 4);
    let mut key_tables = Vec::with_capacity(sources.len());
    for &source in sources {
        let mut node = Node::new(operator::of(source.plan), source.parent, source.role);
        let remainder =
            describe::describe(source, Reader::new(&mut scope, &mut node, &mut placements));
        after.foreign_keys = after.foreign_keys.max(remainder.after_triggers.foreign_keys);
        after.user = after.user.max(remainder.after_triggers.user);
        key_tables.push(remainder.key_table);
        nodes.push(node);
    }
    links::link(sources, &placements, &mut nodes);
    links::link_key_tables(sources, &key_tables, &mut nodes);

    let modifies = nodes.iter().any(|node| node.operator.modifies());
    nodes.push(pseudo(
        Operator::Startup,
        [(Attribute::MemoryLimitBytes, scope.environment.work_mem_bytes)],
    ));
    nodes.push(output(*sources.first()?, &mut scope));
    let asks_for = |flag: u32| f64::from(u8::from(jit_flags as u32 & flag != 0));
    if asks_for(pg_sys::PGJIT_PERFORM) > 0.0 && environment::can_compile() {
        let options = [
            (Attribute::JitOptimizes, asks_for(pg_sys::PGJIT_OPT3)),
            (Attribute::JitInlines, asks_for(pg_sys::PGJIT_INLINE)),
        ];
        nodes.push(pseudo(Operator::Jit, options));
    }
    if modifies {
        nodes.push(pseudo(
            Operator::Triggers,
            [
                (Attribute::ForeignKeyTriggers, after.foreign_keys),
                (Attribute::UserTriggers, after.user),
            ],
        ));
    }
    let labels = Labels::of(query, sources, &scope, naming);
    Some(DescribedPlan { plan: Plan { nodes }, labels, uses_own_table: scope.uses_own_table })
}

/// As [`read`], for a plan of any size.
pub(super) fn read_whole(
    query: Ref<pg_sys::QueryDesc>,
    jit_flags: i32,
    naming: Naming,
) -> Option<DescribedPlan> {
    read(query, &tree::flatten(follow!(query, planstate)?, usize::MAX)?, jit_flags, naming)
}

fn pseudo(operator: Operator, attributes: impl IntoIterator<Item = (Attribute, f64)>) -> Node {
    Node { attributes: attributes.into_iter().collect(), ..Node::new(operator, None, Role::Root) }
}

fn output<'a>(top: TreeNode<'a>, scope: &mut Scope<'a>) -> Node {
    let mut node = pseudo(Operator::Output, [(Attribute::Width, f64::from(top.plan.plan_width))]);
    let mut placements = Placements::new();
    let mut reader = Reader::new(scope, &mut node, &mut placements);
    let entries = list!(top.plan, targetlist).filter_map(Ref::cast::<pg_sys::TargetEntry>);
    for column in entries.filter(|entry| !entry.resjunk).filter_map(|entry| follow!(entry, expr)) {
        let type_oid = catalog::expression_type(column.node());
        let is_long = type_oid != pg_sys::NUMERICOID && catalog::has_variable_length(type_oid);
        let size = is_long.then(|| reader.fetch(column.node(), Slot::Output, 1.0));
        let price = price::of_output(type_oid);
        reader.count(Slot::Output, price.step, price.count(size.unwrap_or_default()));
        reader.node.attributes.add(Attribute::Columns, 1.0);
    }
    node
}

/// Where a statement's result rows go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Destination {
    /// Formatted for a client or a file.
    Text,
    NewTable,
    /// Handed on as they are, to a function or a cursor's store.
    Caller,
}

impl Destination {
    pub fn mark(self, plan: &mut Plan) {
        if let Some(output) = plan.position(Operator::Output) {
            plan.nodes[output].attributes.flag(Attribute::Formats, self == Self::Text);
            plan.nodes[output].attributes.flag(Attribute::StoresRows, self == Self::NewTable);
        }
    }
}
