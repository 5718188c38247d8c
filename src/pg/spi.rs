//! Runs our own SQL. Users' values only ever go in as parameters.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, Datum};

use super::Value;
use super::function::Rows;

/// Runs a statement that sees what the transaction may see, and may write.
pub fn run(sql: &'static CStr, parameters: &[Value]) -> Rows {
    execute(sql, parameters, false)
}

/// Runs statements that were put together from our own constants and numbers.
pub fn run_generated(sql: &str) {
    execute(&CString::new(sql).expect("our SQL holds no NUL"), &[], false);
}

/// Runs a query that sees everything committed so far, whatever the isolation level.
pub fn read_latest(sql: &'static CStr, parameters: &[Value]) -> Rows {
    // SAFETY: called inside a transaction, whose abort pops the snapshot after an error.
    unsafe {
        pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
        let rows = execute(sql, parameters, true);
        pg_sys::PopActiveSnapshot();
        rows
    }
}

/// Connects for this one statement, so that its memory is free again on return.
fn execute(sql: &CStr, parameters: &[Value], read_only: bool) -> Rows {
    // SAFETY: called inside a transaction, whose abort disconnects after an error. The three
    // arrays have one element for each parameter, and results are copied out before they are freed.
    unsafe {
        pg_sys::SPI_connect();
        let mut types: Vec<_> = parameters.iter().map(Value::natural_type).collect();
        let (mut values, nulls): (Vec<Datum>, Vec<c_char>) = (parameters.iter().zip(&types))
            .map(|(value, &type_oid)| match value.to_datum(type_oid) {
                Some(datum) => (datum, b' ' as c_char),
                None => (Datum::from(0), b'n' as c_char),
            })
            .unzip();
        let status = pg_sys::SPI_execute_with_args(
            sql.as_ptr(),
            types.len() as i32,
            types.as_mut_ptr(),
            values.as_mut_ptr(),
            nulls.as_ptr(),
            read_only,
            0,
        );
        assert!(status >= 0, "SPI refused {sql:?} with {status}");
        let rows = pg_sys::SPI_tuptable.as_ref().map_or_else(Rows::new, |table| {
            let cell = |tuple, number| {
                let mut is_null = false;
                let datum = pg_sys::SPI_getbinval(tuple, table.tupdesc, number, &raw mut is_null);
                Value::from_datum(datum, is_null, pg_sys::SPI_gettypeid(table.tupdesc, number))
            };
            let row = |at| {
                (1..=(*table.tupdesc).natts)
                    .map(|number| cell(*table.vals.add(at), number))
                    .collect()
            };
            (0..table.numvals as usize).map(row).collect()
        });
        pg_sys::SPI_finish();
        rows
    }
}
