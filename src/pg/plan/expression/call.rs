//! Calls of functions, whose work depends on the size of their arguments.

use pgrx::pg_sys::{self, NodeTag, Oid};
use resource_model::Digest;
use resource_model::plan::{Attribute, Slot, SlotStep, Step};

use super::Reader;
use crate::pg::ffi::node::{Node, Ref, flattened, follow, operands};
use crate::pg::ffi::{catalog, compat};
use crate::pg::plan::constant::text_constant;
use crate::pg::plan::function::{self, Call};
use crate::pg::plan::price::{self, Price, Size};

/// Guesses at a value that no statistics describe, and at a field of a row or a document.
const UNKNOWN_BYTES: f64 = 32.0;
const UNKNOWN_FIELDS: f64 = 6.0;
const FIELD_BYTES: f64 = 20.0;
const ARRAY_HEADER_BYTES: f64 = 20.0;

impl<'a> Reader<'_, 'a> {
    pub(super) fn call(
        &mut self,
        function: Oid,
        collation: Oid,
        arguments: impl Iterator<Item = Node<'a>> + Clone,
        slot: Slot,
        times: f64,
    ) {
        let Call { mut price, name, bytes_per_row, .. } = function::call_of(function);
        self.note_form(name);
        let is_bytewise = match price.step {
            Step::CollatedCompare => !compat::is_locale_collation(collation),
            // A pattern that is anchored at its start fails on the first byte or two.
            Step::Like => {
                let pattern = arguments.clone().nth(1).and_then(text_constant);
                pattern.is_some_and(|pattern| !pattern.starts_with(b"%"))
            }
            _ => false,
        };
        if is_bytewise {
            price = Price::one(Step::TextCompare);
        }
        self.charge(price, arguments.clone(), slot, times);
        if let Some((bytes_per_row, whole)) = bytes_per_row.zip(arguments.clone().next()) {
            self.take_apart(whole, bytes_per_row);
        }
        self.push(arguments, slot, times);
    }

    pub(super) fn cast_through_text(
        &mut self,
        cast: Ref<'a, pg_sys::CoerceViaIO>,
        slot: Slot,
        times: f64,
    ) {
        self.note_form(Digest(4));
        let Some(value) = follow!(cast, arg).map(Ref::node) else { return };
        let size = self.fetch(value, slot, times);
        let printing = price::of_output(catalog::expression_type(value));
        for price in [printing, price::of_input(cast.resulttype)] {
            self.count(slot, price.step, price.count(size) * times);
        }
        self.push([value], slot, times);
    }

    pub(super) fn charge(
        &mut self,
        price: Price,
        arguments: impl Iterator<Item = Node<'a>>,
        slot: Slot,
        times: f64,
    ) {
        use Step::*;
        let mut size = Size::default();
        // Equality looks at lengths first, and so seldom fetches a long value.
        if !matches!(
            price.step,
            Fixed | NumericCompare | NumericArithmetic | NumericDivide | TextCompare
        ) {
            for argument in arguments {
                let Size { bytes, fields } = self.fetch(argument, slot, times);
                size = Size { bytes: size.bytes.max(bytes), fields: size.fields + fields };
            }
        }
        self.count(slot, price.step, price.count(size) * times);
    }

    /// Counts the fetching of `value` from a TOAST table, and gives its size.
    pub fn fetch(&mut self, value: Node<'a>, slot: Slot, times: f64) -> Size {
        let value = self.scope.source_of(value);
        if value.cast::<pg_sys::Const>().is_some() {
            return Size { bytes: 0.0, fields: 1.0 };
        }
        let type_oid = catalog::expression_type(value);
        let is_record = type_oid == pg_sys::RECORDOID;
        if let Some(fields) = self.scope.row_fields(value).or(is_record.then_some(UNKNOWN_FIELDS)) {
            return Size { bytes: fields * FIELD_BYTES, fields };
        }
        let column = self.scope.column(value);
        let mut bytes = column.and_then(catalog::Column::width).unwrap_or(UNKNOWN_BYTES);
        if let Some((share, pages)) = column.and_then(|column| self.scope.toasted(column)) {
            self.node.steps.add(SlotStep(slot, Step::Detoast), times * share);
            self.node.steps.add(SlotStep(slot, Step::ToastPage), times * share * pages);
            bytes += share * pages * f64::from(pg_sys::BLCKSZ);
        }
        let fields = if type_oid == pg_sys::JSONBOID { bytes / FIELD_BYTES } else { 1.0 };
        Size { bytes, fields: fields.max(1.0) }
    }

    /// Notes how many rows there are likely to be in `whole`, by the column that it is made from.
    fn take_apart(&mut self, whole: Node<'a>, bytes_per_row: f64) {
        const MAX_DEPTH: usize = 5;
        let first_operands = std::iter::successors(Some(whole), |&value| {
            let makes_its_own = matches!(value.tag(), NodeTag::T_SubPlan | NodeTag::T_ArrayExpr);
            operands(value).into_iter().flat_map(flattened).next().filter(|_| !makes_its_own)
        });
        let mut sources = first_operands.take(MAX_DEPTH).map(|value| self.scope.source_of(value));
        let Some(column) = sources
            .find(|&value| self.scope.column(value).and_then(catalog::Column::width).is_some())
        else {
            return;
        };
        let layout = catalog::type_of(catalog::expression_type(column), |form| {
            (form.typlen < 0, form.typelem != pg_sys::InvalidOid)
        });
        // A key that something is looked up by says nothing of its size.
        let Some((true, is_array)) = layout else { return };
        let header = if is_array { ARRAY_HEADER_BYTES } else { 0.0 };
        let rows = (self.fetch(column, Slot::Input, 0.0).bytes - header) / bytes_per_row;
        self.node
            .attributes
            .set(Attribute::SetRows, self.node.get(Attribute::SetRows).max(rows).max(1.0));
    }
}
