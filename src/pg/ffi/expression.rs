//! The executor's inline functions for a filter and a projection, without pgrx's error guard. The
//! caller has put the rows that they read into the expression context.

use pgrx::pg_sys::{self, Datum, ExprContext, ExprState, TupleTableSlot};

/// Evaluates an expression, as `ExecEvalExprSwitchContext` does. NULL gives `None`.
///
/// # Safety
/// The expression belongs to the node that `context` belongs to, and no calling frame holds anything
/// to drop.
pub unsafe fn evaluate(expression: *mut ExprState, context: *mut ExprContext) -> Option<Datum> {
    // SAFETY: an expression that has been initialised has a function.
    unsafe {
        let mut is_null = false;
        let outer = pg_sys::MemoryContextSwitchTo((*context).ecxt_per_tuple_memory);
        let value =
            (*expression).evalfunc.unwrap_unchecked()(expression, context, &raw mut is_null);
        pg_sys::MemoryContextSwitchTo(outer);
        (!is_null).then_some(value)
    }
}

/// Applies a filter, which may be null, as `ExecQual` does.
///
/// # Safety
/// As for [`evaluate`].
pub unsafe fn passes(filter: *mut ExprState, context: *mut ExprContext) -> bool {
    // SAFETY: the filter is an expression of that node.
    filter.is_null() || unsafe { evaluate(filter, context) }.is_some_and(|own| own.value() != 0)
}

/// Returns the projected row, as `ExecProject` does.
///
/// # Safety
/// As for [`evaluate`], and `projection` is not null.
pub unsafe fn project(
    projection: *mut pg_sys::ProjectionInfo,
    context: *mut ExprContext,
) -> *mut TupleTableSlot {
    // SAFETY: a projection has a result slot, and fills every column of it.
    unsafe {
        let result = (*projection).pi_state.resultslot;
        (*(*result).tts_ops).clear.unwrap_unchecked()(result);
        evaluate(&raw mut (*projection).pi_state, context);
        (*result).tts_flags &= !(pg_sys::TTS_FLAG_EMPTY as u16);
        (*result).tts_nvalid = (*(*result).tts_tupleDescriptor).natts as i16;
        result
    }
}
