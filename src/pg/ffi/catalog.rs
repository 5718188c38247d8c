//! Look-ups in the system catalogs. A missing object gives `None`, never an error.
//!
//! All of them need a transaction in progress, which every caller is inside.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier as Cache};
use resource_model::Digest;

use super::compat;
use super::node::{Ref, array, follow, oids};

/// Reads the fixed part of the catalog row that has `keys`.
///
/// # Safety
/// The rows of `cache` are `Form`s, found by that many keys.
pub(super) unsafe fn with_row<Form, T>(
    cache: Cache::Type,
    keys: &[Datum],
    read: impl FnOnce(&Form, pg_sys::HeapTuple) -> T,
) -> Option<T> {
    let key = |at: usize| keys.get(at).copied().unwrap_or(Datum::from(0));
    // SAFETY: the row is a `Form`, and is pinned until it is released. If `read` raises an error,
    // the resource owner releases it.
    unsafe {
        let tuple = pg_sys::SearchSysCache(cache as i32, key(0), key(1), key(2), key(3));
        if tuple.is_null() {
            return None;
        }
        let result = read(&*pg_sys::GETSTRUCT(tuple).cast(), tuple);
        pg_sys::ReleaseSysCache(tuple);
        Some(result)
    }
}

pub fn name_bytes(name: &pg_sys::NameData) -> &[u8] {
    // SAFETY: a name is a C string within its fixed size.
    unsafe { CStr::from_ptr(name.data.as_ptr().cast::<c_char>()) }.to_bytes()
}

pub fn class<T>(relation: Oid, read: impl FnOnce(&pg_sys::FormData_pg_class) -> T) -> Option<T> {
    // SAFETY: RELOID holds pg_class by OID.
    unsafe { with_row(Cache::RELOID, &[relation.into()], |form, _| read(form)) }
}

pub fn namespace<T>(namespace: Oid, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
    // SAFETY: NAMESPACEOID holds pg_namespace by OID.
    unsafe {
        with_row(
            Cache::NAMESPACEOID,
            &[namespace.into()],
            |form: &pg_sys::FormData_pg_namespace, _| read(name_bytes(&form.nspname)),
        )
    }
}

pub fn role_name<T>(role: Oid, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
    // SAFETY: AUTHOID holds pg_authid by OID.
    unsafe {
        with_row(Cache::AUTHOID, &[role.into()], |form: &pg_sys::FormData_pg_authid, _| {
            read(name_bytes(&form.rolname))
        })
    }
}

/// Gives `read` the function's row and its argument types.
pub fn function<T>(
    function: Oid,
    read: impl FnOnce(&pg_sys::FormData_pg_proc, &[Oid]) -> T,
) -> Option<T> {
    // SAFETY: PROCOID holds pg_proc by OID, and `proargtypes` has `pronargs` elements.
    unsafe {
        with_row(Cache::PROCOID, &[function.into()], |form: &pg_sys::FormData_pg_proc, _| {
            read(form, form.proargtypes.values.as_slice(form.pronargs as usize))
        })
    }
}

pub fn function_name(oid: Oid) -> Option<String> {
    function(oid, |form, _| String::from_utf8_lossy(name_bytes(&form.proname)).into_owned())
}

pub fn has_support(oid: Oid) -> bool {
    function(oid, |form, _| form.prosupport != pg_sys::InvalidOid) == Some(true)
}

/// Returns a digest of the function's `prosrc`.
pub fn function_source(function: Oid) -> Digest {
    let mut is_null = false;
    // SAFETY: PROCOID holds pg_proc by OID. `prosrc` is text, which is flat once detoasted.
    let digest = unsafe {
        with_row(Cache::PROCOID, &[function.into()], |(), tuple| {
            let column = pg_sys::Anum_pg_proc_prosrc as i16;
            let source =
                pg_sys::SysCacheGetAttr(Cache::PROCOID as i32, tuple, column, &raw mut is_null);
            let flat = (!is_null).then(|| pg_sys::pg_detoast_datum_packed(source.cast_mut_ptr()));
            flat.map(|text| Digest::default().bytes(pgrx::varlena_to_byte_slice(text)))
        })
    };
    digest.flatten().unwrap_or_default()
}

/// The support functions of an aggregate, by their columns in pg_aggregate. Derived from
/// pg_aggregate.h, which pgrx has no bindings for.
#[derive(Clone, Copy)]
pub enum AggregateSupport {
    Transition = 4,
    Final = 5,
    InverseTransition = 10,
}

