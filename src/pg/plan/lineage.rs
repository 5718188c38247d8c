//! Follows a value down a plan, to the node that computes it or to the table column that it comes from.

use pgrx::pg_sys::{self, Oid};

use super::scope::Scope;
use crate::pg::ffi::catalog::Column;
use crate::pg::ffi::node::{Node, Ref, call_parts, follow, nodes, nth, without_relabel};

/// A value is followed through at most this many subqueries, CTEs and casts. Guessed.
const MAX_STEPS: usize = 8;

/// Returns the table column that an expression of `plan` comes from, with the function that is applied to it on
/// the way. Returns `None` if there are several of either.
pub fn source_column<'a>(
    mut plan: Ref<'a, pg_sys::Plan>,
    mut value: Node<'a>,
    scope: &Scope<'_, 'a>,
) -> Option<(Column, Option<Oid>)> {
    let mut function = None;
    for _ in 0..MAX_STEPS {
        let entry = without_relabel(value).filter(|&entry| !passes_append(plan, entry, scope))?;
        (plan, value) = computed_by(plan, entry, scope);
        if let Some(column) = scope.column(value) {
            return Some((column, function));
        } else if let Some(var) = value.cast::<pg_sys::Var>() {
            plan = match plan.cast::<pg_sys::CteScan>() {
                Some(scan) => scope.plan_at(scope.subplan_position(scan.ctePlanId)?)?,
                None => follow!(plan.cast::<pg_sys::SubqueryScan>()?, subplan)?,
            };
            value = output_column(plan, var.varattno)?;
        } else if let Some(cast) = value.cast::<pg_sys::CoerceViaIO>() {
            value = follow!(cast, arg)?.node();
        } else if let Some((called, arguments)) = call_parts(value) {
            let mut varying = nodes(arguments).filter(|own| own.cast::<pg_sys::Const>().is_none());
            value = varying
                .next()
                .filter(|_| varying.next().is_none() && function.replace(called).is_none())?;
        }
    }
    None
}

/// Returns the expression at a one-based position of the plan's target list.
pub fn output_column(plan: Ref<'_, pg_sys::Plan>, position: i16) -> Option<Node<'_>> {
    let entry = nth(follow!(plan, targetlist), (position as usize).checked_sub(1)?)?;
    Some(follow!(entry.cast::<pg_sys::TargetEntry>()?, expr)?.node())
}

/// Follows an entry of the plan's target list down to the node that computes it.
pub fn computed_by<'a>(
    plan: Ref<'a, pg_sys::Plan>,
    entry: Node<'a>,
    scope: &Scope<'_, 'a>,
) -> (Ref<'a, pg_sys::Plan>, Node<'a>) {
    path(plan, entry, scope).last().unwrap_or((plan, entry))
}

/// Returns whether [`computed_by`] gives only the first of several members of an Append.
pub fn passes_append<'a>(
    plan: Ref<'a, pg_sys::Plan>,
    entry: Node<'a>,
    scope: &Scope<'_, 'a>,
) -> bool {
    path(plan, entry, scope).any(|(plan, _)| plan.cast::<pg_sys::Append>().is_some())
}

/// Lists the nodes that an entry passes through unchanged, each with its own entry for it.
fn path<'a>(
    plan: Ref<'a, pg_sys::Plan>,
    entry: Node<'a>,
    scope: &Scope<'_, 'a>,
) -> impl Iterator<Item = (Ref<'a, pg_sys::Plan>, Node<'a>)> {
    let step = |&(plan, entry): &(Ref<'a, pg_sys::Plan>, Node<'a>)| {
        let var = entry.cast::<pg_sys::Var>()?;
        let input = match var.varno {
            pg_sys::OUTER_VAR if plan.type_ == pg_sys::NodeTag::T_Append => {
                scope.first_member(plan)?
            }
            pg_sys::OUTER_VAR => follow!(plan, lefttree)?,
            pg_sys::INNER_VAR => follow!(plan, righttree)?,
            _ => return None,
        };
        Some((input, output_column(input, var.varattno)?))
    };
    std::iter::successors(Some((plan, entry)), step)
}
