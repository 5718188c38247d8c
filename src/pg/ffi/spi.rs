//! Runs the extension's own SQL through pgrx's SPI client. Values from users only ever go in as
//! parameters.
//!
//! Statements are prepared with `prepare_mut` and run with `select`, which is pgrx's only way to
//! pass `read_only = false` without assigning a transaction ID. Its other calls have these faults:
//! - `update`, `Spi::run` and `Spi::get_one` assign a transaction ID, which fails on a standby
//!   (test `reading_assigns_no_transaction_id`).
//! - `select` on a string is read-only until the transaction has an ID. It then keeps the caller's
//!   snapshot, and misses the samples that `flush` has just waited for (test
//!   `reading_sees_rows_committed_during_the_statement`).

use std::ffi::CStr;

use pgrx::datum::DatumWithOid;
use pgrx::spi::{PreparedStatement, SpiClient, SpiHeapTupleData};
use pgrx::{FromDatum, IntoDatum, PgOid, Spi};

use super::memory::in_scratch_memory;

/// A row of a query's result.
pub struct Row<'a>(SpiHeapTupleData<'a>);

impl Row<'_> {
    /// Returns a column's value, or `None` if the column is NULL, missing or of another type.
    /// `T` must own its data, because the row is freed when the query returns.
    pub fn get<T: FromDatum + IntoDatum>(&self, column: &str) -> Option<T> {
        self.0.get_by_name(column).ok().flatten()
    }
}

/// Runs one statement, and returns what `read` makes of each row. Rows for which it returns `None`
/// are left out.
pub fn query<T>(
    sql: &'static CStr,
    parameters: &[DatumWithOid],
    mut read: impl FnMut(&Row) -> Option<T>,
) -> Vec<T> {
    Spi::connect(|client| {
        let plan = prepare(client, sql, parameters);
        let rows = client.select(&plan, None, parameters).expect("SPI runs our SQL");
        // pgrx detoasts values into the parent of the current memory context, where they would
        // last until the transaction ends (test `loading_samples_leaves_no_memory_behind`). From
        // a scratch context, that parent is SPI's own context, which is freed on return.
        in_scratch_memory(|| rows.filter_map(|row| read(&Row(row))).collect())
    })
}

/// Runs one statement, and returns a column of its first row.
pub fn query_value<T: FromDatum + IntoDatum>(
    sql: &'static CStr,
    parameters: &[DatumWithOid],
    column: &str,
) -> Option<T> {
    query(sql, parameters, |row| Some(row.get(column))).into_iter().next().flatten()
}

/// Runs one statement, and ignores its result.
pub fn run(sql: &'static CStr, parameters: &[DatumWithOid]) {
    query(sql, parameters, |_| None::<()>);
}

/// Prepares one statement, and runs it for each row of parameters.
pub fn run_for_each<'a, const N: usize>(
    sql: &'static CStr,
    rows: impl Iterator<Item = [DatumWithOid<'a>; N]>,
) {
    Spi::connect(|client| {
        let mut plan = None;
        for row in rows {
            let plan = plan.get_or_insert_with(|| prepare(client, sql, &row));
            client.select(&*plan, None, &row).expect("SPI runs our SQL");
        }
    });
}

/// Runs statements that write, and that were put together from our own constants and numbers.
/// They are not prepared, so each may use what an earlier one creates.
pub fn run_generated(sql: &str) {
    Spi::run(sql).expect("SPI runs our SQL");
}

fn prepare<'a>(
    client: &SpiClient<'a>,
    sql: &CStr,
    parameters: &[DatumWithOid],
) -> PreparedStatement<'a> {
    let types: Vec<PgOid> = parameters.iter().map(|parameter| parameter.oid().into()).collect();
    client.prepare_mut(sql, &types).expect("SPI prepares our SQL")
}
