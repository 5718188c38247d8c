//! Reports calls of functions, with what their work depends on: their arguments.

use pgrx::pg_sys::{self, NodeTag, Oid};
use resource_model::facts::{Branch, DataType, Operation, Value};
use resource_model::plan::{Attribute, Slot};

use super::{Location, Reader, form};
use crate::pg::ffi::node::{
    Node, Ref, call_parts, descendants, flattened, follow, list, nth, operands,
};
use crate::pg::ffi::{catalog, compat};
use crate::pg::plan::catalog_facts::data_type;
use crate::pg::plan::constant::{array_length, text_constant};
use crate::pg::plan::series;

/// The argument of a set-returning function is followed through at most this many nested calls, to
/// find the column that it is made from. Guessed.
const MAX_SET_SOURCE_DEPTH: usize = 5;

impl<'a> Reader<'_, '_, 'a> {
    /// Reports the formatting of a statement's result columns.
    pub fn result_columns(&mut self, columns: impl Iterator<Item = Node<'a>>) {
        let here = self.enter(Branch::EveryOutputRow, Slot::Output);
        for column in columns {
            let data_type = data_type(catalog::expression_type(column));
            let value = data_type.has_variable_length().then(|| self.value(column));
            self.report(Operation::Format { data_type, value }, here);
            self.node.attributes.add(Attribute::Columns, 1.0);
        }
    }

    pub(super) fn function_call(&mut self, call: Ref<'a, pg_sys::FuncExpr>, here: Location) {
        if !call.funcretset {
            return self.call(call.funcid, call.inputcollid, list!(call, args), here);
        }
        let here = self.enter(Branch::SetReturningCall { parent: here.branch }, here.slot);
        if let Some(steps) = series::steps_between_ends(call) {
            self.report(Operation::SeriesSpan { steps }, here);
        }
        self.call(call.funcid, call.inputcollid, list!(call, args), here);
        self.set_source(call.funcid, list!(call, args).next(), here);
    }

    /// Reports a JSON_TABLE as taking its document apart like an array, and the paths of its columns.
    pub fn read_json_table(&mut self, call: Ref<'a, pg_sys::TableFunc>) {
        if let Some((document, columns)) = compat::json_table_parts(call) {
            let here = self.enter(Branch::ScanArguments, Slot::Input);
            self.set_source(pg_sys::F_JSONB_ARRAY_ELEMENTS.into(), Some(document), here);
            self.read(columns, Branch::EveryInputRow);
        }
    }

    fn set_source(&mut self, function: Oid, argument: Option<Node<'a>>, here: Location) {
        if let Some(source) = argument.and_then(|first| self.source_column(first))
            && let Value::Scalar { column: Some(column), data_type } = self.value(source)
        {
            let function = self.scope.catalog.function(function);
            self.report(Operation::SetSource { function, column, data_type }, here);
        }
    }

    pub(super) fn call(
        &mut self,
        function: Oid,
        collation: Oid,
        arguments: impl Iterator<Item = Node<'a>> + Clone,
        here: Location,
    ) {
        let (function, name) = self.scope.catalog.named_function(function);
        self.digest_form(name);
        let catalog = &self.scope.catalog;
        let uses_locale = catalog.result_type(function) == DataType::Boolean
            && compat::is_locale_collation(collation);
        let pattern = || arguments.clone().nth(1).and_then(text_constant);
        let has_anchored_pattern = match catalog.compiled_name(function) {
            name if name.ends_with("like") => pattern().is_some_and(|own| !own.starts_with(b"%")),
            name if name.ends_with("regexeq") || name.ends_with("regexne") => {
                pattern().is_some_and(is_anchored_regex)
            }
            _ => false,
        };
        let values = arguments.clone().map(|argument| self.value(argument)).collect();
        self.report(
            Operation::Call { function, arguments: values, uses_locale, has_anchored_pattern },
            here,
        );
        self.push(arguments, here);
    }

