//! Samples and models in their tables.
//!
//! The right to call a function is the permission check; the tables are then used with their
//! owner's rights.

pub mod models;
pub mod samples;
mod thinning;

use std::ffi::CStr;

use crate::error::{Failure, Result};
use crate::pg::ffi::spi;
use crate::pg::ffi::table::Table;
use crate::pg::hooks;

/// Runs `work` with the rights of the extension's owner.
pub fn as_owner<T>(work: impl FnOnce() -> T) -> Result<T> {
    with_table(samples::TABLE, |_| work())
}

pub fn publishes_new_tables() -> Result<bool> {
    as_owner(|| !spi::run(c"SELECT FROM pg_publication WHERE puballtables", &[]).is_empty())
}

/// As `with_table`, unless a write would go to the application's logical subscribers.
fn writing<T>(name: &CStr, work: impl FnOnce() -> T) -> Result<T> {
    const PUBLISHED: &CStr = c"
        SELECT FROM pg_publication, pg_class
        WHERE puballtables AND relpersistence = 'p' AND relname = $1::name
          AND relnamespace = 'resource_estimator'::regnamespace";
    let table = name.to_string_lossy();
    let unpublished = |_| spi::run(PUBLISHED, &[table.as_ref().into()]).is_empty().then(work);
    with_table(name, unpublished)?.ok_or_else(|| Failure::published(&table))
}

fn with_table<T>(name: &CStr, work: impl FnOnce(Table) -> T) -> Result<T> {
    Table::find(name)
        .and_then(|table| table.as_owner(|| hooks::unlimited(|| work(table))))
        .ok_or_else(Failure::not_installed)
}
