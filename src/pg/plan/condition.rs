//! Reports the form of a condition, and which columns it is about.

use pgrx::pg_sys;
use resource_model::facts::{ColumnId, Detail, JoinSide, Relation};

use super::comparison::{relation, unique_keys};
use super::scope::Scope;
use super::{matches, series};
use crate::pg::ffi::catalog::{self, Column};
use crate::pg::ffi::node::{Node, Ref, binary_operator, descendants, flattened, list, operands};
use crate::pg::ffi::rights;

/// A condition is searched for its columns through at most this many nodes. Guessed.
const MAX_SEARCHED_NODES: usize = 50;

pub fn filter_condition<'a>(condition: Node<'a>, scope: &mut Scope<'_, 'a>) -> Detail {
    let is_constant = |side: Node| side.cast::<pg_sys::Const>().is_some();
    let comparison = binary_operator(condition)
        .filter(|&(_, [left, right])| is_constant(left) != is_constant(right));
    Detail::FilterCondition {
        columns: columns(condition, scope),
        has_statistics: compares_columns_with_constants(condition, scope),
        constant_comparison: comparison.map(|(test, _)| scope.catalog.function(test.opfuncid)),
    }
}

/// An index condition that uses a parameter of a nested loop is that join's clause. Any other
/// narrows the scan.
pub fn index_condition<'a>(condition: Node<'a>, scope: &mut Scope<'_, 'a>) -> Vec<Detail> {
    let mut details = if has_outer_value(condition, scope) {
        join_clause(condition, scope)
    } else {
        let array = condition.cast::<pg_sys::ScalarArrayOpExpr>().map(|test| test.opfuncid);
        let function = array.or(binary_operator(condition).map(|(test, _)| test.opfuncid));
        let function = function.map(|function| scope.catalog.function(function));
        vec![Detail::IndexCondition { columns: columns(condition, scope), function }]
    };
    if let Some((test, [_, value])) = binary_operator(condition)
        && uses_outer_value(value, scope)
    {
        details.push(Detail::OuterBound { function: scope.catalog.function(test.opfuncid) });
    }
    details
}

/// Reports an index's two conditions if they are bounds on one column of times, and are computed from the
/// same value of an outer row.
pub fn outer_range<'a>(conditions: &[Node<'a>], scope: &Scope<'_, 'a>) -> Option<Detail> {
    let &[first, second] = conditions else { return None };
    let bounds = [Bound::of(first, scope)?, Bound::of(second, scope)?];
    let [first, second] = &bounds;
    if first.column != second.column || first.is_upper == second.is_upper {
        return None;
    }
    let parameter =
        descendants(first.value).take(MAX_SEARCHED_NODES).find(|&own| is_outer(own, scope))?;
    let days = series::days_apart([first.value, second.value], parameter.cast()?)?;
    // A range of dates has a whole day at each end that it includes.
    let ends = bounds.iter().filter(|own| own.is_inclusive).count() as f64;
    let days = if first.is_on_date { (days + ends - 1.0).max(0.0) } else { days };
    let span = first
        .column
        .span_days()
        .filter(|&span| span > 0.0 && rights::may_read(first.column.relation))?;
    Some(Detail::OuterRange { share: (days / span).min(1.0) as f32 })
}

/// An index condition that is one end of a range.
struct Bound<'a> {
    column: Column,
    is_on_date: bool,
    is_upper: bool,
    is_inclusive: bool,
    value: Node<'a>,
}

impl<'a> Bound<'a> {
    fn of(condition: Node<'a>, scope: &Scope<'_, 'a>) -> Option<Self> {
        let (test, [key, value]) = binary_operator(condition)?;
        let key_type = catalog::expression_type(key);
        let relation = relation(test.opno, key_type)
            .filter(|own| !matches!(own, Relation::Equal | Relation::Unequal))?;
        Some(Self {
            column: scope.column(key)?,
            is_on_date: key_type == pg_sys::DATEOID,
            is_upper: matches!(relation, Relation::Less | Relation::AtMost),
            is_inclusive: matches!(relation, Relation::AtMost | Relation::AtLeast),
            value,
        })
    }
}

/// Returns whether an operand of the condition comes from the outer side of a loop.
pub fn has_outer_value<'a>(condition: Node<'a>, scope: &Scope<'_, 'a>) -> bool {
    direct_operands(condition).into_iter().any(|side| is_outer(side, scope))
}

