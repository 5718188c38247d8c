//! Measures a table's TOAST table, and the size of the values in it.

use std::collections::HashSet;

use pgrx::pg_sys::{self, Oid};

use super::catalog::{self, Relation};
use super::index::{SampleCache, leaf_entries, spaced_pages};
use super::page::{block_of, u32_at};

/// This many pages of a TOAST index are read. Guessed.
const SAMPLED_PAGES: u32 = 4;
/// A smaller TOAST table is not sampled. Guessed.
const MIN_SAMPLED_PAGES: f64 = 32.0;
/// Where `chunk_seq` is in a key of a TOAST index. Derived from the OID before it.
const CHUNK_NUMBER_OFFSET: usize = 4;

#[derive(Clone, Copy)]
pub struct Toast {
    pub pages: f64,
    /// The pages for each value, in a sample of the index. It is zero if that is unknown.
    pub pages_per_value: f64,
}

/// Returns `None` unless the table has a TOAST table with pages.
pub fn of(table: Oid, may_sample: bool) -> Option<Toast> {
    let toast = catalog::class(table, |form| form.reltoastrelid);
    let measure = |open: Relation| {
        let pages = catalog::pages(open);
        // An index that is being built is written past shared buffers, so reading a page of it would
        // leave a stale copy there.
        let valid_index =
            || catalog::indexes(open).into_iter().find(|&own| catalog::is_valid_index(own));
        let index = (may_sample && pages >= MIN_SAMPLED_PAGES).then(valid_index).flatten();
        let sampled = index.and_then(|index| catalog::with_relation(index, pages_per_value));
        Toast { pages, pages_per_value: sampled.flatten().unwrap_or(0.0) }
    };
    catalog::with_relation(toast.filter(|&own| own != pg_sys::InvalidOid)?, measure)
        .filter(|toast| toast.pages > 0.0)
}

fn pages_per_value(index: Relation) -> Option<f64> {
    thread_local! {
        static SIZES: SampleCache<f64> = SampleCache::default();
    }
    let pages = catalog::pages(index);
    let sample = || {
        let (mut values, mut blocks) = (0_u32, HashSet::new());
        for page in spaced_pages(index, pages, SAMPLED_PAGES) {
            for (key, tids) in leaf_entries(&page, true) {
                values += u32::from(u32_at(key, CHUNK_NUMBER_OFFSET) == Some(0));
                blocks.extend(block_of(tids));
            }
        }
        blocks.len() as f64 / f64::from(values.max(1))
    };
    SIZES.with(|cache| cache.get(index, pages, sample))
}
