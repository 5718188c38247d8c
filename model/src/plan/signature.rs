//! The keys that feedback on a node is filed under, from the most general to the most specific.

use super::{Attribute, Operator, PlanTree};
use crate::util::Digest;

#[derive(Clone, Copy, Default)]
pub struct Signature {
    /// The node's table and conditions, without their literals.
    pub own: Digest,
    /// The same for everything that its rows come from, in whatever order that is joined.
    pub context: Digest,
    /// The context with its literals.
    pub exact: Digest,
    /// For a join, the context with the literals of its smaller side only: they pick the keys,
    /// some of which may be far more frequent than others.
    pub keyed: Digest,
    /// The logarithm of the rows of the largest table in the context.
    pub size: f64,
}

impl Signature {
    pub fn all(tree: &PlanTree) -> Vec<Self> {
        let mut all = vec![Self::default(); tree.plan.nodes.len()];
        for at in tree.positions().rev() {
            let node = tree.node(at);
            let kind = match node.operator {
                operator if operator.is_join() => 1 + node.join_kind() as u64,
                operator if operator.groups() => {
                    100 + u64::from(node.has(Attribute::PartialAggregate))
                }
                _ => 0,
            };
            let conditions = node.condition.with(node.filter);
            let own = node.relation.number(kind).then(conditions);
            // Sorting, hashing and caching change no row, and a bitmap repeats its scan's condition.
            let shapes_rows = !node.operator.builds_bitmap()
                && !matches!(
                    node.operator,
                    Operator::Sort
                        | Operator::IncrementalSort
                        | Operator::Memoize
                        | Operator::GatherMerge
                        | Operator::MergeAppend
                )
                && (node.relation, conditions) != Default::default();
            let mut signature = Self {
                own,
                size: (node.get(Attribute::TableRows) + 100.0).ln(),
                ..Self::default()
            };
            if shapes_rows {
                (signature.context, signature.exact) = (own, own.then(node.literals));
            }
            for &below in tree.children(at).iter().chain(&node.link(Attribute::CteNode)) {
                signature.context = signature.context.with(all[below].context);
                signature.exact = signature.exact.with(all[below].exact);
                signature.size = signature.size.max(all[below].size);
            }
            let smaller = tree.inputs(at).min_by(|&a, &b| all[a].size.total_cmp(&all[b].size));
            signature.keyed = match smaller.filter(|_| node.operator.is_join()) {
                Some(side) => signature.context.then(all[side].exact),
                None => signature.context,
            };
            all[at] = signature;
        }
        // What a probe finds depends on the rows that it is made for, and what a bitmap holds on
        // its own literals.
        for at in tree.positions() {
            let node = tree.node(at);
            if node.operator.builds_bitmap() {
                (all[at].context, all[at].exact) = (all[at].own, all[at].own.then(node.literals));
                all[at].keyed = all[at].own;
            }
            if let Some(prober) =
                node.link(Attribute::ParamSource).and_then(|driver| tree.node(driver).parent)
            {
                all[at].context = all[at].context.then(all[prober].context);
                all[at].keyed = all[at].context.then(all[prober].keyed);
                all[at].exact = all[at].exact.then(all[prober].exact);
            }
        }
        all
    }
}
