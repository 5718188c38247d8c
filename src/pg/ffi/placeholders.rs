//! Keeps a connection option from erasing an administrator's setting when the library comes from
//! `session_preload_libraries`.
//!
//! Until the library is loaded its settings are placeholders, which anyone may set, and a
//! connection option outranks ALTER ROLE and the configuration file. Defining the setting then
//! refuses the client's value with a warning, but the value that it replaced is gone.

use std::ffi::CStr;

use pgrx::pg_sys::{self, GucSource, Oid, ffi::pg_guard_ffi_boundary};

use super::compat;
use crate::error::Failure;

/// Derived from pg_db_role_setting.h, which pgrx has no bindings for.
const DB_ROLE_SETTING_RELATION: u32 = 2964;

unsafe extern "C-unwind" {
    fn ApplySetting(
        snapshot: pg_sys::Snapshot,
        database: Oid,
        role: Oid,
        relation: pg_sys::Relation,
        source: GucSource::Type,
    );
}

/// Runs `define`, which defines the settings that start with `prefix`. If a connection option has
/// set one of them, it then applies the administrator's settings again. Those do not replace a
/// client's value that was allowed, because they rank lower.
///
/// If a refused value leaves its setting at the default, it may have replaced one that cannot be
/// read again, from the postmaster's command line. The connection is then refused, as under
/// `shared_preload_libraries`.
pub fn define_over_placeholders(prefix: &CStr, define: impl FnOnce()) {
    // SAFETY: the variables belong to this process, and the function only reads its transaction
    // state.
    let is_connecting = unsafe {
        pg_sys::IsUnderPostmaster
            && pg_sys::Mode == pg_sys::ProcessingMode::InitProcessing
            && pg_sys::IsTransactionState()
    };
    let set_by_client =
        if is_connecting { names_from(GucSource::PGC_S_CLIENT, prefix) } else { Vec::new() };
    define();
    if !set_by_client.is_empty() {
        // SAFETY: this is the transaction in which `InitPostgres` has just done the same, in
        // `process_settings`. The closure holds nothing to drop.
        unsafe {
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
            let (catalog, mode) = (DB_ROLE_SETTING_RELATION.into(), pg_sys::AccessShareLock as i32);
            let relation = pg_sys::table_open(catalog, mode);
            let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetCatalogSnapshot(catalog));
            let (database, role, any) =
                (pg_sys::MyDatabaseId, pg_sys::GetSessionUserId(), pg_sys::InvalidOid);
            for (database, role, source) in [
                (database, role, GucSource::PGC_S_DATABASE_USER),
                (any, role, GucSource::PGC_S_USER),
                (database, any, GucSource::PGC_S_DATABASE),
                (any, any, GucSource::PGC_S_GLOBAL),
            ] {
                pg_guard_ffi_boundary(|| ApplySetting(snapshot, database, role, relation, source));
            }
            pg_sys::UnregisterSnapshot(snapshot);
            pg_sys::table_close(relation, mode);
        }
        let unset = names_from(GucSource::PGC_S_DEFAULT, prefix);
        if let Some(name) = unset.iter().find(|name| set_by_client.contains(name)) {
            Failure::connection_option_refused(&String::from_utf8_lossy(name)).raise();
        }
    }
}

/// Lists the settings and placeholders that start with `prefix` and have their value from `source`.
fn names_from(source: GucSource::Type, prefix: &CStr) -> Vec<Vec<u8>> {
    let ours = compat::all_settings().filter(|(name, record)| {
        // SAFETY: no setting is defined while the records are read.
        name.starts_with(prefix.to_bytes()) && unsafe { (**record).source } == source
    });
    ours.map(|(name, _)| name).collect()
}
