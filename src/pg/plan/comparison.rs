//! Reports where the values in a scan's conditions lie among the columns' statistics, and which of
//! those values the planner did not have.

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{FromDatum, IntoDatum};
use resource_model::Digest;
use resource_model::facts::{Comparison, DataType, Detail, ParameterValue, Relation};

use super::catalog_facts::data_type;
use super::constant::{digest_constant, external_parameter};
use super::harmless;
use super::scope::Scope;
use crate::pg::ffi::catalog::{self, Column};
use crate::pg::ffi::matches;
use crate::pg::ffi::node::{Node, Ref, binary_operator, descendants, list};
use crate::pg::ffi::statistics::Probe;

/// A condition is searched for a parameter through at most this many nodes. Guessed.
const MAX_SEARCHED_NODES: usize = 20;
/// The B-tree strategies from 1 to 5. Derived from stratnum.h.
const STRATEGIES: [Relation; 5] =
    [Relation::Less, Relation::AtMost, Relation::Equal, Relation::AtLeast, Relation::Greater];

/// A condition of the form `column OP value`.
struct Test<'a> {
    column: Node<'a>,
    operator: Oid,
    collation: Oid,
    value: Datum,
    digest: Digest,
    is_parameter: bool,
    /// The condition is on a rounded time or on the start of a text, so the value tells only where its matches lie.
    is_rough: bool,
}

/// The value of a constant, of a bound parameter, or of a time such as `now()`. It is not NULL.
pub struct KnownValue {
    pub value: Datum,
    digest: Digest,
    is_parameter: bool,
}

impl KnownValue {
    /// A time is known only if the caller `may_evaluate` it.
    pub fn of<'a>(operand: Node<'a>, may_evaluate: bool, scope: &Scope<'_, 'a>) -> Option<Self> {
        let (value, digest, is_parameter) = match operand.cast::<pg_sys::Const>() {
            Some(constant) => (
                (!constant.constisnull).then_some(constant.constvalue)?,
                digest_constant(constant),
                false,
            ),
            None if may_evaluate && harmless::is_fixed_time(operand) => {
                // SAFETY: a harmless function holds no resource.
                let value = unsafe { matches::value_of(operand) }?;
                (value, Digest::default().number(value.value() as u64), false)
            }
            None => {
                let number = external_parameter(operand)?;
                let bound = scope
                    .bound(number)
                    .filter(|own| own.ptype == catalog::expression_type(operand))?;
                (bound.value, scope.parameter(number), true)
            }
        };
        Some(Self { value, digest, is_parameter })
    }
}

/// Reports one condition, which is an index condition unless it has a position in the filter.
/// Reading a column's statistics takes about as long as a look-up by key does, so it is done for a
/// constant only if that `matters`.
pub fn describe<'a>(
    condition: Node<'a>,
    filter_position: Option<u32>,
    matters: bool,
    scope: &mut Scope<'_, 'a>,
) -> Vec<Detail> {
    let test = Test::of(condition, matters, scope);
    let has_parameter = test.as_ref().is_none_or(|test| test.is_parameter);
    let may_place = matters && filter_position.is_some() && !has_parameter;
    if let Some(rough) = test.as_ref().filter(|_| may_place).and_then(|own| own.rough(scope)) {
        return rough
            .rank(filter_position, scope)
            .map(|(_, own)| Detail::Position(own))
            .into_iter()
            .collect();
    }
    let ranked = test
        .filter(|test| matters || test.is_parameter)
        .and_then(|test| test.rank(filter_position, scope));
    match ranked {
        Some((column, comparison)) => {
            let is_key = comparison.relation == Relation::Equal && scope.has_join();
            let keys = if is_key { unique_keys(column, scope) } else { Vec::new() };
            let name = is_key
                .then(|| column_name(column))
                .flatten()
                .map(|name| Detail::ColumnName { column: comparison.column, name });
            keys.into_iter().chain(name).chain([Detail::Comparison(comparison)]).collect()
        }
        None if has_unbound_switch(condition, scope) => vec![Detail::UnboundSwitch],
        None if has_parameter => {
            parameter(condition, filter_position.is_none(), scope).into_iter().collect()
        }
        None => Vec::new(),
    }
}

