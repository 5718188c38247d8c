//! Reports what a B-tree or a GiST index holds for the values that a scan searches it for.

use pgrx::pg_sys::{self, Datum};
use resource_model::facts::Detail;

use super::comparison::KnownValue;
use super::constant::{array_datum_elements, array_datum_length};
use super::inverted::evaluate_quietly;
use super::scope::Scope;
use crate::pg::ffi::btree::{self, Test};
use crate::pg::ffi::catalog::{self, Relation};
use crate::pg::ffi::node::{Node, Ref, binary_operator, follow, list, without_relabel};
use crate::pg::ffi::{gist, index, matches, memory, rights};

/// The values of a longer list than this are not read. Guessed.
const MAX_LISTED_VALUES: u32 = 64;
/// A larger value is not searched for, as each comparison may take as long as the value is. Guessed.
const MAX_VALUE_BYTES: usize = 8192;

/// Returns `None` unless the value of every condition is known. The result would tell of rows that the
/// current user may not see, unless that user may read them all. A look-up of a unique key is
/// repeated here only if it `matters`. The index has this many `blocks`.
pub fn sample<'a>(
    (index, blocks): (Relation, f64),
    table: Relation,
    conditions: &[Node<'a>],
    matters: bool,
    scope: &mut Scope<'_, 'a>,
) -> Option<Detail> {
    let form = follow!(index, rd_index)?;
    let is_look_up = form.indisunique && conditions.len() == form.indnkeyatts as usize;
    let is_whole_table = conditions.is_empty() && !index::is_partial(index);
    if (is_look_up && !matters) || is_whole_table || scope.search_budget.pages_left() == 0 {
        return None;
    }
    let may_count = || catalog::is_heap(table) && rights::may_count(table.rd_id);
    let found = memory::in_scratch_memory(|| match follow!(index, rd_rel)?.relam {
        pg_sys::BTREE_AM_OID => {
            let conditions: Vec<_> =
                conditions.iter().map(|&own| btree_condition(own, scope)).collect::<Option<_>>()?;
            let index = scope.search_budget.search(index, blocks)?;
            // SAFETY: these are the conditions of a scan of this B-tree, and its table is a heap.
            may_count().then(|| unsafe { btree::sample(index, table, &conditions) })?
        }
        pg_sys::GIST_AM_OID if !conditions.is_empty() && may_count() => {
            let conditions: Vec<_> =
                conditions.iter().map(|&own| gist_condition(own, scope)).collect::<Option<_>>()?;
            let index = scope.search_budget.search(index, blocks)?;
            // SAFETY: likewise for this GiST index.
            unsafe { gist::sample(index, table, &conditions) }
        }
        _ => None,
    })?;
    Some(Detail::RangeSample(Box::new(found)))
}

/// Reads an index condition, in which the planner has put the index's column first.
fn btree_condition<'a>(condition: Node<'a>, scope: &Scope<'_, 'a>) -> Option<btree::Condition> {
    let known = |operand| known_value(operand, scope);
    let (key, test) = if let Some(test) = condition.cast::<pg_sys::NullTest>() {
        let is_null = test.nulltesttype == pg_sys::NullTestType::IS_NULL;
        (follow!(test, arg)?.node(), if is_null { Test::IsNull } else { Test::IsNotNull })
    } else if let Some(test) = condition.cast::<pg_sys::ScalarArrayOpExpr>() {
        let array = known(list!(test, args).nth(1)?)?;
        // SAFETY: the right operand of ANY is an array, and a known value is not NULL.
        let (_, values) = unsafe {
            (array_datum_length(array) <= MAX_LISTED_VALUES).then(|| array_datum_elements(array))
        }??;
        (list!(test, args).next()?, Test::Compare { operator: test.opno, values })
    } else {
        let (test, [key, value]) = binary_operator(condition)?;
        (key, Test::Compare { operator: test.opno, values: vec![known(value)?] })
    };
    Some(btree::Condition { column: index_column(key)?, test })
}

fn gist_condition<'a>(condition: Node<'a>, scope: &Scope<'_, 'a>) -> Option<gist::Condition> {
    let (test, [key, value]) = binary_operator(condition)?;
    let mut value = without_relabel(value)?;
    // The planner folds every other immutable call on constants. This one comes from a support function, which
    // turns `ST_DWithin` into an overlap with `ST_Expand`.
    if let Some(call) = value.cast::<pg_sys::FuncExpr>()
        && list!(call, args).all(|own| own.cast::<pg_sys::Const>().is_some())
        // SAFETY: the function only reads the catalogs.
        && unsafe { pg_sys::func_volatile(call.funcid) } as u8 == pg_sys::PROVOLATILE_IMMUTABLE
    {
        // SAFETY: the call has no column or parameter, and the caller's memory context outlasts its use.
        value = matches::unless_error(|| unsafe { Ref::new(evaluate_quietly(call).cast()) })?;
    }
    let value = known_value(value, scope)?;
    Some(gist::Condition {
        column: index_column(key)?,
        operator: test.opno,
        collation: test.inputcollid,
        value,
    })
}

/// Returns an operand's value, detoasted so that each comparison need not do that again.
fn known_value<'a>(operand: Node<'a>, scope: &Scope<'_, 'a>) -> Option<Datum> {
    let operand = without_relabel(operand)?;
    let value = KnownValue::of(operand, true, scope)?.value;
    if catalog::type_of(catalog::expression_type(operand), |form| form.typlen)? != -1 {
        return Some(value);
    }
    // SAFETY: the value is a varlena, and is not NULL.
    unsafe {
        (pg_sys::toast_raw_datum_size(value) <= MAX_VALUE_BYTES)
            .then(|| pg_sys::pg_detoast_datum(value.cast_mut_ptr()).into())
    }
}

/// Returns the position in its index of the column that a condition is on, counting from zero.
fn index_column(key: Node) -> Option<usize> {
    usize::try_from(without_relabel(key)?.cast::<pg_sys::Var>()?.varattno - 1).ok()
}
