//! Finds the extension's tables, scans them without SQL, and watches one of them for changes.

use std::cell::Cell;
use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::datum::UnboxDatum;
use pgrx::heap_tuple::PgHeapTuple;
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{AllocatedByPostgres, FromDatum, IntoDatum, PgTupleDesc};

use super::memory::in_scratch_memory;
use super::{catalog, clock, server};
use crate::SCHEMA;

/// How many invalidations of the watched table this backend has received.
static CHANGES: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// The watched table, until an invalidation for it arrives.
    static WATCHED: Cell<Option<Oid>> = const { Cell::new(None) };
}

/// One of the extension's tables in the current database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Table(Oid);

impl Table {
    /// Returns whether our schema has a table of that name. This costs two syscache look-ups, and
    /// does not check that the table belongs to the extension.
    pub fn name_exists(name: &CStr) -> bool {
        lookup(name).is_some()
    }

    /// Finds the table, provided that it belongs to the extension. Where the extension is not
    /// installed, any role may have created a schema and a table with our names.
    pub fn find(name: &CStr) -> Option<Self> {
        let table = lookup(name)?;
        // SAFETY: the names are C strings, and catalog look-ups only need a transaction.
        let (extension, owning_extension) = unsafe {
            (
                pg_sys::get_extension_oid(SCHEMA.as_ptr(), true),
                pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table),
            )
        };
        (extension != pg_sys::InvalidOid && owning_extension == extension).then_some(Self(table))
    }

    /// Runs `work` as the table's owner, with a search_path that no other role can write to.
    pub fn as_owner<T>(self, work: impl FnOnce() -> T) -> Option<T> {
        let owner = catalog::class(self.0, |form| form.relowner)?;
        Some(server::as_role(owner, &[(c"search_path", c"pg_catalog, pg_temp")], work))
    }

    /// Sends a relcache invalidation for the table. Other backends, on standbys too, receive it at
    /// commit. This backend receives it after the current command, and again on a rollback.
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
        // SAFETY: the callback cannot panic, and the library is never unloaded.
        REGISTER.call_once(|| unsafe {
            pg_sys::CacheRegisterRelcacheCallback(Some(invalidated), Datum::from(0))
        });
        WATCHED.set(Some(self.0));
    }

    /// Counts the invalidations of the watched table that this backend has received.
    pub fn changes_seen() -> u64 {
        CHANGES.load(Relaxed)
    }

    /// Passes `read` the first row in which the boolean `column` is true, as last committed. This
    /// runs no query and checks no permission, so it works at any point of any statement.
    ///
    /// Returns `Some(None)` if there is no such row. Returns `None` if the table is gone, or if it
    /// is locked and `wait` is false.
    pub fn first_row_where<T>(
        self,
        column: &str,
        wait: bool,
        read: impl FnOnce(&TableRow) -> T,
    ) -> Option<Option<T>> {
        // SAFETY: the table is open, and each row is only used before the scan moves on. Given no
        // snapshot, `systable_beginscan` takes a catalog snapshot.
        let scan = |table: catalog::Relation| unsafe {
            // A standby has no files for an unlogged table, which is empty after a promotion.
            let is_logged =
                (*table.rd_rel).relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT;
            if !is_logged && pg_sys::RecoveryInProgress() {
                return None;
            }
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
            .map(|tuple| {
                TableRow(PgHeapTuple::from_heap_tuple(
                    PgTupleDesc::from_pg_unchecked(table.rd_att),
                    tuple,
                ))
            })
            .find(|row| row.get(column) == Some(true))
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
        // SAFETY: a transaction is in progress, and its abort releases the lock after an error.
        unsafe {
            pg_sys::LockRelationOid(self.0, mode);
            let row = read();
            pg_sys::UnlockRelationOid(self.0, mode);
            row
        }
    }

    /// Returns whether a table is being watched, and has not been invalidated since.
    pub fn watched_is_unchanged() -> bool {
        // SAFETY: invalidations may be processed wherever a lock may be taken, as it may here.
        unsafe { pg_sys::AcceptInvalidationMessages() };
        WATCHED.get().is_some()
    }
}

/// The current row of a scan.
pub struct TableRow<'a>(PgHeapTuple<'a, AllocatedByPostgres>);

impl TableRow<'_> {
    /// Returns a column's value, or `None` if the column is NULL, missing or of another type.
    /// Reading a `&[u8]` saves a copy, which for a model takes as long as decoding it.
    pub fn get<'row, T>(&'row self, column: &str) -> Option<T>
    where
        T: FromDatum + IntoDatum + UnboxDatum<As<'row> = T> + 'row,
    {
        self.0.get_by_name(column).ok().flatten()
    }
}

fn lookup(name: &CStr) -> Option<Oid> {
    // SAFETY: the names are C strings, and catalog look-ups only need a transaction.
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