    pub(super) fn stored_calls(&mut self, expressions: Vec<Node>, here: Location) {
        for (function, _) in expressions.into_iter().flat_map(descendants).filter_map(call_parts) {
            // The planner inlines the server's own functions in SQL, such as `text || integer`.
            let is_inlined =
                catalog::is_built_in(function) && self.scope.catalog.is_interpreted(function);
            if !is_inlined {
                self.bare_call(function, here);
            }
        }
    }

    /// Reports a call of whose arguments nothing is known.
    pub(super) fn bare_call(&mut self, function: Oid, here: Location) {
        let function = self.scope.catalog.function(function);
        let arguments = vec![Value::Scalar { column: None, data_type: DataType::OtherVariable }];
        self.report(
            Operation::Call {
                function,
                arguments,
                uses_locale: false,
                has_anchored_pattern: false,
            },
            here,
        );
    }

    pub(super) fn array_comparison(
        &mut self,
        test: Ref<'a, pg_sys::ScalarArrayOpExpr>,
        here: Location,
    ) {
        let (function, name) = self.scope.catalog.named_function(test.opfuncid);
        self.digest_form(name.number(u64::from(test.useOr)));
        let length = list!(test, args)
            .nth(1)
            .and_then(|array| array_length(array).or_else(|| self.scope.bound_array_length(array)));
        let is_hashed = test.hashfuncid != pg_sys::InvalidOid;
        self.report(Operation::ArrayComparison { function, length, is_hashed }, here);
        self.push(list!(test, args), here);
    }

    pub(super) fn cast_through_text(&mut self, cast: Ref<'a, pg_sys::CoerceViaIO>, here: Location) {
        self.digest_form(form::CAST_THROUGH_TEXT);
        let Some(argument) = follow!(cast, arg).map(Ref::node) else { return };
        let (from, to) =
            (data_type(catalog::expression_type(argument)), data_type(cast.resulttype));
        let value = self.value(argument);
        self.report(Operation::CastThroughText { value, from, to }, here);
        self.push([argument], here);
    }

    pub(super) fn value(&mut self, expression: Node<'a>) -> Value {
        let expression = self.scope.source_of(expression);
        // A document has the fields of what it is made from.
        let converted =
            call_parts(expression).filter(|(function, _)| function.to_u32() == pg_sys::F_TO_JSONB);
        let expression = converted
            .and_then(|(_, arguments)| nth(arguments, 0))
            .filter(|&own| self.scope.row_fields(own).is_some())
            .unwrap_or(expression);
        if expression.cast::<pg_sys::Const>().is_some() {
            return Value::Constant;
        }
        let (type_oid, fields) =
            (catalog::expression_type(expression), self.scope.row_fields(expression));
        if fields.is_some() || type_oid == pg_sys::RECORDOID {
            return Value::Row { fields };
        }
        let (column, data_type) = (self.scope.column(expression), data_type(type_oid));
        let column = column.map(|column| self.scope.catalog.value_column(column, data_type));
        Value::Scalar { column, data_type }
    }

    /// Follows the first operands of `expression` down to a column that has statistics.
    fn source_column(&mut self, expression: Node<'a>) -> Option<Node<'a>> {
        let first_operands = std::iter::successors(Some(expression), |&value| {
            // The size of these does not follow from that of their first operand.
            let makes_its_own = matches!(value.tag(), NodeTag::T_SubPlan | NodeTag::T_ArrayExpr);
            operands(value).into_iter().flat_map(flattened).next().filter(|_| !makes_its_own)
        });
        first_operands.take(MAX_SET_SOURCE_DEPTH).find_map(|value| {
            let source = self.scope.source_of(value);
            let column = self.scope.column(source)?;
            self.scope.catalog.has_statistics(column).then_some(source)
        })
    }
}

/// Returns whether a regular expression starts with `^`, and goes on with something other than any character.
/// That of a SIMILAR TO always starts with `^(?:`.
fn is_anchored_regex(pattern: &[u8]) -> bool {
    pattern
        .strip_prefix(b"^")
        .is_some_and(|rest| rest.iter().find(|byte| !b"(?:".contains(byte)) != Some(&b'.'))
}
