//! Exports safe Rust functions, with typed arguments and results, as SQL functions.
//!
//! pgrx converts the values, but `#[pg_extern]` is not used. It trusts the SQL declaration to match
//! the Rust signature, and crashes the backend if a type or the number of columns differs. They do
//! differ between installing a new library and running ALTER EXTENSION UPDATE, so this file checks
//! every value against the catalog (test `a_library_that_meets_other_sql_objects_does_not_crash`).

use pgrx::datum::{DatumWithOid, Interval, JsonString};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NullableDatum, Oid, TypeFuncClass};
use pgrx::{FromDatum, IntoDatum};

use super::ffi::{Text, catalog};
use super::hooks;
use crate::error::{Failure, Result};

/// Exports each function under a C symbol, as `PG_FUNCTION_INFO_V1` does. The arguments are named
/// as in SQL, for error messages. Each has an [`Argument`] type, and the result is an [`Output`].
macro_rules! export {
    ($($symbol:ident => $module:ident::$function:ident($($argument:ident),*);)+) => {$(
        #[allow(unsafe_code, unused_imports, unused_variables, reason = "some take no arguments")]
        const _: () = {
            use pgrx::pg_sys::{Datum, FunctionCallInfo, Pg_finfo_record};
            use $crate::pg::function::{Argument, dispatch};

            #[unsafe(export_name = concat!("pg_finfo_", stringify!($symbol)))]
            extern "C" fn info() -> &'static Pg_finfo_record {
                &Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($symbol))]
            unsafe extern "C-unwind" fn entry(fcinfo: FunctionCallInfo) -> Datum {
                // SAFETY: only the function manager calls this symbol, and this frame holds
                // nothing to drop.
                unsafe {
                    dispatch(fcinfo, |arguments| {
                        $module::$function($(Argument::take(arguments, stringify!($argument))?),*)
                    })
                }
            }
        };
    )+};
}

/// Declares a result row. Its fields fill the SQL function's columns by position.
macro_rules! record {
    ($name:ident { $($field:ident: $type:ty),+ $(,)? }) => {
        pub struct $name { $($field: $type),+ }

        impl $crate::pg::function::Output for $name {
            fn into_rows(self) -> Vec<$crate::pg::function::Row> {
                vec![vec![$(self.$field.into()),+]]
            }
        }
    };
}

pub(crate) use {export, record};

/// The arguments of a call that have not been taken yet, each with its declared type.
pub struct Arguments(std::vec::IntoIter<(NullableDatum, Oid)>);

impl Arguments {
    /// Returns the next argument, or `None` if it is NULL or the declaration has no more.
    fn next<T: FromDatum + IntoDatum>(&mut self, name: &str) -> Result<Option<T>> {
        let Some((datum, type_oid)) = self.0.next() else { return Ok(None) };
        // SAFETY: the function manager passes a datum of the declared type.
        unsafe { T::try_from_datum(datum.value, datum.isnull, type_oid) }
            .map_err(|_| Failure::unexpected_argument_type(name))
    }
}

/// A type that an exported function can take. Only an `Option` accepts NULL or a missing argument.
pub trait Argument: Sized {
    fn take(arguments: &mut Arguments, name: &str) -> Result<Self>;
}

impl<T: FromDatum + IntoDatum> Argument for Option<T> {
    fn take(arguments: &mut Arguments, name: &str) -> Result<Self> {
        arguments.next(name)
    }
}

macro_rules! required_arguments {
    ($($type:ty),+) => {$(
        impl Argument for $type {
            fn take(arguments: &mut Arguments, name: &str) -> Result<Self> {
                arguments.next(name)?.ok_or_else(|| Failure::null_argument(name))
            }
        }
    )+};
}

required_arguments!(bool, i32, i64, f64, Interval, Oid, Text, Vec<u8>, Vec<Option<f64>>);

pub type Row = Vec<DatumWithOid<'static>>;

/// A type that an exported function can return: a scalar, a [`record!`], or a `Vec` of either.
pub trait Output {
    /// Converts the result to rows, in the current memory context. A scalar is a row of one column.
    fn into_rows(self) -> Vec<Row>;
}

impl<T: Output> Output for Vec<T> {
    fn into_rows(self) -> Vec<Row> {
        self.into_iter().flat_map(T::into_rows).collect()
    }
}