impl<'a> Test<'a> {
    fn of(condition: Node<'a>, may_evaluate: bool, scope: &Scope<'_, 'a>) -> Option<Self> {
        let negated = condition
            .cast::<pg_sys::BoolExpr>()
            .filter(|own| own.boolop == pg_sys::BoolExprType::NOT_EXPR);
        let flag = negated.map_or(Some(condition), |not| list!(not, args).next())?;
        if flag.cast::<pg_sys::Var>().is_some() {
            let value = negated.is_none();
            let (operator, collation) = (pg_sys::BooleanEqualOperator.into(), pg_sys::InvalidOid);
            return Some(Self {
                column: flag,
                operator,
                collation,
                value: value.into(),
                digest: Digest(value.into()),
                is_parameter: false,
                is_rough: false,
            });
        }
        let (test, [left, right]) =
            binary_operator(condition).filter(|_| condition.tag() == pg_sys::NodeTag::T_OpExpr)?;
        let (column, other, operator) = match scope.column(unrounded(left)) {
            Some(_) => (left, right, test.opno),
            // SAFETY: the function only reads the catalogs.
            None => (right, left, unsafe { pg_sys::get_commutator(test.opno) }),
        };
        let KnownValue { value, digest, is_parameter } =
            KnownValue::of(other, may_evaluate, scope)?;
        Some(Self {
            column,
            operator,
            collation: test.inputcollid,
            value,
            digest,
            is_parameter,
            is_rough: false,
        })
    }

    /// Returns the comparison of the column itself that a condition on a rounded time or a LIKE comes near to.
    fn rough(&self, scope: &Scope<'_, 'a>) -> Option<Self> {
        if scope.column(self.column).is_none() {
            return Some(Self { column: unrounded(self.column), is_rough: true, ..*self });
        } else if self.operator.to_u32() != pg_sys::OID_TEXT_LIKE_OP {
            return None;
        }
        // SAFETY: the second operand of this operator is a text, and it is not NULL.
        let pattern = unsafe { <&[u8]>::from_datum(self.value, false) }?;
        let start =
            pattern.split(|byte| b"%_\\".contains(byte)).next().filter(|own| !own.is_empty())?;
        let operator = pg_sys::TextEqualOperator.into();
        // A text is stored as a bytea is.
        Some(Self { operator, value: start.into_datum()?, is_rough: true, ..*self })
    }

    /// Returns `None` unless the operator is one of the column type's default B-tree order, and the
    /// server's own code compares its values. No other code is given the values in the statistics.
    fn rank(
        &self,
        filter_position: Option<u32>,
        scope: &mut Scope<'_, 'a>,
    ) -> Option<(Column, Comparison)> {
        let (column, type_oid) =
            (scope.column(self.column)?, catalog::expression_type(self.column));
        let is_container = matches!(
            data_type(type_oid),
            DataType::Array | DataType::OtherVariable | DataType::Jsonb
        );
        if is_container || !scope.catalog.has_statistics(column) {
            return None;
        }
        let relation = relation(self.operator, type_oid)?;
        // SAFETY: these only read the catalogs.
        let (compare, needs_collation) = unsafe {
            let (mut left, mut right) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
            pg_sys::op_input_types(self.operator, &raw mut left, &raw mut right);
            let left = if self.is_rough { type_oid } else { left };
            (
                pg_sys::get_opfamily_proc(btree_family(type_oid), left, right, 1),
                pg_sys::type_is_collatable(type_oid),
            )
        };
        let id = scope.catalog.column(column);
        let is_look_up =
            relation == Relation::Equal && !self.is_rough && scope.catalog.is_unique(id);
        let lacks_collation = needs_collation && self.collation == pg_sys::InvalidOid;
        if compare == pg_sys::InvalidOid
            || !catalog::is_built_in(compare)
            || is_look_up
            || lacks_collation
        {
            return None;
        }
        // SAFETY: the support function takes the types that the column and the value have.
        let rank = unsafe {
            column.rank(&Probe { value: self.value, compare, collation: self.collation })
        }?;
        Some((
            column,
            Comparison {
                filter_position,
                column: id,
                relation,
                is_parameter: self.is_parameter,
                value: self.digest,
                rank,
            },
        ))
    }
}

/// Returns what an operator tests, if it belongs to the default B-tree order of the type.
pub fn relation(operator: Oid, type_oid: Oid) -> Option<Relation> {
    let family = btree_family(type_oid);
    let strategy = |operator| {
        // SAFETY: the function only reads the catalogs.
        let number = unsafe { pg_sys::get_op_opfamily_strategy(operator, family) };
        STRATEGIES.get((number as usize).checked_sub(1)?).copied()
    };
    // SAFETY: the function only reads the catalogs.
    let is_unequal = || strategy(unsafe { pg_sys::get_negator(operator) }) == Some(Relation::Equal);
    strategy(operator).or_else(|| is_unequal().then_some(Relation::Unequal))
}

