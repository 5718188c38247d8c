//! Binds values to a statement's `$1`, `$2` and so on.

use std::ffi::c_char;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, ParamExternData};

use super::volatility::{input_is_volatile, is_volatile};
use crate::error::{Failure, Result};
use crate::pg::ffi::node::{Node, Ref};
use crate::pg::ffi::text::c_string;

/// A parameter list in the current memory context.
#[derive(Clone, Copy)]
pub struct Parameters {
    pub list: pg_sys::ParamListInfo,
    /// Whether every parameter has a value. The plan is generic in those that have none.
    pub all_bound: bool,
}

impl Parameters {
    /// Converts `texts` with each type's input function, as a Bind message does. `None` leaves the
    /// parameters without values, as does a type whose input would run a volatile function.
    pub fn from_texts(types: &[Oid], texts: Option<&[Option<String>]>) -> Result<Self> {
        let Some(texts) = texts else {
            return Ok(Self { list: null_mut(), all_bound: types.is_empty() });
        };
        if texts.len() != types.len() {
            return Err(Failure::wrong_parameter_count(types.len(), texts.len()));
        }
        let read = |(&type_oid, text): (&Oid, &Option<String>)| {
            if input_is_volatile(type_oid) {
                return unbound();
            }
            let (mut input, mut element) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
            // SAFETY: analysis has resolved the type, and `OidInputFunctionCall` accepts a null
            // pointer for NULL.
            let value = unsafe {
                pg_sys::getTypeInputInfo(type_oid, &raw mut input, &raw mut element);
                pg_sys::OidInputFunctionCall(
                    input,
                    text.as_deref().map_or(null_mut(), c_string),
                    element,
                    -1,
                )
            };
            bound(type_oid, value, text.is_none())
        };
        Ok(Self::of(&types.iter().zip(texts).map(read).collect::<Vec<_>>()))
    }

    /// Evaluates the arguments of EXECUTE. One that calls a volatile function gets no value.
    ///
    /// # Safety
    /// `text` is a C string, and `arguments` are raw expressions that were parsed from it.
    pub unsafe fn from_arguments(
        types: &[Oid],
        arguments: &[Node],
        text: *const c_char,
    ) -> Result<Self> {
        if !types.is_empty() && arguments.len() != types.len() {
            return Err(Failure::wrong_argument_count(types.len(), arguments.len()));
        }
        // SAFETY: each argument is a raw expression that was parsed from `text`.
        let values = arguments
            .iter()
            .zip(types)
            .map(|(&argument, &type_oid)| unsafe { evaluate(argument, type_oid, text) });
        Ok(Self::of(&values.collect::<Result<Vec<_>>>()?))
    }

    fn of(values: &[ParamExternData]) -> Self {
        // SAFETY: the new list has room for that many values.
        let list = unsafe {
            let list = pg_sys::makeParamList(values.len() as i32);
            (*list).params.as_mut_slice(values.len()).copy_from_slice(values);
            list
        };
        Self { list, all_bound: values.iter().all(|value| value.ptype != pg_sys::InvalidOid) }
    }
}

fn bound(ptype: Oid, value: pg_sys::Datum, isnull: bool) -> ParamExternData {
    ParamExternData { value, isnull, pflags: pg_sys::PARAM_FLAG_CONST as u16, ptype }
}

fn unbound() -> ParamExternData {
    ParamExternData { isnull: true, ..Default::default() }
}

/// Coerces one argument of EXECUTE to `type_oid`, and evaluates it unless it is volatile.
///
/// # Safety
/// `text` is a C string, and `argument` is a raw expression that was parsed from it.
unsafe fn evaluate(argument: Node, type_oid: Oid, text: *const c_char) -> Result<ParamExternData> {
    let (assignment, implicit) =
        (pg_sys::CoercionContext::COERCION_ASSIGNMENT, pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
    // SAFETY: `argument` is a raw expression, and goes through the steps of `EvaluateParams`.
    unsafe {
        let state = pg_sys::make_parsestate(null_mut());
        (*state).p_sourcetext = text;
        let given = pg_sys::transformExpr(
            state,
            argument.as_ptr(),
            pg_sys::ParseExprKind::EXPR_KIND_EXECUTE_PARAMETER,
        );
        // Coercing a literal calls the type's input function at once.
        if pg_sys::exprType(given) == pg_sys::UNKNOWNOID && input_is_volatile(type_oid) {
            return Ok(unbound());
        }
        let coerced = pg_sys::coerce_to_target_type(
            state,
            given,
            pg_sys::exprType(given),
            type_oid,
            -1,
            assignment,
            implicit,
            -1,
        );
        if coerced.is_null() {
            return Err(Failure::wrong_argument_type());
        }
        pg_sys::assign_expr_collations(state, coerced);
        let planned = pg_sys::expression_planner(coerced.cast());
        let constant = Ref::new(planned)
            .filter(|planned| !is_volatile(planned.node()))
            .map(|_| pg_sys::evaluate_expr(planned, type_oid, -1, pg_sys::exprCollation(coerced)));
        Ok(match constant.and_then(|constant| Ref::new(constant)?.cast::<pg_sys::Const>()) {
            Some(constant) => bound(type_oid, constant.constvalue, constant.constisnull),
            None => unbound(),
        })
    }
}
