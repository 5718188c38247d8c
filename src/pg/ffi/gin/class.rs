//! Calls the support functions of a GIN index's operator class, as a scan does.

use std::cmp::Ordering;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, FmgrInfo, Oid};

use crate::pg::ffi::catalog::{self, Relation};
use crate::pg::ffi::index;
use crate::pg::ffi::node::follow;

/// An index condition of the form `column OP value`, whose value is not NULL.
pub struct Condition {
    pub operator: Oid,
    pub value: Datum,
}

/// Whether a row has a key. The discriminants are those of `GinTernaryValue`, and the first two also
/// those of `bool`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Presence {
    Absent,
    Present,
    Unknown,
}

pub struct Class<'a> {
    index: Relation<'a>,
    collation: Oid,
    compare: *mut FmgrInfo,
    compare_partial: Option<*mut FmgrInfo>,
    ternary_consistent: Option<*mut FmgrInfo>,
    consistent: Option<*mut FmgrInfo>,
}

impl<'a> Class<'a> {
    /// Returns `None` for an index of several columns.
    pub fn of(index: Relation<'a>) -> Option<Self> {
        let [column] = catalog::attributes(index) else { return None };
        // A class such as `array_ops` leaves the order of its keys to their type.
        let default_compare = || {
            let flags = pg_sys::TYPECACHE_CMP_PROC_FINFO as i32;
            // SAFETY: an entry of the type cache lasts as long as the backend.
            unsafe {
                let own =
                    &raw mut (*pg_sys::lookup_type_cache(column.atttypid, flags)).cmp_proc_finfo;
                ((*own).fn_oid != Oid::INVALID).then_some(own)
            }
        };
        Some(Self {
            index,
            // SAFETY: every index has a first key.
            collation: unsafe { index::support_collation(index, 0) },
            compare: support(index, pg_sys::GIN_COMPARE_PROC).or_else(default_compare)?,
            compare_partial: support(index, pg_sys::GIN_COMPARE_PARTIAL_PROC),
            ternary_consistent: support(index, pg_sys::GIN_TRICONSISTENT_PROC),
            consistent: support(index, pg_sys::GIN_CONSISTENT_PROC),
        })
    }

    /// Returns the keys of a condition, or `None` if one is NULL or a row may match without any. They
    /// lie in the current memory context.
    ///
    /// # Safety
    /// The condition's operator is in the index's family, and its value has that operator's right type.
    pub unsafe fn query(&self, condition: &Condition) -> Option<Query<'_>> {
        let family = *follow!(self.index, rd_opfamily)?;
        let extract = support(self.index, pg_sys::GIN_EXTRACTQUERY_PROC)?;
        let (mut count, mut mode) = (0_i32, pg_sys::GIN_SEARCH_MODE_DEFAULT);
        let (mut partial, mut nulls): (*mut bool, *mut bool) = (null_mut(), null_mut());
        let mut extra: *mut *mut std::ffi::c_char = null_mut();
        // SAFETY: the arguments are those that the manual gives for `extractQuery`. Each array that it
        // returns is NULL or has `count` elements.
        unsafe {
            let strategy = pg_sys::get_op_opfamily_strategy(condition.operator, family) as u16;
            let keys = pg_sys::FunctionCall7Coll(
                extract,
                self.collation,
                condition.value,
                (&raw mut count).into(),
                strategy.into(),
                (&raw mut partial).into(),
                (&raw mut extra).into(),
                (&raw mut nulls).into(),
                (&raw mut mode).into(),
            );
            let count = usize::try_from(count).ok().filter(|_| !keys.is_null()).unwrap_or(0);
            let has_null = !nulls.is_null() && (0..count).any(|at| *nulls.add(at));
            (mode == pg_sys::GIN_SEARCH_MODE_DEFAULT && !has_null).then(|| Query {
                class: self,
                value: condition.value,
                strategy,
                keys: if count > 0 {
                    std::slice::from_raw_parts(keys.cast_mut_ptr(), count)
                } else {
                    &[]
                },
                partial,
                extra,
                no_nulls: vec![false; count],
            })
        }
    }

    /// Returns the key of a tuple of the entry tree, or `None` for one that stands for a NULL or an
    /// empty value. Those come after all others.
    ///
    /// # Safety
    /// `tuple` is in the copy of a page of this index's entry tree.
    unsafe fn key_of(&self, tuple: &[u8]) -> Option<Datum> {
        let (mut key, mut is_null) = (Datum::from(0), false);
        // SAFETY: the index has one column, so its tuples have the relation's own descriptor.
        unsafe {
            let tuple = tuple.as_ptr().cast_mut().cast();
            pg_sys::index_deform_tuple(tuple, self.index.rd_att, &raw mut key, &raw mut is_null);
        }
        (!is_null).then_some(key)
    }
}