pub fn aggregate_support(aggregate: Oid, which: AggregateSupport) -> Option<Oid> {
    let mut is_null = false;
    // SAFETY: AGGFNOID holds pg_aggregate by its function, and those columns are passed by value.
    let function = unsafe {
        with_row(Cache::AGGFNOID, &[aggregate.into()], |(), tuple| {
            pg_sys::SysCacheGetAttr(Cache::AGGFNOID as i32, tuple, which as i16, &raw mut is_null)
        })
    };
    Some(Oid::from(function?.value() as u32)).filter(|&oid| oid != pg_sys::InvalidOid)
}

pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstNormalObjectId
}

pub fn type_of<T>(type_oid: Oid, read: impl FnOnce(&pg_sys::FormData_pg_type) -> T) -> Option<T> {
    // SAFETY: TYPEOID holds pg_type by OID.
    unsafe { with_row(Cache::TYPEOID, &[type_oid.into()], |form, _| read(form)) }
}

/// A column of a table, or of an index on an expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Column {
    pub relation: Oid,
    pub number: i16,
}

/// The free space that is recorded for an empty page. Derived from `MaxFSMRequestSize`.
const EMPTY_PAGE_BYTES: usize = pg_sys::BLCKSZ as usize - 32;

/// An open relation.
pub type Relation<'a> = Ref<'a, pg_sys::RelationData>;

/// Opens a relation for the length of `read`. Returns `None` if that would have to wait for a lock,
/// or if there is no such relation, as with a hypothetical index.
pub fn with_relation<T>(oid: Oid, read: impl FnOnce(Relation) -> T) -> Option<T> {
    let mode = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: the relation is locked and open while `read` sees it. After an error, the resource
    // owner closes it.
    unsafe {
        if !pg_sys::ConditionalLockRelationOid(oid, mode) {
            return None;
        }
        let result =
            Ref::new(pg_sys::try_relation_open(oid, pg_sys::NoLock as i32)).map(|relation| {
                let result = read(relation);
                pg_sys::relation_close(relation.as_ptr(), pg_sys::NoLock as i32);
                result
            });
        pg_sys::UnlockRelationOid(oid, mode);
        result
    }
}

/// Returns whether the relation is a table in the server's own format.
pub fn is_heap(relation: Relation) -> bool {
    follow!(relation, rd_rel).is_some_and(|form| form.relam == pg_sys::HEAP_TABLE_AM_OID)
}

/// Returns the relation's present size, which is zero if it has no storage.
pub fn pages(relation: Relation) -> f64 {
    const KINDS_WITH_STORAGE: [u8; 5] = [
        pg_sys::RELKIND_RELATION,
        pg_sys::RELKIND_INDEX,
        pg_sys::RELKIND_MATVIEW,
        pg_sys::RELKIND_TOASTVALUE,
        pg_sys::RELKIND_SEQUENCE,
    ];
    let stored = follow!(relation, rd_rel)
        .is_some_and(|form| KINDS_WITH_STORAGE.contains(&(form.relkind as u8)));
    let main = pg_sys::ForkNumber::MAIN_FORKNUM;
    if stored {
        // SAFETY: the relation is open, and of a kind that has storage.
        f64::from(unsafe { pg_sys::RelationGetNumberOfBlocksInFork(relation.as_ptr(), main) })
    } else {
        0.0
    }
}

/// Returns the rows in `pages` pages of the table, at the density that the planner assumes: the one
/// that ANALYZE last saw, or else the one that the column types imply.
pub fn rows(table: Relation, pages: f64) -> f64 {
    match follow!(table, rd_rel) {
        Some(form) if form.reltuples >= 0.0 && form.relpages > 0 => {
            (pages * f64::from(form.reltuples) / f64::from(form.relpages)).round()
        }
        _ if pages == 0.0 => 0.0,
        _ => {
            let (mut assumed_pages, mut rows, mut visible) = (0, 0.0, 0.0);
            // SAFETY: the table is open, and the three outputs are writable.
            unsafe {
                pg_sys::estimate_rel_size(
                    table.as_ptr(),
                    std::ptr::null_mut(),
                    &raw mut assumed_pages,
                    &raw mut rows,
                    &raw mut visible,
                );
            }
            (pages * rows / f64::from(assumed_pages.max(1))).round()
        }
    }
}

pub fn attributes(relation: Relation<'_>) -> &[pg_sys::FormData_pg_attribute] {
    follow!(relation, rd_att).map_or(&[], compat::attributes)
}

/// Returns copies of the table's triggers for `event` that are enabled and not deferred. Their
/// pointers must not be followed, since the relation cache may free what they point to.
pub fn firing_triggers(table: Relation, event: u32) -> Vec<pg_sys::Trigger> {
    let all = follow!(table, trigdesc).map_or(&[][..], |desc| array!(desc, triggers, numtriggers));
    let fires = |own: &pg_sys::Trigger| {
        own.tgenabled as u8 != pg_sys::TRIGGER_DISABLED
            && own.tgtype as u32 & event != 0
            && !own.tginitdeferred
    };
    all.iter().copied().filter(fires).collect()
}

