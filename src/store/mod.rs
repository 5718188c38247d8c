//! Reads and writes the extension's tables.
//!
//! The only permission check is the right to call a SQL function. The tables are then accessed
//! with their owner's rights.
//!
//! - `samples`: the table `query_samples`.
//! - `thinning`: deletes samples when there are more than `max_samples`.
//! - `models`: the table `models`, and each backend's cached copy of the active model.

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
    with_table(samples::TABLE, work)
}

/// Returns whether the database has a publication FOR ALL TABLES.
pub fn publishes_new_tables() -> Result<bool> {
    const PUBLICATIONS: &CStr = c"SELECT puballtables FROM pg_publication WHERE puballtables";
    as_owner(|| spi::query_value(PUBLICATIONS, &[], "puballtables") == Some(true))
}

/// Runs `work` as [`with_table`] does, but fails if a publication FOR ALL TABLES includes the
/// table. A write would then stop every subscriber that lacks the table.
fn with_writable_table<T>(name: &CStr, work: impl FnOnce() -> T) -> Result<T> {
    const PUBLISHED: &CStr = c"
        SELECT puballtables FROM pg_publication, pg_class
        WHERE puballtables AND relpersistence = 'p' AND relname = $1::name
          AND relnamespace = 'resource_estimator'::regnamespace";
    let table = name.to_string_lossy();
    with_table(name, || {
        if spi::query_value(PUBLISHED, &[table.as_ref().into()], "puballtables") == Some(true) {
            return Err(Failure::table_is_published(&table));
        }
        Ok(work())
    })?
}

/// Runs `work` as the owner of the extension's table `name`, exempt from admission limits.
fn with_table<T>(name: &CStr, work: impl FnOnce() -> T) -> Result<T> {
    Table::find(name)
        .and_then(|table| table.as_owner(|| hooks::unlimited(work)))
        .ok_or_else(Failure::not_installed)
}
