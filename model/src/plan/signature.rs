//! Digests that recognise a node in another plan. Learned corrections are stored under them.
//!
//! Stored models hold these digests, so a change in how one is computed makes their corrections
//! unreachable.

use super::{Access, Attribute, Node, Operator, PlanTree};
use crate::util::Digest;

/// Added to a table's rows before the log is taken, so that all tiny tables count as about the
/// same size. Guessed.
const TABLE_OFFSET_ROWS: f64 = 100.0;
/// The tag of a grouping node in a digest. Derived from the tags of joins, which it must exceed.
const GROUPING_TAG: u64 = 100;

/// The digests of one node, from the most general to the most specific.
#[derive(Clone, Copy)]
pub struct Signature {
    /// The node's own table and conditions, without their literals.
    pub own: Digest,
    /// The tables and conditions of the node and of all that its rows come from, without their
    /// literals and regardless of the join order.
    pub context: Digest,
    /// The context and, for a join, the literals of the side with the smaller tables. Those
    /// literals pick the join keys, some of which may be far more frequent than others.
    pub smaller_side_literals: Digest,
    /// The context and all of its literals.
    pub all_literals: Digest,
    /// The log of the rows of the largest table at or below the node.
    pub log_table_rows: f64,
    /// The least access to any table of the context.
    pub access: Access,
}

impl Default for Signature {
    fn default() -> Self {
        let none = Digest::default();
        Self {
            own: none,
            context: none,
            smaller_side_literals: none,
            all_literals: none,
            log_table_rows: 0.0,
            access: Access::AllTables,
        }
    }
}

impl Signature {
    /// Returns the signature of every node of the plan.
    pub fn all(tree: &PlanTree) -> Vec<Self> {
        let mut all = vec![Self::default(); tree.plan.nodes.len()];
        for at in tree.positions().rev() {
            all[at] = Self::from_children(tree, &all, at);
        }
        for at in tree.positions() {
            let node = tree.node(at);
            // A bitmap node is left out of its scan's context, but needs a context of its own.
            if node.operator.builds_bitmap() {
                all[at].context = all[at].own;
                all[at].smaller_side_literals = all[at].own;
                all[at].all_literals = all[at].own.then(node.literals);
            }
            // What a parameterized node returns depends on the rows that supply its parameters.
            if let Some(supplier) =
                node.link(Attribute::ParamSource).and_then(|source| tree.node(source).parent)
            {
                all[at].context = all[at].context.then(all[supplier].context);
                all[at].smaller_side_literals =
                    all[at].context.then(all[supplier].smaller_side_literals);
                all[at].all_literals = all[at].all_literals.then(all[supplier].all_literals);
                all[at].access = all[at].access.least(all[supplier].access);
            }
        }
        all
    }

    /// Combines the node's own digests with its children's, which `all` must already hold.
    fn from_children(tree: &PlanTree, all: &[Self], at: usize) -> Self {
        let node = tree.node(at);
        let tag = match node.operator {
            operator if operator.is_join() => 1 + node.join_kind() as u64,
            operator if operator.groups() => {
                GROUPING_TAG + u64::from(node.has(Attribute::PartialAggregate))
            }
            _ => 0,
        };
        let own = node.relation.number(tag).then(node.condition.with(node.filter));
        let mut signature = Self {
            own,
            log_table_rows: (node.get(Attribute::TableRows) + TABLE_OFFSET_ROWS).ln(),
            access: node.access(),
            ..Self::default()
        };
        if determines_rows(node) {
            (signature.context, signature.all_literals) = (own, own.then(node.literals));
        }
        for &child in tree.children(at).iter().chain(&node.link(Attribute::CteNode)) {
            signature.context = signature.context.with(all[child].context);
            signature.all_literals = signature.all_literals.with(all[child].all_literals);
            signature.log_table_rows = signature.log_table_rows.max(all[child].log_table_rows);
            signature.access = signature.access.least(all[child].access);
        }
        let smaller = tree
            .inputs(at)
            .min_by(|&a, &b| all[a].log_table_rows.total_cmp(&all[b].log_table_rows));
        signature.smaller_side_literals = match smaller.filter(|_| node.operator.is_join()) {
            Some(side) => signature.context.then(all[side].all_literals),
            None => signature.context,
        };
        signature
    }
}

/// Returns whether the node has a part in deciding which rows come out. The keys of a sort or a
/// cache do not, and a bitmap node only repeats the condition of its heap scan.
fn determines_rows(node: &Node) -> bool {
    use Operator::*;
    !node.operator.builds_bitmap()
        && !matches!(node.operator, Sort | IncrementalSort | Memoize | GatherMerge | MergeAppend)
        && (node.relation, node.condition.with(node.filter)) != Default::default()
}