fn btree_family(type_oid: Oid) -> Oid {
    let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY as i32;
    // SAFETY: the function only reads the catalogs, and a type's cache entry is never freed.
    unsafe { (*pg_sys::lookup_type_cache(type_oid, wanted)).btree_opf }
}

/// Returns the time that an expression cuts to a day or another unit, or else the expression.
fn unrounded(mut expression: Node) -> Node {
    use pg_sys::{
        F_DATE_TIMESTAMP, F_DATE_TIMESTAMPTZ, F_DATE_TRUNC_TEXT_TIMESTAMP,
        F_DATE_TRUNC_TEXT_TIMESTAMPTZ,
    };
    while let Some(call) = expression.cast::<pg_sys::FuncExpr>()
        && let F_DATE_TIMESTAMP
        | F_DATE_TIMESTAMPTZ
        | F_DATE_TRUNC_TEXT_TIMESTAMP
        | F_DATE_TRUNC_TEXT_TIMESTAMPTZ = call.funcid.to_u32()
        && let Some(time) = list!(call, args).last()
    {
        expression = time;
    }
    expression
}

fn column_name(column: Column) -> Option<Digest> {
    catalog::with_relation(column.relation, |table| {
        let attribute = catalog::attributes(table).get(usize::try_from(column.number - 1).ok()?)?;
        Some(Digest::default().bytes(catalog::name_bytes(&attribute.attname)))
    })?
}

/// Reports each unique index of several columns that `column` is in.
pub fn unique_keys(column: Column, scope: &mut Scope) -> Vec<Detail> {
    let indexes = catalog::with_relation(column.relation, catalog::indexes).unwrap_or_default();
    let keys = indexes
        .into_iter()
        .filter(|&index| catalog::is_unique_index(index))
        .map(catalog::index_columns);
    let detail = |key: Vec<i16>| {
        let others = key.into_iter().filter(|&number| number != column.number);
        let others =
            others.map(|number| scope.catalog.column(Column { number, ..column })).collect();
        Detail::PartOfKey { column: scope.catalog.column(column), others }
    };
    keys.filter(|key| key.len() > 1 && key.contains(&column.number)).map(detail).collect()
}

fn is_unbound<'a>(node: Node<'a>, scope: &Scope<'_, 'a>) -> bool {
    external_parameter(node).is_some_and(|number| scope.bound(number).is_none())
}

/// See [`Detail::UnboundSwitch`].
fn has_unbound_switch<'a>(condition: Node<'a>, scope: &Scope<'_, 'a>) -> bool {
    let is_switch = |operand: Node<'a>| {
        let nodes = || descendants(operand).take(MAX_SEARCHED_NODES);
        nodes().any(|node| is_unbound(node, scope))
            && nodes().all(|node| node.tag() != pg_sys::NodeTag::T_Var)
    };
    condition
        .cast::<pg_sys::BoolExpr>()
        .filter(|own| own.boolop == pg_sys::BoolExprType::OR_EXPR)
        .is_some_and(|or| list!(or, args).take(MAX_SEARCHED_NODES).any(is_switch))
}

/// Reports an operator that has a parameter which is set before the scan starts, and not by a loop.
fn parameter<'a>(
    condition: Node<'a>,
    is_index_condition: bool,
    scope: &mut Scope<'_, 'a>,
) -> Option<Detail> {
    let (function, value) = match condition.cast::<pg_sys::ScalarArrayOpExpr>() {
        Some(test) => {
            let array = list!(test, args).nth(1).filter(|_| test.useOr)?.cast::<pg_sys::Param>()?;
            let value = match scope.query_array_length(array.node()) {
                Some(rows) => ParameterValue::QueryArray(rows),
                None => ParameterValue::Array(scope.bound_array_length(array.node())),
            };
            (test.opfuncid, value)
        }
        None => {
            let test = condition.cast::<pg_sys::OpExpr>()?;
            let mut parameters = descendants(condition)
                .take(MAX_SEARCHED_NODES)
                .filter_map(Ref::cast::<pg_sys::Param>);
            let found = parameters
                .find(|own| scope.source_of(own.node()).as_ptr() == own.node().as_ptr())?;
            let is_unbound = is_unbound(found.node(), scope);
            if let Some(column) = list!(test, args).find_map(|side| scope.column(side)) {
                scope.catalog.column_with_skew(column);
            }
            (
                test.opfuncid,
                if is_unbound { ParameterValue::Unbound } else { ParameterValue::Computed },
            )
        }
    };
    Some(Detail::Parameter {
        is_index_condition,
        function: scope.catalog.function(function),
        value,
    })
}
