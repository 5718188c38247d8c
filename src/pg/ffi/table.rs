//! Finds the extension's tables, and uses them with their owner's rights.

use std::cell::Cell;
use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, Datum, Oid};

use super::memory::in_scratch_memory;
use super::{Value, catalog, clock, spi};
use crate::SCHEMA;

/// One of the extension's tables in the current database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Table(Oid);

impl Table {
    /// Whether there is a table of that name in our schema. This costs two cache look-ups, and
    /// does not check whose it is.
    pub fn seems_present(name: &CStr) -> bool {
        lookup(name).is_some()
    }

    /// Finds the table, provided that it belongs to the extension: anyone may have made a schema
    /// and a table of our names.
    pub fn find(name: &CStr) -> Option<Self> {
        let table = lookup(name)?;
        // SAFETY: catalog look-ups, inside a transaction.
        let (extension, holder) = unsafe {
            (
                pg_sys::get_extension_oid(SCHEMA.as_ptr(), true),
                pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table),
            )
        };
        (extension != pg_sys::InvalidOid && holder == extension).then_some(Self(table))
    }

    /// Runs `work` as the table's owner, where no name can resolve to another role's object.
    pub fn as_owner<T>(self, work: impl FnOnce() -> T) -> Option<T> {
        let owner = catalog::class(self.0, |form| form.relowner)?;
        Some(as_role(owner, &[(c"search_path", c"pg_catalog, pg_temp")], work))
    }

    /// Tells every backend, on standbys too, that the table has changed, once this transaction
    /// commits. This backend hears it after the current command, and again on a rollback.
    pub fn announce_change(self) {
        // SAFETY: the table exists, and this is inside a transaction.
        unsafe { pg_sys::CacheInvalidateRelcacheByRelid(self.0) };
    }

    /// Starts to watch this table, in place of any other.
    pub fn watch(self) {
        unsafe extern "C-unwind" fn invalidated(_: Datum, table: Oid) {
            if table == pg_sys::InvalidOid || WATCHED.get() == Some(table) {
                WATCHED.set(None);
                CHANGES.store(CHANGES.load(Relaxed) + 1, Relaxed);
            }
        }
        static REGISTER: std::sync::Once = std::sync::Once::new();
        // SAFETY: the callback touches one cell, and the library is never unloaded.
        REGISTER.call_once(|| unsafe {
            pg_sys::CacheRegisterRelcacheCallback(Some(invalidated), Datum::from(0))
        });
        WATCHED.set(Some(self.0));
    }

    /// Rises with each change to the watched table that this backend has heard of so far.
    pub fn changes_seen() -> u64 {
        CHANGES.load(Relaxed)
    }

    /// Shows `read` the first row in which `flag` is true, as last committed. This runs no query
    /// and checks no permission, so it works at any point of any statement.
    ///
    /// `None` if the table is gone, or if it is locked and `wait` is false.
    pub fn flagged_row<T>(
        self,
        flag: &CStr,
        wait: bool,
        read: impl FnOnce(&TableRow) -> T,
    ) -> Option<Option<T>> {
        // SAFETY: the table is open. Without a snapshot of ours, the scan takes a fresh one.
        let scan = |table: catalog::Relation| unsafe {
            let scan = pg_sys::systable_beginscan(
                table.as_ptr(),
                pg_sys::InvalidOid,
                false,
                null_mut(),
                0,
                null_mut(),
            );
            let found = std::iter::from_fn(|| {
                Some(pg_sys::systable_getnext(scan)).filter(|row| !row.is_null())
            })
            .map(|tuple| TableRow { tuple, columns: table.rd_att })
            .find(|row| row.value(flag).as_bool() == Some(true))
            .map(|row| read(&row));
            pg_sys::systable_endscan(scan);
            found
        };
        let read =
            || in_scratch_memory(|| clock::uncounted(|| catalog::with_relation(self.0, scan)));
        if !wait {
            return read();
        }
        let mode = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
        // SAFETY: inside a transaction, whose abort releases the lock after an error.
        unsafe {
            pg_sys::LockRelationOid(self.0, mode);
            let row = read();
            pg_sys::UnlockRelationOid(self.0, mode);
            row
        }
    }

    /// Whether a table is being watched, and no change to it has been announced since.
    pub fn watched_is_unchanged() -> bool {
        // SAFETY: inside a transaction. The server does the same whenever it takes a lock.
        unsafe { pg_sys::AcceptInvalidationMessages() };
        WATCHED.get().is_some()
    }
}

/// A row that is lent for the length of one call. A column that it lacks is NULL.
pub struct TableRow {
    tuple: pg_sys::HeapTuple,
    columns: pg_sys::TupleDesc,
}

impl TableRow {
    pub fn value(&self, name: &CStr) -> Value {
        // SAFETY: the row has those columns.
        unsafe {
            spi::cell(self.tuple, self.columns, pg_sys::SPI_fnumber(self.columns, name.as_ptr()))
        }
    }

    /// Without the copy that a [`Value`] is, which for a model takes as long as decoding it.
    pub fn bytes(&self, name: &CStr) -> Option<&[u8]> {
        let mut is_null = true;
        // SAFETY: as above, and the type is checked. The memory context outlasts the loan.
        unsafe {
            let number = pg_sys::SPI_fnumber(self.columns, name.as_ptr());
            let datum = pg_sys::SPI_getbinval(self.tuple, self.columns, number, &raw mut is_null);
            let is_bytea = pg_sys::SPI_gettypeid(self.columns, number) == pg_sys::BYTEAOID;
            pgrx::FromDatum::from_datum(datum, is_null || !is_bytea)
        }
    }
}

/// Runs `work` as `role`, as a restricted operation whose changes to settings end with it.
pub(in crate::pg) fn as_role<T>(
    role: Oid,
    settings: &[(&CStr, &CStr)],
    work: impl FnOnce() -> T,
) -> T {
    let (mut user, mut context) = (pg_sys::InvalidOid, 0);
    let restricted =
        (pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION) as i32;
    // SAFETY: the server's own pattern. After an error, the abort restores user and settings.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&raw mut user, &raw mut context);
        pg_sys::SetUserIdAndSecContext(role, context | restricted);
        let result = super::server::with_settings(settings, work);
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}

static CHANGES: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static WATCHED: Cell<Option<Oid>> = const { Cell::new(None) };
}

fn lookup(name: &CStr) -> Option<Oid> {
    // SAFETY: catalog look-ups, inside a transaction.
    let table = unsafe {
        let schema = pg_sys::get_namespace_oid(SCHEMA.as_ptr(), true);
        if schema == pg_sys::InvalidOid {
            schema
        } else {
            pg_sys::get_relname_relid(name.as_ptr(), schema)
        }
    };
    (table != pg_sys::InvalidOid).then_some(table)
}
