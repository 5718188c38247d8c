//! What the names in a plan refer to: its tables, columns and parameters.

use std::collections::HashMap;

use pgrx::pg_sys::{self, Oid};
use resource_model::Digest;
use resource_model::plan::KeyKind;

use super::constant::digest_datum;
use super::environment::Environment;
use super::toast::Toast;
use crate::SCHEMA;
use crate::pg::ffi::catalog::{self, Column};
use crate::pg::ffi::compat;
use crate::pg::ffi::node::{Node, Ref, follow, nth};

/// Digests of a relation's name, which unlike its OID survives a dump and restore.
#[derive(Clone, Copy, Default)]
pub struct Name {
    pub relation: Digest,
    pub schema: Digest,
}

pub struct Scope<'a> {
    statement: Ref<'a, pg_sys::PlannedStmt>,
    parameters: Option<Ref<'a, pg_sys::ParamListInfoData>>,
    pub environment: Environment,
    /// The expression that each executor parameter is set from.
    pub sources: HashMap<i32, Node<'a>>,
    /// Whether the plan uses a table of this extension.
    pub uses_own_table: bool,
    names: HashMap<Oid, Name>,
    toast: HashMap<Oid, Option<Toast>>,
}

impl<'a> Scope<'a> {
    pub fn new(
        statement: Ref<'a, pg_sys::PlannedStmt>,
        parameters: Option<Ref<'a, pg_sys::ParamListInfoData>>,
    ) -> Self {
        Self {
            statement,
            parameters,
            environment: Environment::current(),
            sources: HashMap::new(),
            uses_own_table: false,
            names: HashMap::new(),
            toast: HashMap::new(),
        }
    }

    /// The range table entry at a one-based index.
    pub fn entry(&self, index: u32) -> Option<Ref<'a, pg_sys::RangeTblEntry>> {
        nth(follow!(self.statement, rtable), (index as usize).checked_sub(1)?)?.cast()
    }

    pub fn table(&self, index: u32) -> Option<Oid> {
        self.entry(index)
            .filter(|entry| entry.rtekind == pg_sys::RTEKind::RTE_RELATION)
            .map(|entry| entry.relid)
    }

    pub fn name(&mut self, relation: Oid) -> Name {
        *self.names.entry(relation).or_insert_with(|| {
            let named = catalog::class(relation, |form| {
                (Digest::default().bytes(catalog::name_bytes(&form.relname)), form.relnamespace)
            });
            let qualified = named.and_then(|(name, namespace)| {
                catalog::namespace(namespace, |schema| {
                    self.uses_own_table |= schema == SCHEMA.to_bytes();
                    // Each connection has a temporary schema of its own number.
                    let schema = if schema.starts_with(b"pg_temp_") { b"pg_temp" } else { schema };
                    Name { relation: name, schema: Digest::default().bytes(schema) }
                })
            });
            qualified.unwrap_or_default()
        })
    }

    /// The table column that an expression merely passes on, if it does.
    pub fn column(&self, expression: Node<'a>) -> Option<Column> {
        self.origin(expression).map(|(_, column)| column)
    }

    /// The same, with the range table index of the table.
    pub fn origin(&self, expression: Node<'a>) -> Option<(u32, Column)> {
        let (index, number) = position_of(expression)?;
        Some((index, Column { relation: self.table(index)?, number }))
    }

    /// The number of fields, if the expression makes a row of its own or takes one whole.
    pub fn row_fields(&self, expression: Node<'a>) -> Option<f64> {
        let fields = match expression.cast::<pg_sys::RowExpr>() {
            Some(row) => follow!(row, args),
            None => {
                let (index, _) = position_of(expression).filter(|&(_, number)| number == 0)?;
                follow!(follow!(self.entry(index)?, eref)?, colnames)
            }
        };
        fields.map(|fields| f64::from(fields.length))
    }

    /// A digest of the name of the column that an expression passes on, or of nothing in particular.
    pub fn column_name(&mut self, expression: Node<'a>) -> Digest {
        let column = self.column(expression);
        column.map_or(Digest(1), |column| {
            self.name(column.relation).relation.number(column.number as u64)
        })
    }

    /// What an executor parameter is set from; any other expression stands for itself.
    pub fn source_of(&self, expression: Node<'a>) -> Node<'a> {
        let parameter = expression
            .cast::<pg_sys::Param>()
            .filter(|parameter| parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC);
        parameter
            .and_then(|parameter| self.sources.get(&parameter.paramid).copied())
            .unwrap_or(expression)
    }

    /// The share of a column's values that are stored out of line, and the pages that each fills.
    pub fn toasted(&mut self, column: Column) -> Option<(f64, f64)> {
        let toast = self.toast.entry(column.relation).or_insert_with(|| Toast::of(column.relation));
        toast.as_ref()?.holds(column)
    }

    /// A digest of the value bound to `$number`.
    pub fn parameter(&self, number: i32) -> Digest {
        let Some(list) = self.parameters.filter(|list| (1..=list.numParams).contains(&number))
        else {
            return Digest::default();
        };
        let mut workspace = pg_sys::ParamExternData::default();
        // SAFETY: `number` is in range. A speculative fetch raises no error and has no effect, and
        // what it returns is the workspace or part of the list.
        let bound = unsafe {
            match list.paramFetch {
                Some(fetch) => *pg_sys::ffi::pg_guard_ffi_boundary(|| {
                    fetch(list.as_ptr(), number, true, &raw mut workspace)
                }),
                None => *list.params.as_ptr().add(number as usize - 1),
            }
        };
        let layout = catalog::type_of(bound.ptype, |form| (i32::from(form.typlen), form.typbyval));
        match layout.filter(|_| !bound.isnull) {
            // SAFETY: the value is of that type.
            Some((length, by_value)) => unsafe { digest_datum(bound.value, length, by_value) },
            None => Digest::default(),
        }
    }
}

/// The range table index and the column number of a mere reference to a column.
fn position_of(mut expression: Node) -> Option<(u32, i16)> {
    while let Some(relabel) = expression.cast::<pg_sys::RelabelType>() {
        expression = follow!(relabel, arg)?.node();
    }
    let var = expression.cast::<pg_sys::Var>()?;
    // Above a scan `varno` names an input, and the syntactic fields keep the origin.
    Some(match u32::try_from(var.varno) {
        Ok(index) => (index, var.varattno),
        Err(_) => (var.varnosyn, var.varattnosyn),
    })
}

pub fn key_kind(key: Node) -> KeyKind {
    match catalog::expression_type(key) {
        pg_sys::NUMERICOID => KeyKind::Numeric,
        fixed if !catalog::has_variable_length(fixed) => KeyKind::Fixed,
        _ if compat::is_locale_collation(catalog::expression_collation(key)) => KeyKind::Collated,
        _ => KeyKind::Text,
    }
}