fn support(index: Relation, number: u32) -> Option<*mut FmgrInfo> {
    // SAFETY: it is an open GIN index, so it has a first column and a place for each support function.
    unsafe { index::support(index, 0, number) }
}

/// A condition with the keys that the operator class has taken from it.
pub struct Query<'c> {
    class: &'c Class<'c>,
    value: Datum,
    strategy: u16,
    keys: &'c [Datum],
    /// Each of these is NULL, or has an element for each key.
    partial: *mut bool,
    extra: *mut *mut std::ffi::c_char,
    no_nulls: Vec<bool>,
}

impl Query<'_> {
    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    pub fn keys(&self) -> impl Iterator<Item = Key<'_>> {
        (0..self.keys.len()).map(|at| Key { query: self, at })
    }

    /// Returns whether a row may match, given the presence of each key.
    pub fn may_match(&self, presence: &mut [Presence]) -> bool {
        assert_eq!(presence.len(), self.keys.len());
        // The server never asks about a row without any of the keys, so a class may answer anything.
        if presence.iter().all(|&own| own == Presence::Absent) {
            return false;
        }
        let is_known = !presence.contains(&Presence::Unknown);
        let (check, strategy) = (presence.as_mut_ptr().into(), self.strategy.into());
        let (count, extra) = (self.keys.len().into(), self.extra.into());
        let (keys, nulls) = (self.keys.as_ptr().into(), self.no_nulls.as_ptr().into());
        let (collation, value, mut recheck) = (self.class.collation, self.value, true);
        // SAFETY: the arguments are those that the manual gives for `triConsistent` and `consistent`.
        let result = unsafe {
            match (self.class.ternary_consistent, self.class.consistent) {
                (Some(test), _) => pg_sys::FunctionCall7Coll(
                    test, collation, check, strategy, value, count, extra, keys, nulls,
                ),
                (None, Some(test)) if is_known => {
                    let recheck = (&raw mut recheck).into();
                    pg_sys::FunctionCall8Coll(
                        test, collation, check, strategy, value, count, extra, recheck, keys, nulls,
                    )
                }
                _ => return true,
            }
        };
        result.value() as u8 != Presence::Absent as u8
    }
}

#[derive(Clone, Copy)]
pub struct Key<'q> {
    query: &'q Query<'q>,
    at: usize,
}

impl Key<'_> {
    /// Returns whether the key stands for a range of entries, as a prefix does.
    pub fn is_partial(self) -> bool {
        let Query { class, partial, .. } = *self.query;
        // SAFETY: the array has an element for each key.
        class.compare_partial.is_some() && !partial.is_null() && unsafe { *partial.add(self.at) }
    }

    /// Returns whether the tuple's key is less than this one.
    ///
    /// # Safety
    /// `tuple` is in the copy of a page of the index's entry tree.
    pub unsafe fn follows(self, tuple: &[u8]) -> bool {
        // SAFETY: see above.
        unsafe { self.query.class.key_of(tuple).is_some_and(|own| self.compare(own).is_lt()) }
    }

    /// Returns `Equal` if the tuple matches, `Less` if only a later one may, and `Greater` if none does.
    ///
    /// # Safety
    /// As for [`Self::follows`].
    pub unsafe fn place_of(self, tuple: &[u8]) -> Ordering {
        let Query { class, strategy, keys, extra, .. } = *self.query;
        // SAFETY: see above. The arguments are those that the manual gives for `comparePartial`.
        unsafe {
            let Some(own) = class.key_of(tuple) else { return Ordering::Greater };
            let Some(compare) = class.compare_partial.filter(|_| self.is_partial()) else {
                return self.compare(own);
            };
            let extra = if extra.is_null() { null_mut() } else { *extra.add(self.at) };
            let (key, strategy) = (keys[self.at], strategy.into());
            sign(pg_sys::FunctionCall4Coll(
                compare,
                class.collation,
                key,
                own,
                strategy,
                extra.into(),
            ))
        }
    }

    /// Returns how `other` compares with this key.
    ///
    /// # Safety
    /// `other` is a key of the index.
    unsafe fn compare(self, other: Datum) -> Ordering {
        let Query { class, keys, .. } = *self.query;
        // SAFETY: both are of the type that the function compares. The server too passes the search's
        // key first, which the classes of btree_gin rely on.
        sign(unsafe {
            pg_sys::FunctionCall2Coll(class.compare, class.collation, keys[self.at], other)
        })
        .reverse()
    }
}

fn sign(result: Datum) -> Ordering {
    (result.value() as i32).cmp(&0)
}