/// Returns whether any part of the expression does.
pub fn uses_outer_value<'a>(expression: Node<'a>, scope: &Scope<'_, 'a>) -> bool {
    !scope.sources.is_empty()
        && descendants(expression).take(MAX_SEARCHED_NODES).any(|own| is_outer(own, scope))
}

fn is_outer<'a>(expression: Node<'a>, scope: &Scope<'_, 'a>) -> bool {
    scope.source_of(expression).as_ptr() != expression.as_ptr()
}

/// Reports a clause that compares the two sides of a join. For two table columns of which neither is unique
/// by itself, it also reports the unique keys that they are a part of.
pub fn join_clause<'a>(clause: Node<'a>, scope: &mut Scope<'_, 'a>) -> Vec<Detail> {
    let Some((test, sides)) = binary_operator(clause) else { return Vec::new() };
    let function = test.opfuncid;
    let has_column = |side: Node<'a>| {
        let mut parts = descendants(scope.source_of(side)).take(MAX_SEARCHED_NODES);
        parts.any(|part| part.cast::<pg_sys::Var>().is_some())
    };
    let (left, right) = match sides.map(|side| scope.origin(scope.source_of(side))) {
        [Some(left), Some(right)] => (left, right),
        _ if !sides.into_iter().all(has_column) => return Vec::new(),
        [left, right] => {
            let column = left.or(right).map(|(_, column)| scope.catalog.column(column));
            return vec![Detail::ComputedJoinClause {
                function: scope.catalog.function(function),
                column,
            }];
        }
    };
    let sides = [left, right].map(|(range_table_index, column)| JoinSide {
        column: scope.catalog.column(column),
        scan: scope.scan_position(range_table_index),
    });
    let mut details =
        vec![Detail::JoinClause { function: scope.catalog.function(function), sides }];
    details.extend(matches::carried(clause, [left, right], scope));
    match sides.map(|side| scope.catalog.is_unique(side.column)) {
        [false, false] => details
            .extend([left, right].into_iter().flat_map(|(_, column)| unique_keys(column, scope))),
        [true, false] => _ = scope.catalog.column_with_skew(right.1),
        [false, true] => _ = scope.catalog.column_with_skew(left.1),
        [true, true] => {}
    }
    details
}

/// Returns whether each test under the condition's AND, OR and NOT is on one column and constants, in a form
/// that the planner has a selectivity for. It takes a function without a support function to keep a third.
pub fn compares_columns_with_constants<'a>(condition: Node<'a>, scope: &Scope<'_, 'a>) -> bool {
    let mut pending = vec![condition];
    while let Some(condition) = pending.pop() {
        if let Some(connective) = condition.cast::<pg_sys::BoolExpr>() {
            pending.extend(list!(connective, args));
            continue;
        }
        if condition
            .cast::<pg_sys::FuncExpr>()
            .is_some_and(|call| !catalog::has_support(call.funcid))
        {
            return false;
        }
        let sides = if condition.cast::<pg_sys::Var>().is_some() {
            vec![condition]
        } else {
            direct_operands(condition)
        };
        let columns = sides.iter().filter(|&&side| scope.column(side).is_some()).count();
        let constants = sides.iter().copied().filter_map(Ref::cast::<pg_sys::Const>).count();
        if columns != 1 || columns + constants != sides.len() {
            return false;
        }
    }
    true
}

/// Lists the table columns in an expression, each once.
fn columns<'a>(expression: Node<'a>, scope: &mut Scope<'_, 'a>) -> Vec<ColumnId> {
    let (mut found, mut pending) = (Vec::new(), vec![expression]);
    for _ in 0..MAX_SEARCHED_NODES {
        let Some(expression) = pending.pop() else { break };
        match scope.column(expression).map(|column| scope.catalog.filtered_column(column)) {
            Some(column) if found.contains(&column) => {}
            Some(column) => found.push(column),
            None if expression.cast::<pg_sys::Const>().is_some() => {}
            None => pending.extend(direct_operands(expression)),
        }
    }
    found
}

fn direct_operands(expression: Node<'_>) -> Vec<Node<'_>> {
    // An operator is by far the commonest case, and needs no call into the server.
    match expression.cast::<pg_sys::OpExpr>() {
        Some(operator) => list!(operator, args).collect(),
        None => operands(expression).into_iter().flat_map(flattened).collect(),
    }
}
