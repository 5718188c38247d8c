//! The keys that feedback on a node is filed under, from the most general to the most specific.

use super::{Fact, Operator, Shape};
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
    pub fn all(shape: &Shape) -> Vec<Self> {
        let mut all = vec![Self::default(); shape.plan.nodes.len()];
        for at in shape.positions().rev() {
            let node = shape.node(at);
            let kind = match node.operator {
                operator if operator.is_join() => 1 + node.join_kind() as u64,
                operator if operator.groups() => 100 + u64::from(node.has(Fact::PartialAggregate)),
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
            let mut signature =
                Self { own, size: (node.fact(Fact::TableRows) + 100.0).ln(), ..Self::default() };
            if shapes_rows {
                (signature.context, signature.exact) = (own, own.then(node.literals));
            }
            for &below in shape.children(at).iter().chain(&node.link(Fact::Source)) {
                signature.context = signature.context.with(all[below].context);
                signature.exact = signature.exact.with(all[below].exact);
                signature.size = signature.size.max(all[below].size);
            }
            let smaller = shape.inputs(at).min_by(|&a, &b| all[a].size.total_cmp(&all[b].size));
            signature.keyed = match smaller.filter(|_| node.operator.is_join()) {
                Some(side) => signature.context.then(all[side].exact),
                None => signature.context,
            };
            all[at] = signature;
        }
        // What a probe finds depends on the rows that it is made for, and what a bitmap holds on
        // its own literals.
        for at in shape.positions() {
            let node = shape.node(at);
            if node.operator.builds_bitmap() {
                (all[at].context, all[at].exact) = (all[at].own, all[at].own.then(node.literals));
                all[at].keyed = all[at].own;
            }
            if let Some(prober) =
                node.link(Fact::Driver).and_then(|driver| shape.node(driver).parent)
            {
                all[at].context = all[at].context.then(all[prober].context);
                all[at].keyed = all[at].context.then(all[prober].keyed);
                all[at].exact = all[at].exact.then(all[prober].exact);
            }
        }
        all
    }
}
