//! Reads an index's metadata, and a sample of its leaf pages.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use pgrx::pg_sys::{self, Oid};
use resource_model::Digest;
use resource_model::facts::LeafSample;
use resource_model::plan::IndexMethod;

use super::catalog::{self, Relation};
use super::node::follow;
use super::page::{PAGE_BYTES, Page, TID_BYTES, block_of, evenly_spaced, offset_of, u16_at};

/// This many pages of an index are read for its sample. Guessed.
const SAMPLED_PAGES: u32 = 12;
/// Only this many entries of one key count as equal pairs, so that frequent keys do not stand for
/// all. Guessed.
const MAX_EQUAL_PAIRS: u32 = 8;
/// A backend samples an index again once its size has changed by about this factor. Guessed.
const RESAMPLE_FACTOR: f64 = 1.1;
/// A backend remembers the samples of this many indexes, and then starts afresh. Guessed.
const MAX_CACHED_SAMPLES: usize = 4096;

// These are derived from itup.h, nbtree.h and gist.h. Both kinds of page end in 16 bytes
// that have their flags at byte 12, with 1 for a leaf.
pub(super) const FLAGS_OFFSET: usize = PAGE_BYTES - 4;
pub(super) const LEAF: u16 = 1;
/// The flags of a deleted page, of the metapage and of a half-dead page.
pub(super) const BTREE_UNUSED: u16 = 4 | 8 | 16;
pub(super) const GIST_UNUSED: u16 = 2;
const TUPLE_HEADER_BYTES: usize = 8;
const POSTING_LIST: u16 = 0x2000;
const POSTING_COUNT: u16 = 0x0fff;

/// A search that descends further than this has met a loop. Derived from the fan-out of two that the largest
/// keys leave, and the 2^32 blocks of a relation.
pub(super) const MAX_DEPTH: usize = 32;

pub fn method(access_method: Oid) -> IndexMethod {
    match access_method {
        pg_sys::BTREE_AM_OID => IndexMethod::Btree,
        pg_sys::HASH_AM_OID => IndexMethod::Hash,
        pg_sys::GIST_AM_OID => IndexMethod::Gist,
        pg_sys::SPGIST_AM_OID => IndexMethod::SpGist,
        pg_sys::GIN_AM_OID => IndexMethod::Gin,
        pg_sys::BRIN_AM_OID => IndexMethod::Brin,
        _ => IndexMethod::Other,
    }
}

/// Returns whether the index keeps its first key in descending order.
pub fn is_descending(index: Relation) -> bool {
    follow!(index, rd_indoption)
        .is_some_and(|options| *options & pg_sys::INDOPTION_DESC as i16 != 0)
}

pub fn is_partial(index: Relation) -> bool {
    let predicate = pg_sys::Anum_pg_index_indpred as i32;
    // SAFETY: an open index keeps its row of pg_index, which has that column.
    !index.rd_indextuple.is_null()
        && !unsafe { pg_sys::heap_attisnull(index.rd_indextuple, predicate, std::ptr::null_mut()) }
}

/// Digests the names of the type that the index stores for its first key, and of the type that its
/// operator class takes.
pub fn key_types(index: Relation) -> [Digest; 2] {
    let stored = catalog::attributes(index).first().map(|key| key.atttypid);
    let name = |oid| {
        catalog::type_of(oid, |form| Digest::default().bytes(catalog::name_bytes(&form.typname)))
    };
    [stored, follow!(index, rd_opcintype).map(|oid| *oid)]
        .map(|oid| oid.and_then(name).unwrap_or_default())
}

/// Returns a support function of a key's operator class. Columns count from zero.
///
/// # Safety
/// The index has that key column, and its access method has a function of that number.
pub(super) unsafe fn support(
    index: Relation,
    column: usize,
    number: u32,
) -> Option<*mut pg_sys::FmgrInfo> {
    let (index, column, number) = (index.as_ptr(), column as i16 + 1, number as u16);
    // SAFETY: see above.
    unsafe {
        (pg_sys::index_getprocid(index, column, number) != Oid::INVALID)
            .then(|| pg_sys::index_getprocinfo(index, column, number))
    }
}

/// Returns the collation that GIN and GiST give the support functions of a key.
///
/// # Safety
/// The index has that key column.
pub(super) unsafe fn support_collation(index: Relation, column: usize) -> Oid {
    // SAFETY: see above.
    match unsafe { *index.rd_indcollation.add(column) } {
        Oid::INVALID => pg_sys::DEFAULT_COLLATION_OID,
        own => own,
    }
}

/// Returns the pages in the pending list, if the index is a GIN index.
pub fn pending_pages(index: Relation) -> Option<f64> {
    follow!(index, rd_rel).filter(|form| form.relam == pg_sys::GIN_AM_OID)?;
    let mut statistics = pg_sys::GinStatsData::default();
    // SAFETY: it is an open GIN index, whose metapage this reads.
    unsafe { pg_sys::ginGetStats(index.as_ptr(), &raw mut statistics) };
    Some(f64::from(statistics.nPendingPages))
}

