//! Reports what a B-tree holds for the values that a scan searches it for.

use pgrx::pg_sys::{self, Oid};
use resource_model::facts::Detail;

use super::comparison::KnownValue;
use super::constant::{array_datum_elements, array_datum_length};
use super::scope::Scope;
use crate::pg::ffi::btree::{self, Condition, Test};
use crate::pg::ffi::catalog::{self, Relation};
use crate::pg::ffi::node::{Node, binary_operator, follow, list, without_relabel};
use crate::pg::ffi::{index, memory, rights};

/// The values of a longer list than this are not read. Guessed.
const MAX_LISTED_VALUES: u32 = 64;

/// Returns `None` unless the value of every condition is known. The result would tell of rows that the
/// current user may not see, unless that user may read them all. A look-up of a unique key is
/// repeated here only if it `matters`.
pub fn sample<'a>(
    index: Relation,
    table: Oid,
    conditions: &[Node<'a>],
    matters: bool,
    scope: &mut Scope<'_, 'a>,
) -> Option<Detail> {
    let form = follow!(index, rd_index)?;
    let is_look_up = form.indisunique && conditions.len() == form.indnkeyatts as usize;
    let is_whole_table = conditions.is_empty() && !index::is_partial(index);
    if (is_look_up && !matters) || is_whole_table || scope.index_page_budget == 0 {
        return None;
    }
    memory::in_scratch_memory(|| {
        let conditions: Vec<Condition> =
            conditions.iter().map(|&own| condition(own, scope)).collect::<Option<_>>()?;
        let sample = |open: Relation| {
            follow!(open, rd_rel).filter(|form| {
                form.relam == pg_sys::HEAP_TABLE_AM_OID && rights::may_read(table)
            })?;
            // SAFETY: these are the conditions of a scan of this B-tree, and its table is a heap.
            unsafe { btree::sample(index, open, &conditions, &mut scope.index_page_budget) }
        };
        catalog::with_relation(table, sample)?.map(|found| Detail::RangeSample(Box::new(found)))
    })
}

/// Reads an index condition, in which the planner has put the index's column first.
fn condition<'a>(condition: Node<'a>, scope: &Scope<'_, 'a>) -> Option<Condition> {
    let known = |operand| Some(KnownValue::of(without_relabel(operand)?, true, scope)?.value);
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
    let column = without_relabel(key)?.cast::<pg_sys::Var>()?.varattno;
    Some(Condition { column: usize::try_from(column - 1).ok()?, test })
}
