//! Exports safe Rust functions to SQL.
//!
//! Arguments and results are converted by the types in the catalog, so a library that meets the
//! SQL objects of another release gives NULL for what does not fit, and never a wrong pointer.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, TypeFuncClass};

use super::ffi::{Value, catalog};
use super::hooks;
use crate::error::Result;

pub use super::ffi::spi::Rows;

/// The arguments of a call.
pub struct Arguments(Vec<Value>);

impl std::ops::Index<usize> for Arguments {
    type Output = Value;

    fn index(&self, at: usize) -> &Value {
        self.0.get(at).unwrap_or(&Value::Null)
    }
}

/// Exports each `fn(&Arguments) -> Result<Rows>` under the symbol before it.
macro_rules! export {
    ($($symbol:ident => $function:path),+ $(,)?) => {$(
        #[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($symbol)))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($symbol))]
            unsafe extern "C-unwind" fn entry(call: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                // SAFETY: the function manager is the caller.
                unsafe { $crate::pg::function::dispatch(call, $function) }
            }
        };
    )+};
}

pub(crate) use export;

/// # Safety
/// `call` comes from the function manager, and the caller's frame holds nothing to drop.
pub unsafe fn dispatch(call: FunctionCallInfo, function: fn(&Arguments) -> Result<Rows>) -> Datum {
    // SAFETY: the caller's promise.
    unsafe {
        pg_sys::panic::pgrx_extern_c_guard(|| {
            let arguments = arguments(call);
            let rows = hooks::in_own_function(|| function(&arguments))
                .unwrap_or_else(|failure| failure.raise());
            result(call, &rows)
        })
    }
}

/// # Safety
/// As for [`dispatch`].
unsafe fn arguments(call: FunctionCallInfo) -> Arguments {
    // SAFETY: the call has `nargs` arguments, of the types that its function declares.
    unsafe {
        let types = catalog::function((*(*call).flinfo).fn_oid, |_, types| types.to_vec())
            .unwrap_or_default();
        let given = (*call).args.as_slice((*call).nargs as usize);
        Arguments(
            given
                .iter()
                .zip(types)
                .map(|(given, oid)| Value::from_datum(given.value, given.isnull, oid))
                .collect(),
        )
    }
}

/// # Safety
/// As for [`dispatch`].
unsafe fn result(call: FunctionCallInfo, rows: &Rows) -> Datum {
    // SAFETY: each datum is made for the type that the catalog gives its column.
    unsafe {
        let (mut type_oid, mut columns) = (pg_sys::InvalidOid, std::ptr::null_mut());
        let class = pg_sys::get_call_result_type(call, &raw mut type_oid, &raw mut columns);
        if type_oid == pg_sys::TRIGGEROID || type_oid == pg_sys::VOIDOID {
            return Datum::from(0);
        }
        if (*(*call).flinfo).fn_retset {
            let scalar = class == TypeFuncClass::TYPEFUNC_SCALAR;
            pg_sys::InitMaterializedSRF(
                call,
                if scalar { pg_sys::MAT_SRF_USE_EXPECTED_DESC } else { 0 },
            );
            let set = &*(*call).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            for row in rows {
                let (mut values, mut nulls) = datums(row, set.setDesc);
                pg_sys::tuplestore_putvalues(
                    set.setResult,
                    set.setDesc,
                    values.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
            }
            return Datum::from(0);
        }
        let datum = rows.first().and_then(|row| {
            if class != TypeFuncClass::TYPEFUNC_COMPOSITE {
                return row.first()?.to_datum(type_oid);
            }
            let (mut values, mut nulls) = datums(row, columns);
            let tuple = pg_sys::heap_form_tuple(
                pg_sys::BlessTupleDesc(columns),
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            Some(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data))
        });
        (*call).isnull = datum.is_none();
        datum.unwrap_or(Datum::from(0))
    }
}

/// # Safety
/// `columns` is a valid descriptor.
unsafe fn datums(row: &[Value], columns: pg_sys::TupleDesc) -> (Vec<Datum>, Vec<bool>) {
    // SAFETY: the caller's promise.
    let types =
        unsafe { (1..=(*columns).natts).map(move |number| pg_sys::SPI_gettypeid(columns, number)) };
    (types.enumerate())
        .map(|(at, type_oid)| row.get(at).and_then(|value| value.to_datum(type_oid)))
        .map(|datum| (datum.unwrap_or(Datum::from(0)), datum.is_none()))
        .unzip()
}
