//! Runs our own SQL. Users' values only ever go in as parameters.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, Datum};

use super::Value;

/// The rows of a result; a scalar is one row of one value.
pub type Rows = Vec<Vec<Value>>;

/// Runs a statement that sees what the transaction may see, and may write.
pub fn run(sql: &'static CStr, parameters: &[Value]) -> Rows {
    execute(sql, parameters)
}

/// Runs statements that were put together from our own constants and numbers.
pub fn run_generated(sql: &str) {
    execute(&CString::new(sql).expect("our SQL holds no NUL"), &[]);
}

/// Plans a statement once, and runs it for each row of parameters. All rows have the same types.
pub fn run_for_each<const N: usize>(sql: &'static CStr, rows: &[[Value; N]]) {
    let Some(first) = rows.first() else { return };
    let mut types = first.each_ref().map(Value::natural_type);
    // SAFETY: as in `execute`; the plan lasts until the disconnection.
    unsafe {
        pg_sys::SPI_connect();
        let generic = pg_sys::CURSOR_OPT_GENERIC_PLAN as i32;
        let plan = pg_sys::SPI_prepare_cursor(sql.as_ptr(), N as i32, types.as_mut_ptr(), generic);
        for row in rows {
            let (mut values, nulls) = bind(row, &types);
            let status =
                pg_sys::SPI_execute_plan(plan, values.as_mut_ptr(), nulls.as_ptr(), false, 0);
            assert!(status >= 0, "SPI refused {sql:?} with {status}");
        }
        pg_sys::SPI_finish();
    }
}

fn bind(parameters: &[Value], types: &[pg_sys::Oid]) -> (Vec<Datum>, Vec<c_char>) {
    let bound = |(value, &type_oid): (&Value, _)| match value.to_datum(type_oid) {
        Some(datum) => (datum, b' ' as c_char),
        None => (Datum::from(0), b'n' as c_char),
    };
    parameters.iter().zip(types).map(bound).unzip()
}

/// Connects for this one statement, so that its memory is free again on return.
fn execute(sql: &CStr, parameters: &[Value]) -> Rows {
    // SAFETY: called inside a transaction, whose abort disconnects after an error. The three
    // arrays have one element for each parameter, and results are copied out before they are freed.
    unsafe {
        pg_sys::SPI_connect();
        let mut types: Vec<_> = parameters.iter().map(Value::natural_type).collect();
        let (mut values, nulls) = bind(parameters, &types);
        let status = pg_sys::SPI_execute_with_args(
            sql.as_ptr(),
            types.len() as i32,
            types.as_mut_ptr(),
            values.as_mut_ptr(),
            nulls.as_ptr(),
            false,
            0,
        );
        assert!(status >= 0, "SPI refused {sql:?} with {status}");
        let rows = pg_sys::SPI_tuptable.as_ref().map_or_else(Rows::new, |table| {
            let row = |at| {
                (1..=(*table.tupdesc).natts)
                    .map(|number| cell(*table.vals.add(at), table.tupdesc, number))
                    .collect()
            };
            (0..table.numvals as usize).map(row).collect()
        });
        pg_sys::SPI_finish();
        rows
    }
}

/// NULL if there is no column of that number.
///
/// # Safety
/// `row` has those columns.
pub(in crate::pg) unsafe fn cell(
    row: pg_sys::HeapTuple,
    columns: pg_sys::TupleDesc,
    number: i32,
) -> Value {
    let mut is_null = true;
    // SAFETY: the caller's promise; both functions check the number.
    unsafe {
        let datum = pg_sys::SPI_getbinval(row, columns, number, &raw mut is_null);
        Value::from_datum(datum, is_null, pg_sys::SPI_gettypeid(columns, number))
    }
}