/// Returns the table's `fillfactor`.
pub fn fill_percent(table: Relation) -> u8 {
    let is_plain =
        follow!(table, rd_rel).is_some_and(|form| form.relkind as u8 == pg_sys::RELKIND_RELATION);
    // SAFETY: the options of an open plain table are NULL or a `StdRdOptions`.
    let options =
        is_plain.then(|| unsafe { table.rd_options.cast::<pg_sys::StdRdOptions>().as_ref() });
    options.flatten().map_or(pg_sys::HEAP_DEFAULT_FILLFACTOR as u8, |own| own.fillfactor as u8)
}

pub fn indexes(table: Relation) -> Vec<Oid> {
    // SAFETY: the table is open; the list is a fresh copy.
    oids(unsafe { Ref::new(pg_sys::RelationGetIndexList(table.as_ptr())) }).collect()
}

/// Returns whether the index is completely built, and is kept up to date.
pub fn is_valid_index(index: Oid) -> bool {
    // SAFETY: INDEXRELID holds pg_index by OID.
    let is_valid = unsafe {
        with_row(Cache::INDEXRELID, &[index.into()], |form: &pg_sys::FormData_pg_index, _| {
            form.indisvalid
        })
    };
    is_valid == Some(true)
}

/// Returns the table columns that are an index's keys. Zero stands for an expression.
pub fn index_columns(index: Oid) -> Vec<i16> {
    // SAFETY: INDEXRELID holds pg_index by OID, and `indkey` has at least `indnkeyatts` elements.
    let columns = unsafe {
        with_row(Cache::INDEXRELID, &[index.into()], |form: &pg_sys::FormData_pg_index, _| {
            form.indkey.values.as_slice(form.indnkeyatts as usize).to_vec()
        })
    };
    columns.unwrap_or_default()
}

pub fn is_unique_index(index: Oid) -> bool {
    // SAFETY: INDEXRELID holds pg_index by OID.
    unsafe {
        with_row(Cache::INDEXRELID, &[index.into()], |form: &pg_sys::FormData_pg_index, _| {
            form.indisunique
        }) == Some(true)
    }
}

/// Returns the pages of a table that its visibility map marks as all-visible.
pub fn all_visible_pages(table: Relation) -> f64 {
    let mut pages = 0;
    // SAFETY: the table is open, and a missing map counts as empty.
    unsafe { pg_sys::visibilitymap_count(table.as_ptr(), &raw mut pages, std::ptr::null_mut()) };
    f64::from(pages)
}

/// Counts the pages of a heap table that its visibility map marks as all-visible.
pub fn count_all_visible(table: Relation, pages: impl Iterator<Item = u32>) -> u32 {
    let mut map = pg_sys::InvalidBuffer as pg_sys::Buffer;
    // SAFETY: the table is open. A page that the map lacks counts as not visible, and the one pin on the
    // map is released here, or after an error by the resource owner.
    unsafe {
        let status = |page| pg_sys::visibilitymap_get_status(table.as_ptr(), page, &raw mut map);
        let visible = pages
            .map(status)
            .filter(|&own| u32::from(own) & pg_sys::VISIBILITYMAP_ALL_VISIBLE != 0)
            .count();
        if map != pg_sys::InvalidBuffer as pg_sys::Buffer {
            pg_sys::ReleaseBuffer(map);
        }
        visible as u32
    }
}

/// Returns whether the free space map has a page of a table as empty.
pub fn is_recorded_empty(table: Relation, page: u32) -> bool {
    // SAFETY: the table is open, and a page that the map lacks has no free space.
    let free = unsafe { pg_sys::GetRecordedFreeSpace(table.as_ptr(), page) };
    free >= EMPTY_PAGE_BYTES
}

/// Returns the levels above the leaves, if the index is a B-tree.
pub fn btree_height(index: Relation) -> Option<f64> {
    let is_btree = follow!(index, rd_rel).is_some_and(|form| {
        form.relam == pg_sys::BTREE_AM_OID && form.relkind as u8 == pg_sys::RELKIND_INDEX
    });
    // SAFETY: it is an open B-tree index.
    is_btree.then(|| f64::from(unsafe { compat::btree_height(index.as_ptr()) }))
}

pub fn expression_type(expression: super::node::Node) -> Oid {
    // SAFETY: `exprType` only reads the node, and raises an error if it is not an expression.
    unsafe { pg_sys::exprType(expression.as_ptr()) }
}

pub fn expression_collation(expression: super::node::Node) -> Oid {
    // SAFETY: `exprCollation` only reads the node, and raises an error if it is not an expression.
    unsafe { pg_sys::exprCollation(expression.as_ptr()) }
}
