//! Reads the pages of a B-tree, each at most once, and no more than a budget allows.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use pgrx::pg_sys::Datum;

use crate::pg::ffi::catalog::Relation;
use crate::pg::ffi::index::{BTREE_UNUSED, FLAGS_OFFSET, MAX_DEPTH, entries};
use crate::pg::ffi::page::{
    HEADER_BYTES, PAGE_BYTES, Page, SearchedIndex, TID_BYTES, block_of, field, offset_of, u16_at,
    u32_at,
};

// These are derived from nbtree.h and itup.h.
const METAPAGE: u32 = 0;
const FAST_ROOT_OFFSET: usize = HEADER_BYTES + 16;
const FAST_LEVEL_OFFSET: usize = HEADER_BYTES + 20;
const RIGHT_LINK_OFFSET: usize = PAGE_BYTES - 12;
const LEVEL_OFFSET: usize = PAGE_BYTES - 8;
const HAS_ALTERNATIVE_TID: u16 = 0x2000;
const PIVOT_COLUMNS: u16 = 0x0fff;

pub struct Pages<'a> {
    pub index: SearchedIndex<'a>,
    read: HashMap<u32, Rc<TreePage>>,
}

impl<'a> Pages<'a> {
    pub fn new(index: SearchedIndex<'a>) -> Self {
        Self { index, read: HashMap::new() }
    }

    /// Returns the block that searches start at, and its level. An index that never had a row has none.
    pub fn root(&mut self) -> Option<(u32, u32)> {
        let meta = self.index.copy(METAPAGE)?;
        let level =
            u32_at(&meta.0, FAST_LEVEL_OFFSET).filter(|&level| (level as usize) < MAX_DEPTH)?;
        Some((u32_at(&meta.0, FAST_ROOT_OFFSET)?, level))
    }

    /// Returns a page of the tree, if it is at that level. Leaves are at level 0.
    pub fn get(&mut self, block: u32, level: u32) -> Option<Rc<TreePage>> {
        if !self.read.contains_key(&block) {
            let page = self.index.copy(block)?;
            u16_at(&page.0, FLAGS_OFFSET).filter(|flags| flags & BTREE_UNUSED == 0)?;
            let level = u32_at(&page.0, LEVEL_OFFSET)?;
            self.read.insert(block, Rc::new(TreePage { page, level }));
        }
        self.read.get(&block).filter(|own| own.level == level).cloned()
    }
}

pub struct TreePage {
    pub page: Box<Page>,
    pub level: u32,
}

impl TreePage {
    /// Returns the positions of the tuples that have keys of the page's own. Before them come the high key,
    /// on all but the rightmost page, and on an inner page the link to the first child.
    pub fn keyed_tuples(&self) -> Range<usize> {
        let has_high_key = u32_at(&self.page.0, RIGHT_LINK_OFFSET) != Some(0);
        let first = usize::from(has_high_key) + usize::from(self.level > 0);
        first..self.page.tuple_count().max(first)
    }

    pub fn tuple(&self, at: usize) -> Option<Tuple<'_>> {
        Some(Tuple { bytes: self.page.tuple(at)?, is_pivot: self.level > 0 })
    }

    pub fn child(&self, at: usize) -> Option<u32> {
        block_of(self.page.tuple(at)?)
    }

    /// Returns a tuple of a leaf, and the table page of each row that it points to.
    pub fn entry(&self, at: usize) -> Option<(Tuple<'_>, impl ExactSizeIterator<Item = u32>)> {
        let tuple = self.tuple(at)?;
        let (_, tids) = entries(tuple.bytes, true)?;
        Some((tuple, tids.chunks_exact(TID_BYTES).map(|tid| block_of(tid).unwrap_or(0))))
    }
}

/// A tuple in a copy of a B-tree's page.
#[derive(Clone, Copy)]
pub struct Tuple<'a> {
    bytes: &'a [u8],
    is_pivot: bool,
}

pub enum Field {
    /// A tuple of an inner page lacks the columns that are not needed to tell two children apart.
    Truncated,
    Null,
    Value(Datum),
}

impl Tuple<'_> {
    /// Returns a key column, counting from zero. A value may point into the tuple.
    ///
    /// # Safety
    /// The tuple is from `index`, which has that key column.
    pub unsafe fn field(self, index: Relation, column: usize) -> Option<Field> {
        let info = u16_at(self.bytes, TID_BYTES)?;
        let kept = usize::from(offset_of(self.bytes)? & PIVOT_COLUMNS);
        if self.is_pivot && info & HAS_ALTERNATIVE_TID != 0 && column >= kept {
            return Some(Field::Truncated);
        }
        // SAFETY: see above. The column has not been truncated.
        Some(unsafe { field(self.bytes, index, column) }?.map_or(Field::Null, Field::Value))
    }
}
