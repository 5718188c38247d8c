//! What column statistics say about a condition, beyond what the planner made of them.

use pgrx::pg_sys;
use resource_model::Values;
use resource_model::plan::Attribute;

use super::function;
use super::scope::Scope;
use crate::pg::ffi::catalog::Column;
use crate::pg::ffi::node::{Node, Ref, flattened, list, operands};

/// The planner takes an equality without statistics to match one row in this many.
const DEFAULT_DISTINCT: f64 = 200.0;
/// What people compare with a constant seldom has that many values.
const LIKELY_DISTINCT: f64 = 20.0;
/// Deeper expressions are not searched for their columns.
const MAX_VISITS: usize = 50;

/// Adds what statistics tell about one condition of a filter.
pub fn describe_filter<'a>(
    condition: Node<'a>,
    scope: &Scope<'a>,
    attributes: &mut Values<Attribute>,
) {
    attributes.add(Attribute::Conditions, 1.0);
    if is_covered(condition, scope) {
        return describe_order(condition, scope, attributes);
    }
    attributes.add(Attribute::GuessedConditions, 1.0);
    let Some([left, right]) = equality(condition) else { return };
    let subject = match (left.cast::<pg_sys::Const>(), right.cast::<pg_sys::Const>()) {
        (None, Some(_)) => left,
        (Some(_), None) => right,
        _ => return,
    };
    // A function of a column has no more values than the column.
    let distinct = match columns(subject, scope)[..] {
        [] => LIKELY_DISTINCT,
        [column] => column.distinct().unwrap_or(DEFAULT_DISTINCT),
        _ => DEFAULT_DISTINCT,
    };
    attributes.add(Attribute::GuessedEqualities, 1.0);
    attributes.set(
        Attribute::GuessFactor,
        attributes.get(Attribute::GuessFactor).max(1.0)
            * (DEFAULT_DISTINCT / distinct.max(2.0)).max(1.0),
    );
}

/// Notes how closely the columns of a condition follow the order of their table.
pub fn describe_order<'a>(
    condition: Node<'a>,
    scope: &Scope<'a>,
    attributes: &mut Values<Attribute>,
) {
    let correlations = columns(condition, scope)
        .into_iter()
        .filter_map(Column::statistics)
        .map(|column| column.correlation);
    attributes.set(
        Attribute::FilterCorrelation,
        correlations.fold(attributes.get(Attribute::FilterCorrelation), f64::max),
    );
}

/// For an equality of a unique column with one that has far fewer values: the range table index
/// of the unique one, and the share of its values that the other can refer to.
pub fn key_coverage<'a>(clause: Node<'a>, scope: &Scope<'a>) -> Option<(u32, f64)> {
    let side = |side: Node<'a>| {
        let (entry, column) = scope.origin(scope.source_of(side))?;
        Some((entry, column.distinct()?, column.statistics()?.is_unique()))
    };
    let [left, right] = equality(clause)?.map(side);
    let (left, right) = (left?, right?);
    let (key, reference) = if left.1 >= right.1 { (left, right) } else { (right, left) };
    (key.2 && 4.0 * reference.1 < key.1).then_some((key.0, reference.1 / key.1))
}

fn equality(condition: Node<'_>) -> Option<[Node<'_>; 2]> {
    let operator = condition
        .cast::<pg_sys::OpExpr>()
        .filter(|operator| function::call_of(operator.opfuncid).is_equality)?;
    let mut sides = list!(operator, args);
    Some([sides.next()?, sides.next()?])
}

/// Whether the condition only compares columns with constants.
fn is_covered<'a>(condition: Node<'a>, scope: &Scope<'a>) -> bool {
    let mut pending = vec![condition];
    while let Some(condition) = pending.pop() {
        if let Some(connective) = condition.cast::<pg_sys::BoolExpr>() {
            pending.extend(list!(connective, args));
            continue;
        }
        let sides = if condition.cast::<pg_sys::Var>().is_some() {
            vec![condition]
        } else {
            below(condition)
        };
        let columns = sides.iter().filter(|&&side| scope.column(side).is_some()).count();
        let constants = sides.iter().copied().filter_map(Ref::cast::<pg_sys::Const>).count();
        if columns != 1 || columns + constants != sides.len() {
            return false;
        }
    }
    true
}

/// The table columns in an expression, each once.
fn columns<'a>(expression: Node<'a>, scope: &Scope<'a>) -> Vec<Column> {
    let (mut found, mut pending) = (Vec::new(), vec![expression]);
    for _ in 0..MAX_VISITS {
        let Some(expression) = pending.pop() else { break };
        match scope.column(expression) {
            Some(column) if found.contains(&column) => {}
            Some(column) => found.push(column),
            None if expression.cast::<pg_sys::Const>().is_some() => {}
            None => pending.extend(below(expression)),
        }
    }
    found
}

fn below(expression: Node<'_>) -> Vec<Node<'_>> {
    match expression.cast::<pg_sys::OpExpr>() {
        Some(operator) => list!(operator, args).collect(),
        None => operands(expression).into_iter().flat_map(flattened).collect(),
    }
}
