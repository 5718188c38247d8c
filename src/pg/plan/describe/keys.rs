//! Reports the keys that a node joins, sorts, hashes or groups by.

use pgrx::pg_sys;
use resource_model::facts::{Computation, Detail, KeyArgument};
use resource_model::plan::{Attribute, KeyKind, Operator, Slot};

use super::Describer;
use crate::pg::ffi::node::{Node, Ref, call_parts, follow, list, nth};
use crate::pg::plan::constant::{date_field, integer_constant};
use crate::pg::plan::lineage::{computed_by, output_column};
use crate::pg::plan::scope::key_kind;
use crate::pg::plan::{computed_key, matches};

impl<'a> Describer<'_, '_, 'a> {
    /// Reports keys that are columns of the node's input, given by their one-based positions.
    pub(super) fn key_columns(&mut self, positions: &[i16]) {
        let input = follow!(self.plan, lefttree).unwrap_or(self.plan);
        for key in positions.iter().filter_map(|&position| output_column(input, position)) {
            if self.is_costly() {
                let details = computed_key::describe(input, key, self.reader.scope);
                self.report(details);
            }
            self.key(key, computed_by(input, key, self.reader.scope).1);
            self.condition.form = self.condition.form.with(self.reader.scope.column_name(key));
        }
        self.reader.needs_column(Slot::Input, positions.iter().copied().max().unwrap_or(0));
    }

    /// Reports keys that the node evaluates itself.
    pub(super) fn key_expressions(&mut self, keys: impl Iterator<Item = Node<'a>>) {
        keys.for_each(|key| self.key(key, key));
    }

    /// `definition` is the expression that computes `key`, which may be in a node further down.
    fn key(&mut self, key: Node<'a>, definition: Node<'a>) {
        let kind = key_kind(key);
        let attributes = &mut self.reader.node.attributes;
        let is_leading = !attributes.has(Attribute::Keys);
        if is_leading {
            attributes.set(Attribute::LeadingKey, kind as usize as f64);
        }
        let counters: &[Attribute] = match kind {
            KeyKind::Fixed => &[Attribute::Keys],
            KeyKind::Numeric => &[Attribute::Keys, Attribute::NumericKeys],
            KeyKind::Text => &[Attribute::Keys, Attribute::TextKeys],
            KeyKind::Collated => &[Attribute::Keys, Attribute::TextKeys, Attribute::CollatedKeys],
        };
        counters.iter().for_each(|&counter| attributes.add(counter, 1.0));

        let scope = &mut *self.reader.scope;
        let operator = self.reader.node.operator;
        let holds_groups =
            operator == Operator::WindowAgg || is_leading && operator == Operator::IncrementalSort;
        let counts_keys =
            (operator.groups() || operator == Operator::Memoize) && scope.is_costly(self.plan);
        let origin = scope.origin(scope.source_of(key));
        if counts_keys && let Some(origin) = origin {
            self.reader.facts.details.extend(matches::of_key(origin, scope));
        }
        let column = origin.map(|(_, column)| {
            if holds_groups || counts_keys {
                scope.catalog.column_with_skew(column)
            } else {
                scope.catalog.column(column)
            }
        });
        let computation = self.computation(definition);
        self.report([Detail::Key { column, computation }]);
    }

    fn computation(&mut self, key: Node<'a>) -> Option<Computation> {
        if let Some(case) = key.cast::<pg_sys::CaseExpr>() {
            let whens = list!(case, args).filter_map(Ref::cast::<pg_sys::CaseWhen>);
            let results = whens.map(|when| follow!(when, result)).chain([follow!(case, defresult)]);
            let constants = results.map(|result| result?.node().cast::<pg_sys::Const>().map(|_| 1));
            return Some(Computation::ConstantCase { results: constants.sum::<Option<u32>>()? });
        }
        let (function, arguments) = call_parts(key)?;
        let catalog = &mut self.reader.scope.catalog;
        let function = catalog.function(function);
        // A sample holds no other constant of a key, since that could be a user's data.
        let argument = match catalog.compiled_name(function) {
            "date_trunc" | "date_part" | "extract" => {
                nth(arguments, 0).and_then(date_field).map(KeyArgument::Field)
            }
            "int4mod" | "int8mod" | "mod" => {
                integer_constant(nth(arguments, 1)).map(KeyArgument::Count)
            }
            "width_bucket" => integer_constant(nth(arguments, 3)).map(KeyArgument::Count),
            _ => None,
        };
        Some(Computation::Call { function, argument })
    }
}
