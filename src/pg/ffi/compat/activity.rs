//! Reads a table's counters in the cumulative statistics system.
//!
//! `pgstat_fetch_stat_tabentry` would add the table to the transaction's snapshot of the
//! statistics, which the application can see. So the shared entry is read directly. What the backend has not
//! reported yet is missed if the table's relcache entry has been rebuilt since.

use std::mem::offset_of;

use pgrx::pg_sys::{self, Oid, PgStat_StatTabEntry as Counters, ffi::pg_guard_ffi_boundary};

use crate::pg::ffi::node::{Ref, follow};

/// Derived from `PGSTAT_KIND_RELATION`.
const RELATION_KIND: u32 = 2;

#[cfg(not(feature = "pg18"))]
type ObjectId = u32;
#[cfg(feature = "pg18")]
type ObjectId = u64;

/// The first fields of `PgStat_EntryRef`.
#[repr(C)]
struct EntryRef {
    hash_entry: *const std::ffi::c_void,
    shared: *const SharedRelation,
}

/// `PgStatShared_Relation`.
#[repr(C)]
struct SharedRelation {
    magic: u32,
    lock: pg_sys::LWLock,
    counters: Counters,
}

unsafe extern "C-unwind" {
    fn pgstat_get_entry_ref(
        kind: u32,
        database: Oid,
        object: ObjectId,
        create: bool,
        created: *mut bool,
    ) -> *const EntryRef;
}

/// Returns two counters of what all backends have reported of a table, by their offsets in `PgStat_StatTabEntry`.
fn reported(table: Ref<pg_sys::RelationData>, offsets: [usize; 2]) -> [i64; 2] {
    let is_shared = follow!(table, rd_rel).is_some_and(|form| form.relisshared);
    let object = ObjectId::from(table.rd_id.to_u32());
    // SAFETY: the backend's reference keeps the entry allocated. Its counters are aligned words, so
    // they can be read without its lock. The closure holds nothing to drop.
    unsafe {
        let database = if is_shared { pg_sys::InvalidOid } else { pg_sys::MyDatabaseId };
        let entry = pg_guard_ffi_boundary(|| {
            pgstat_get_entry_ref(RELATION_KIND, database, object, false, std::ptr::null_mut())
        });
        entry.as_ref().map_or([0; 2], |entry| {
            let counters = &raw const (*entry.shared).counters;
            offsets.map(|offset| counters.byte_add(offset).cast::<i64>().read_volatile())
        })
    }
}

/// Lists this backend's changes to a table, for each level of its open transaction.
fn open_transactions(
    table: Ref<'_, pg_sys::RelationData>,
) -> impl Iterator<Item = Ref<'_, pg_sys::PgStat_TableXactStatus>> {
    let innermost = follow!(table, pgstat_info).and_then(|pending| follow!(pending, trans));
    std::iter::successors(innermost, |&level| follow!(level, upper))
}

/// Returns how many of a table's rows have ever been updated, and how many of those updates were HOT. Both include
/// what this backend has not reported yet.
pub fn updates(table: Ref<pg_sys::RelationData>) -> [i64; 2] {
    let [reported_all, reported_hot] = reported(
        table,
        [offset_of!(Counters, tuples_updated), offset_of!(Counters, tuples_hot_updated)],
    );
    let (all, hot) = follow!(table, pgstat_info).map_or((0, 0), |pending| {
        #[cfg(feature = "pg15")]
        return (pending.t_counts.t_tuples_updated, pending.t_counts.t_tuples_hot_updated);
        #[cfg(not(feature = "pg15"))]
        return (pending.counts.tuples_updated, pending.counts.tuples_hot_updated);
    });
    // A HOT update is counted at once, and any update only when its transaction ends.
    let open: i64 = open_transactions(table).map(|own| own.tuples_updated).sum();
    [reported_all + all + open, reported_hot + hot]
}

/// Returns a table's dead rows and the rows that have changed since ANALYZE. Both include what this
/// backend has not reported yet.
pub fn dead_and_changed_rows(table: Ref<pg_sys::RelationData>) -> [i64; 2] {
    #[cfg(feature = "pg15")]
    let offsets =
        [offset_of!(Counters, n_dead_tuples), offset_of!(Counters, changes_since_analyze)];
    #[cfg(not(feature = "pg15"))]
    let offsets = [offset_of!(Counters, dead_tuples), offset_of!(Counters, mod_since_analyze)];
    let [mut dead, mut changed] = reported(table, offsets);
    if let Some(pending) = follow!(table, pgstat_info) {
        #[cfg(feature = "pg15")]
        let ended = (pending.t_counts.t_delta_dead_tuples, pending.t_counts.t_changed_tuples);
        #[cfg(not(feature = "pg15"))]
        let ended = (pending.counts.delta_dead_tuples, pending.counts.changed_tuples);
        (dead, changed) = (dead + ended.0, changed + ended.1);
        for open in open_transactions(table) {
            dead += open.tuples_updated + open.tuples_deleted;
            changed += open.tuples_inserted + open.tuples_updated + open.tuples_deleted;
        }
    }
    [dead, changed]
}

/// Returns the index entries that this backend has read and not reported yet. It reports them only
/// between transactions.
pub fn entries_read(index: Ref<pg_sys::RelationData>) -> i64 {
    #[cfg(feature = "pg15")]
    return follow!(index, pgstat_info).map_or(0, |pending| pending.t_counts.t_tuples_returned);
    #[cfg(not(feature = "pg15"))]
    return follow!(index, pgstat_info).map_or(0, |pending| pending.counts.tuples_returned);
}
