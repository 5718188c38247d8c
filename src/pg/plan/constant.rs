//! Reads the constants in a plan.

use pgrx::pg_sys;
use resource_model::Digest;
use resource_model::facts::{DataType, DateField};

use super::catalog_facts::data_type;
use crate::pg::ffi::catalog;
use crate::pg::ffi::node::{Node, Ref, follow, without_relabel};

pub fn integer_constant(expression: Option<Node>) -> Option<i64> {
    let constant = expression?.cast::<pg_sys::Const>().filter(|constant| !constant.constisnull)?;
    integer_datum(constant.constvalue, constant.consttype)
}

pub fn integer_datum(value: pg_sys::Datum, type_oid: pg_sys::Oid) -> Option<i64> {
    match type_oid {
        pg_sys::INT4OID => Some(i64::from(value.value() as i32)),
        pg_sys::INT8OID => Some(value.value() as i64),
        _ => None,
    }
}

pub fn digest_constant(constant: Ref<pg_sys::Const>) -> Digest {
    if constant.constisnull {
        return Digest::default();
    }
    // SAFETY: the value is not NULL, and `constlen` and `constbyval` describe it.
    unsafe { digest_datum(constant.constvalue, constant.constlen, constant.constbyval) }
}

/// # Safety
/// `value` is not NULL, and is of a type whose `typlen` is `length` and whose `typbyval` is
/// `by_value`.
pub unsafe fn digest_datum(value: pg_sys::Datum, length: i32, by_value: bool) -> Digest {
    let digest = Digest::default();
    let pointer = value.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: a value that is not passed by value points to a varlena, a C string or `length`
    // bytes, as `length` says. A varlena's contents are read only if it is stored inline.
    unsafe {
        match length {
            _ if by_value => digest.number(value.value() as u64),
            // A TOAST pointer is not worth following, so it gets a digest that matches no other.
            -1 if pgrx::varatt_is_1b_e(pointer) => digest.number(crate::pg::ffi::clock::wall_ns()),
            -1 => digest.bytes(pgrx::varlena_to_byte_slice(pointer)),
            -2 => digest.bytes(std::ffi::CStr::from_ptr(pointer.cast()).to_bytes()),
            _ => digest.bytes(std::slice::from_raw_parts(pointer.cast(), length as usize)),
        }
    }
}

/// Returns the number of elements in an array, if it is a constant or an `ARRAY[…]`.
pub fn array_length(array: Node) -> Option<u32> {
    let array = without_relabel(array)?;
    if let Some(constructor) = array.cast::<pg_sys::ArrayExpr>() {
        return follow!(constructor, elements).map(|elements| elements.length as u32);
    }
    let constant = array
        .cast::<pg_sys::Const>()
        .filter(|constant| !constant.constisnull && constant.constlen == -1)?;
    // SAFETY: the right operand of ANY or ALL is an array, and this one is not NULL.
    Some(unsafe { array_datum_length(constant.constvalue) })
}

/// # Safety
/// `value` is an array that is not NULL.
pub unsafe fn array_datum_length(value: pg_sys::Datum) -> u32 {
    // SAFETY: an array's dimensions follow its header, once it is detoasted.
    unsafe {
        let array = pg_sys::pg_detoast_datum(value.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let dimensions =
            std::slice::from_raw_parts(array.add(1).cast::<i32>(), (*array).ndim as usize);
        dimensions.iter().map(|&length| length as u32).reduce(|all, own| all * own).unwrap_or(0)
    }
}

/// Returns the size of a constant of variable length, once it is detoasted, and zero for any other.
pub fn constant_bytes(constant: Ref<pg_sys::Const>) -> usize {
    if constant.constisnull || constant.constlen != -1 {
        return 0;
    }
    // SAFETY: the value is a varlena, of which this reads only the header.
    unsafe { pg_sys::toast_raw_datum_size(constant.constvalue) }
}

/// Returns the elements of a constant array that are not NULL, with their type.
pub fn array_elements(array: Ref<pg_sys::Const>) -> Option<(pg_sys::Oid, Vec<pg_sys::Datum>)> {
    if array.constisnull || data_type(array.consttype) != DataType::Array {
        return None;
    }
    // SAFETY: the constant is an array that is not NULL.
    unsafe { array_datum_elements(array.constvalue) }
}

/// # Safety
/// `array` is an array that is not NULL.
pub unsafe fn array_datum_elements(
    array: pg_sys::Datum,
) -> Option<(pg_sys::Oid, Vec<pg_sys::Datum>)> {
    let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
    // SAFETY: the value is an array, which is flat once detoasted. Its elements are split by the
    // layout of their own type, into two arrays of `count` entries.
    unsafe {
        let flat = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let element = (*flat).elemtype;
        let (length, by_value, alignment) =
            catalog::type_of(element, |form| (form.typlen.into(), form.typbyval, form.typalign))?;
        pg_sys::deconstruct_array(
            flat,
            element,
            length,
            by_value,
            alignment,
            &raw mut values,
            &raw mut nulls,
            &raw mut count,
        );
        let present = (0..count as usize).filter(|&at| !*nulls.add(at));
        Some((element, present.map(|at| *values.add(at)).collect()))
    }
}

pub fn text_constant(expression: Node<'_>) -> Option<&[u8]> {
    let constant = expression.cast::<pg_sys::Const>();
    let text = constant.filter(|text| text.consttype == pg_sys::TEXTOID && !text.constisnull)?;
    // SAFETY: the constant holds text, which is flat once detoasted. A copy that this makes lasts
    // as long as the memory context, which outlives the reading of a plan.
    Some(unsafe {
        pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(text.constvalue.cast_mut_ptr()))
    })
}

/// Reads a constant such as the `'month'` of `date_trunc`.
pub fn date_field(expression: Node) -> Option<DateField> {
    let text = text_constant(expression)?;
    DateField::ALL.iter().copied().find(|field| text.eq_ignore_ascii_case(field.name().as_bytes()))
}

/// Returns the `n` of a plain `$n`.
pub fn external_parameter(expression: Node) -> Option<i32> {
    let parameter = expression.cast::<pg_sys::Param>()?;
    (parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN).then_some(parameter.paramid)
}
