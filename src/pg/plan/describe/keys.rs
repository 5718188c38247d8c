//! The keys that a node joins, sorts, hashes or groups by.

use pgrx::pg_sys;
use resource_model::plan::{Attribute, KeyKind, Slot};

use super::Describer;
use crate::pg::ffi::catalog::Column;
use crate::pg::ffi::node::{Node, Ref, follow, list, nth};
use crate::pg::plan::buckets::buckets;
use crate::pg::plan::scope::key_kind;

impl<'a> Describer<'_, 'a> {
    /// Keys that are columns of the node's input, by their one-based position.
    pub(super) fn key_columns(&mut self, positions: &[i16]) {
        let plan = self.source.plan;
        let input = follow!(plan, lefttree).unwrap_or(plan);
        let keys: Vec<Node> =
            positions.iter().filter_map(|&position| output_column(input, position)).collect();
        let bucketed = |key| Some(computed_by(input, key)).filter(|&own| buckets(own).is_some());
        self.keys(keys.iter().map(|&key| bucketed(key).unwrap_or(key)));
        self.reader.needs_column(Slot::Input, positions.iter().copied().max().unwrap_or(0));
        for key in keys {
            self.condition.form = self.condition.form.with(self.reader.scope.column_name(key));
        }
    }

    pub(super) fn keys(&mut self, keys: impl Iterator<Item = Node<'a>>) {
        let mut combinations = Some(1.0);
        for (position, key) in keys.enumerate() {
            let distinct = match self.reader.scope.column(key) {
                Some(column) => column.distinct(),
                None => buckets(key).inspect(|_| self.flag(Attribute::BucketedKeys, true)),
            };
            combinations = combinations.zip(distinct).map(|(before, own)| before * own);
            self.set(Attribute::KeysDistinct, combinations.unwrap_or(0.0));
            let kind = key_kind(key);
            let attributes = &mut self.reader.node.attributes;
            attributes.add(Attribute::Keys, 1.0);
            match kind {
                KeyKind::Fixed => {}
                KeyKind::Numeric => attributes.add(Attribute::NumericKeys, 1.0),
                KeyKind::Text | KeyKind::Collated => attributes.add(Attribute::TextKeys, 1.0),
            }
            if kind == KeyKind::Collated {
                attributes.add(Attribute::CollatedKeys, 1.0);
            }
            if position == 0 {
                self.leading_key(key, kind);
            }
        }
    }

    fn leading_key(&mut self, key: Node<'a>, kind: KeyKind) {
        self.set(Attribute::LeadingKey, kind as usize as f64);
        self.set(Attribute::LeadingKeyDistinct, self.reader.node.get(Attribute::KeysDistinct));
        if let Some(statistics) = self.reader.scope.column(key).and_then(Column::statistics) {
            self.set(Attribute::LeadingKeyCorrelation, statistics.correlation);
        }
    }
}

/// The expression at a one-based position of the plan's target list.
fn output_column(plan: Ref<'_, pg_sys::Plan>, position: i16) -> Option<Node<'_>> {
    let entry = nth(follow!(plan, targetlist), (position as usize).checked_sub(1)?)?;
    Some(follow!(entry.cast::<pg_sys::TargetEntry>()?, expr)?.node())
}

/// Follows an entry of the plan's target list down to the node that computes it.
fn computed_by<'a>(plan: Ref<'a, pg_sys::Plan>, entry: Node<'a>) -> Node<'a> {
    let step = |&(plan, entry): &(Ref<'a, pg_sys::Plan>, Node<'a>)| {
        let var = entry.cast::<pg_sys::Var>()?;
        let input = match (var.varno, plan.cast::<pg_sys::Append>()) {
            (pg_sys::OUTER_VAR, Some(append)) => first_member(append)?,
            (pg_sys::OUTER_VAR, None) => follow!(plan, lefttree)?,
            (pg_sys::INNER_VAR, _) => follow!(plan, righttree)?,
            _ => return None,
        };
        Some((input, output_column(input, var.varattno)?))
    };
    std::iter::successors(Some((plan, entry)), step).last().map_or(entry, |(_, entry)| entry)
}

fn first_member(append: Ref<'_, pg_sys::Append>) -> Option<Ref<'_, pg_sys::Plan>> {
    // SAFETY: that list holds plans.
    list!(append, appendplans).next().map(|member| unsafe { member.assume() })
}