/// A pair of records is one row, with the columns of both.
impl<A: Output, B: Output> Output for (A, B) {
    fn into_rows(self) -> Vec<Row> {
        vec![self.0.into_rows().into_iter().chain(self.1.into_rows()).flatten().collect()]
    }
}

macro_rules! scalar_outputs {
    ($($type:ty),+) => {$(
        impl Output for $type {
            fn into_rows(self) -> Vec<Row> {
                vec![vec![self.into()]]
            }
        }
    )+};
}

scalar_outputs!((), i64, Text, Vec<u8>, Option<JsonString>);

/// Calls `function` with the call's arguments, and returns its result or raises its failure.
///
/// # Safety
/// `fcinfo` comes from the function manager. The caller's frame holds nothing to drop, because an
/// error leaves it by `longjmp`.
pub unsafe fn dispatch<T: Output>(
    fcinfo: FunctionCallInfo,
    function: fn(&mut Arguments) -> Result<T>,
) -> Datum {
    // SAFETY: the function manager has set `flinfo` and `nargs` arguments, and the guard is the
    // outermost Rust frame that holds anything.
    unsafe {
        pg_sys::panic::pgrx_extern_c_guard(|| {
            let values = (*fcinfo).args.as_slice((*fcinfo).nargs as usize).iter().copied();
            let typed = catalog::function((*(*fcinfo).flinfo).fn_oid, |_, types| {
                values.zip(types.iter().copied()).collect::<Vec<_>>()
            });
            let mut arguments = Arguments(typed.unwrap_or_default().into_iter());
            let output = hooks::in_own_function(|| function(&mut arguments))
                .unwrap_or_else(|failure| failure.raise());
            let datum = return_rows(fcinfo, &output.into_rows());
            (*fcinfo).isnull = datum.is_none();
            datum.unwrap_or(Datum::null())
        })
    }
}

/// Returns `rows` as the set, record or scalar that the catalog declares. `None` is NULL.
///
/// # Safety
/// `fcinfo` is the function manager's record of the call in progress.
unsafe fn return_rows(fcinfo: FunctionCallInfo, rows: &[Row]) -> Option<Datum> {
    // SAFETY: PostgreSQL supplies the descriptors, and `form_tuple` and `column` only use datums
    // of the declared types. `InitMaterializedSRF` checks `resultinfo` before it is read here.
    unsafe {
        let (mut type_oid, mut tupdesc) = (pg_sys::InvalidOid, std::ptr::null_mut());
        let class = pg_sys::get_call_result_type(fcinfo, &raw mut type_oid, &raw mut tupdesc);
        let is_record = class == TypeFuncClass::TYPEFUNC_COMPOSITE;
        if type_oid == pg_sys::TRIGGEROID {
            Some(Datum::null())
        } else if (*(*fcinfo).flinfo).fn_retset {
            let flags = if is_record { 0 } else { pg_sys::MAT_SRF_USE_EXPECTED_DESC };
            pg_sys::InitMaterializedSRF(fcinfo, flags);
            let set = &*(*fcinfo).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            for row in rows {
                pg_sys::tuplestore_puttuple(set.setResult, form_tuple(row, set.setDesc));
            }
            Some(Datum::null())
        } else if is_record {
            let tuple = form_tuple(rows.first()?, pg_sys::BlessTupleDesc(tupdesc));
            Some(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data))
        } else {
            column(rows.first()?, 0, type_oid)
        }
    }
}

/// # Safety
/// `tupdesc` points to a valid tuple descriptor.
unsafe fn form_tuple(row: &Row, tupdesc: pg_sys::TupleDesc) -> pg_sys::HeapTuple {
    // SAFETY: both arrays have an element for each attribute, which is NULL or of its type.
    unsafe {
        let (mut values, mut nulls): (Vec<_>, Vec<_>) = (0..(*tupdesc).natts)
            .map(|at| column(row, at as usize, pg_sys::SPI_gettypeid(tupdesc, at + 1)))
            .map(|datum| (datum.unwrap_or(Datum::null()), datum.is_none()))
            .unzip();
        pg_sys::heap_form_tuple(tupdesc, values.as_mut_ptr(), nulls.as_mut_ptr())
    }
}

/// Returns a column's datum, or `None` if it is NULL, missing or not of the declared type.
fn column(row: &Row, at: usize, declared_type: Oid) -> Option<Datum> {
    Some(row.get(at).filter(|value| value.oid() == declared_type)?.datum()?.sans_lifetime())
}