/// What a backend has sampled of indexes. A sample is kept until its index is rebuilt or changes in size.
#[derive(Default)]
pub(super) struct SampleCache<T>(RefCell<HashMap<(Oid, Oid, i64), T>>);

impl<T: Copy> SampleCache<T> {
    pub fn get(&self, index: Relation, pages: f64, sample: impl FnOnce() -> T) -> Option<T> {
        let key =
            (index.rd_id, follow!(index, rd_rel)?.relfilenode, pages.log(RESAMPLE_FACTOR) as i64);
        if let Some(&known) = self.0.borrow().get(&key) {
            return Some(known);
        }
        let sample = sample();
        let mut all = self.0.borrow_mut();
        if all.len() >= MAX_CACHED_SAMPLES {
            all.clear();
        }
        all.insert(key, sample);
        Some(sample)
    }
}

/// Reads up to `most` evenly spaced pages of an index of `pages` pages.
pub(super) fn spaced_pages(
    index: Relation,
    pages: f64,
    most: u32,
) -> impl Iterator<Item = Box<Page>> {
    // The first page is a metapage or the root.
    let others = (pages as u32).saturating_sub(1);
    evenly_spaced(others as usize, most as usize)
        .map(move |(at, _)| Page::copy(index, 1 + at as u32))
}

/// Lists the keys of a page of a B-tree or a GiST index, each with its TIDs, if it is a leaf in use.
pub(super) fn leaf_entries(page: &Page, is_btree: bool) -> impl Iterator<Item = (&[u8], &[u8])> {
    let flags = u16_at(&page.0, FLAGS_OFFSET).unwrap_or(0);
    let is_used =
        flags & LEAF != 0 && flags & if is_btree { BTREE_UNUSED } else { GIST_UNUSED } == 0;
    // The first item of a B-tree's page is usually its high key.
    (usize::from(is_btree)..if is_used { page.tuple_count() } else { 0 })
        .filter_map(move |at| entries(page.tuple(at)?, is_btree))
}

/// What a few evenly spaced pages tell of an index.
#[derive(Clone, Copy, Default)]
pub struct IndexSample {
    pub leaves: LeafSample,
    /// The table pages that the sample points to in all.
    pub table_pages: u32,
    /// How often the key changes within a leaf, scaled up to the whole index.
    pub key_changes: f32,
}

/// Samples a B-tree or a GiST index of `pages` pages.
pub fn sample_leaves(index: Relation, pages: f64) -> Option<IndexSample> {
    thread_local! {
        static SAMPLES: SampleCache<IndexSample> = SampleCache::default();
    }
    let is_btree = match method(follow!(index, rd_rel)?.relam) {
        IndexMethod::Btree => true,
        IndexMethod::Gist => false,
        _ => return None,
    };
    let sample = || {
        let (mut sample, mut table_pages, mut read) = (IndexSample::default(), HashSet::new(), 0.0);
        for page in spaced_pages(index, pages, SAMPLED_PAGES) {
            table_pages.extend(add_leaf(&page, is_btree, &mut sample));
            read += 1.0;
        }
        let key_changes = sample.key_changes * ((pages - 1.0) / f64::max(read, 1.0)) as f32;
        IndexSample { table_pages: table_pages.len() as u32, key_changes, ..sample }
    };
    SAMPLES.with(|cache| cache.get(index, pages, sample))
}

/// Adds the entries of a page to the sample. Returns the table pages that they point to.
fn add_leaf(page: &Page, is_btree: bool, sample: &mut IndexSample) -> HashSet<u32> {
    let IndexSample { leaves: sample, key_changes, .. } = sample;
    let (mut seen, mut previous, mut equal_pairs) = (HashSet::new(), None, 0);
    for (key, tids) in leaf_entries(page, is_btree) {
        for block in tids.chunks_exact(TID_BYTES).filter_map(block_of) {
            let is_new = seen.insert(block);
            let Some((previous_key, previous_block)) = previous.replace((key, block)) else {
                continue;
            };
            let has_moved = u32::from(block != previous_block);
            sample.pairs += 1;
            sample.page_changes += has_moved;
            sample.new_pages += u32::from(is_new);
            equal_pairs = if key == previous_key { equal_pairs + 1 } else { 0 };
            *key_changes += f32::from(equal_pairs == 0);
            if (1..=MAX_EQUAL_PAIRS).contains(&equal_pairs) {
                sample.equal_pairs += 1;
                sample.equal_page_changes += has_moved;
            }
        }
    }
    seen
}

/// Returns the key of an index tuple, and the TIDs that it has.
pub(super) fn entries(tuple: &[u8], is_btree: bool) -> Option<(&[u8], &[u8])> {
    let (offset, info) = (offset_of(tuple)?, u16_at(tuple, TID_BYTES)?);
    if is_btree && info & offset & POSTING_LIST != 0 {
        let start = block_of(tuple)? as usize;
        let end = start + TID_BYTES * usize::from(offset & POSTING_COUNT);
        Some((tuple.get(TUPLE_HEADER_BYTES..start)?, tuple.get(start..end)?))
    } else {
        Some((tuple.get(TUPLE_HEADER_BYTES..)?, tuple.get(..TID_BYTES)?))
    }
}
