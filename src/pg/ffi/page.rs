//! A private copy of an index's page, which can be read without a pin or a lock, and the budget for such copies.

use std::ops::Range;

use pgrx::pg_sys::{self, Datum};

use super::catalog::Relation;

pub const PAGE_BYTES: usize = pg_sys::BLCKSZ as usize;

// These are derived from bufpage.h, itemid.h and itemptr.h.
pub const HEADER_BYTES: usize = 24;
const LOWER_OFFSET: usize = 12;
const LINE_POINTER_BYTES: usize = 4;
pub const TID_BYTES: usize = 6;
const HAS_NULLS: u16 = 0x8000;
const NULL_BITMAP_OFFSET: usize = 8;

/// The searches of one plan read at most this many pages of indexes. Guessed.
const MAX_PAGES: usize = 500;
/// This many tests of single entries count as one of those pages. Guessed.
const COMPARISONS_PER_PAGE: usize = 100;

/// The work that the searches of one plan may still do.
#[derive(Default)]
pub struct Budget {
    used_pages: usize,
}

impl Budget {
    pub fn pages_left(&self) -> usize {
        MAX_PAGES.saturating_sub(self.used_pages)
    }

    /// Starts a search of an index of this many `blocks`, unless the budget is spent.
    pub fn search<'a>(
        &'a mut self,
        relation: Relation<'a>,
        blocks: f64,
    ) -> Option<SearchedIndex<'a>> {
        (self.pages_left() > 0).then_some(SearchedIndex { relation, blocks, budget: self })
    }

    fn charge(&mut self, pages: usize) -> Option<()> {
        self.used_pages += pages;
        (self.used_pages <= MAX_PAGES).then_some(())
    }
}

/// An index that is searched within a budget.
pub struct SearchedIndex<'a> {
    pub relation: Relation<'a>,
    /// Its size before the search. Reading a block that it lacks would raise an error.
    blocks: f64,
    pub budget: &'a mut Budget,
}

impl SearchedIndex<'_> {
    pub fn copy(&mut self, block: u32) -> Option<Box<Page>> {
        pgrx::check_for_interrupts!();
        self.budget.charge(1)?;
        (f64::from(block) < self.blocks).then(|| Page::copy(self.relation, block))
    }

    pub fn charge_comparisons(&mut self, count: usize) -> Option<()> {
        self.budget.charge(count / COMPARISONS_PER_PAGE)
    }
}

/// It is aligned as a buffer is, so that the server's functions can read its tuples.
#[repr(C, align(8))]
pub struct Page(pub [u8; PAGE_BYTES]);

impl Page {
    /// Raises the server's usual error if the index has no such block, or if the page is damaged.
    pub fn copy(index: Relation, block: u32) -> Box<Self> {
        let mut page = Box::<Self>::new_uninit();
        // SAFETY: the index is open and locked. The page is pinned and share-locked while all of it
        // is copied.
        unsafe {
            let buffer = pg_sys::ReadBuffer(index.as_ptr(), block);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            page.as_mut_ptr().copy_from_nonoverlapping(pg_sys::BufferGetPage(buffer).cast(), 1);
            pg_sys::UnlockReleaseBuffer(buffer);
            page.assume_init()
        }
    }

    /// Returns what lies between the header and `pd_lower`, which on most pages is the line pointers.
    pub fn lower_part(&self) -> &[u8] {
        let lower = usize::from(u16_at(&self.0, LOWER_OFFSET).unwrap_or(0));
        self.0.get(HEADER_BYTES..lower).unwrap_or_default()
    }

    pub fn tuple_count(&self) -> usize {
        self.lower_part().len() / LINE_POINTER_BYTES
    }

    fn line_pointer(&self, at: usize) -> Option<u32> {
        u32_at(self.lower_part(), at * LINE_POINTER_BYTES)
    }

    /// Returns whether a scan has marked the tuple as one that no snapshot can see.
    pub fn is_dead(&self, at: usize) -> bool {
        self.line_pointer(at).is_some_and(|bits| bits >> 15 & 3 == pg_sys::LP_DEAD)
    }

    /// Returns the tuple at a position that counts from zero.
    pub fn tuple(&self, at: usize) -> Option<&[u8]> {
        let bits = self.line_pointer(at)? as usize;
        let (start, length) = if cfg!(target_endian = "little") {
            (bits & 0x7fff, bits >> 17)
        } else {
            (bits >> 17, bits & 0x7fff)
        };
        self.0.get(start..start + length)
    }
}

/// Returns a column of an index tuple, counting from zero, or `Some(None)` for NULL. A value may point into the tuple.
///
/// # Safety
/// The tuple is from a [`Page`] of `index`, and has that column.
pub unsafe fn field(tuple: &[u8], index: Relation, column: usize) -> Option<Option<Datum>> {
    let has_nulls = u16_at(tuple, TID_BYTES)? & HAS_NULLS != 0;
    if has_nulls && tuple.get(NULL_BITMAP_OFFSET + column / 8)? >> (column % 8) & 1 == 0 {
        return Some(None);
    }
    let tuple = tuple.as_ptr().cast_mut().cast();
    // SAFETY: the tuple is aligned as in a buffer, and has a value in that column. It is only read.
    Some(Some(unsafe { pg_sys::nocache_index_getattr(tuple, column as i32 + 1, index.rd_att) }))
}

/// Returns the first of some positions of which `is_before` does not hold. It holds of all before that one.
pub fn first_not_before(
    positions: Range<usize>,
    is_before: impl Fn(usize) -> Option<bool>,
) -> Option<usize> {
    let (mut low, mut high) = (positions.start, positions.end);
    while low < high {
        let middle = low.midpoint(high);
        if is_before(middle)? {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    Some(low)
}

/// Picks at most `most` of `all` positions, evenly spaced. Each comes with the number that it stands for.
pub fn evenly_spaced(all: usize, most: usize) -> impl ExactSizeIterator<Item = (usize, f32)> {
    let taken = all.min(most.max(1));
    (0..taken).map(move |place| ((2 * place + 1) * all / (2 * taken), all as f32 / taken as f32))
}

/// Reads the block number that a TID or a `BlockIdData` starts with.
pub fn block_of(tid: &[u8]) -> Option<u32> {
    Some(u32::from(u16_at(tid, 0)?) << 16 | u32::from(u16_at(tid, 2)?))
}

/// Reads the offset number of the TID that `tid` starts with.
pub fn offset_of(tid: &[u8]) -> Option<u16> {
    u16_at(tid, 4)
}

pub fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}
