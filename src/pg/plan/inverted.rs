//! Reports what a GIN index holds for the values that a scan searches it for.

use pgrx::pg_sys::{self, Datum, Oid};
use resource_model::facts::Detail;

use crate::pg::ffi::gin::{self, Condition};
use crate::pg::ffi::node::{Node, Ref, list, without_relabel};
use crate::pg::ffi::page::SearchedIndex;
use crate::pg::ffi::{memory, rights};

/// The forms of these functions that take no configuration are only stable, so the plan keeps the call.
const QUERY_PARSERS: [u32; 4] = [
    pg_sys::F_TO_TSQUERY_TEXT,
    pg_sys::F_PLAINTO_TSQUERY_TEXT,
    pg_sys::F_PHRASETO_TSQUERY_TEXT,
    pg_sys::F_WEBSEARCH_TO_TSQUERY_TEXT,
];

/// Returns `None` unless the planner had the value of every condition. The result would tell of rows that
/// the current user may not see, unless that user may read them all.
pub fn search(index: SearchedIndex, table: Oid, conditions: &[Node]) -> Option<Detail> {
    if conditions.is_empty() || !rights::may_count(table) {
        return None;
    }
    memory::in_scratch_memory(|| {
        let condition = |own: &Node| {
            let test = own.cast::<pg_sys::OpExpr>()?;
            Some(Condition {
                operator: test.opno,
                value: planned_value(list!(test, args).nth(1)?)?,
            })
        };
        let conditions: Vec<Condition> = conditions.iter().map(condition).collect::<Option<_>>()?;
        // SAFETY: these are the scan's conditions, with the values that `gincostestimate` had.
        unsafe { gin::search(index, &conditions) }
            .map(|found| Detail::InvertedSearch(Box::new(found)))
    })
}

/// Returns the value of a constant, or of a text search query that is parsed from one.
fn planned_value(operand: Node) -> Option<Datum> {
    let mut operand = without_relabel(operand)?;
    if let Some(call) = operand.cast::<pg_sys::FuncExpr>() {
        let is_constant = list!(call, args).all(|own| own.cast::<pg_sys::Const>().is_some());
        if !is_constant || !QUERY_PARSERS.contains(&call.funcid.to_u32()) {
            return None;
        }
        // The configuration may have been dropped since the plan was made.
        // SAFETY: this only reads the catalogs, and raises no error for a missing one.
        if unsafe { pg_sys::getTSCurrentConfig(false) } == Oid::INVALID {
            return None;
        }
        // SAFETY: the call has no column or parameter, and the caller's memory context outlasts its use.
        operand = unsafe { Ref::new(evaluate_quietly(call).cast()) }?;
    }
    operand.cast::<pg_sys::Const>().filter(|own| !own.constisnull).map(|own| own.constvalue)
}

/// Returns the constant that the call gives, without its notices. The client has had those from the planner.
///
/// # Safety
/// The call has no column or parameter.
pub unsafe fn evaluate_quietly(call: Ref<pg_sys::FuncExpr>) -> *mut pg_sys::Expr {
    struct Restore(i32);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: it is a plain variable of this process.
            unsafe { pg_sys::client_min_messages = self.0 };
        }
    }
    // SAFETY: see above. The level is restored after an error too.
    unsafe {
        let _restore = Restore(pg_sys::client_min_messages);
        pg_sys::client_min_messages = pg_sys::PGERROR as i32;
        pg_sys::evaluate_expr(call.as_ptr().cast(), call.funcresulttype, -1, call.funccollid)
    }
}
