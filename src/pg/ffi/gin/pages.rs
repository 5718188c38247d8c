//! Reads the pages of a GIN index, each at most once, and no more than a fixed number of them.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::rc::Rc;

use crate::pg::ffi::page::{HEADER_BYTES, PAGE_BYTES, Page, SearchedIndex, u16_at, u32_at};

/// One search takes at most this many pages of its plan's budget. Guessed.
const MAX_PAGES: usize = 200;

// These are derived from ginblock.h.
const METAPAGE: u32 = 0;
const PENDING_ROWS_OFFSET: usize = HEADER_BYTES + 16;
const RIGHT_LINK_OFFSET: usize = PAGE_BYTES - 8;
const FLAGS_OFFSET: usize = PAGE_BYTES - 2;
const DATA: u16 = 1;
const LEAF: u16 = 2;
/// The flags of a deleted page, of the metapage and of a page of the pending list.
const IN_NO_TREE: u16 = 4 | 8 | 16;
const COMPRESSED: u16 = 128;

/// A page of the entry tree or of a posting tree.
pub struct TreePage {
    pub page: Box<Page>,
    pub is_leaf: bool,
    pub right_link: Option<u32>,
    /// The TIDs of a posting tree's leaf, once they are decoded.
    pub tids: OnceCell<Vec<u64>>,
    is_data: bool,
}

pub struct Pages<'a> {
    index: SearchedIndex<'a>,
    read: HashMap<u32, Rc<TreePage>>,
}

impl<'a> Pages<'a> {
    /// Returns `None` if the plan's budget might cut the search short, and so leave it a sample of one part of the table.
    pub fn new(index: SearchedIndex<'a>) -> Option<Self> {
        (index.budget.pages_left() > MAX_PAGES).then(|| Self { index, read: HashMap::new() })
    }

    /// Returns the table rows whose keys are still in the pending list.
    pub fn pending_rows(&mut self) -> Option<i64> {
        let page = self.index.copy(METAPAGE)?;
        Some(i64::from_ne_bytes(*page.0[PENDING_ROWS_OFFSET..].first_chunk()?))
    }

    pub fn entry_page(&mut self, block: u32) -> Option<Rc<TreePage>> {
        self.get(block).filter(|own| !own.is_data)
    }

    pub fn posting_page(&mut self, block: u32) -> Option<Rc<TreePage>> {
        self.get(block).filter(|own| own.is_data)
    }

    fn get(&mut self, block: u32) -> Option<Rc<TreePage>> {
        if let Some(known) = self.read.get(&block) {
            return Some(Rc::clone(known));
        }
        if self.read.len() >= MAX_PAGES {
            return None;
        }
        let page = self.index.copy(block)?;
        let flags = u16_at(&page.0, FLAGS_OFFSET).filter(|flags| flags & IN_NO_TREE == 0)?;
        // A posting leaf from before PostgreSQL 9.4 has another layout.
        if flags & (DATA | LEAF | COMPRESSED) == DATA | LEAF {
            return None;
        }
        let own = Rc::new(TreePage {
            is_leaf: flags & LEAF != 0,
            is_data: flags & DATA != 0,
            right_link: u32_at(&page.0, RIGHT_LINK_OFFSET).filter(|&link| link != u32::MAX),
            tids: OnceCell::new(),
            page,
        });
        self.read.insert(block, Rc::clone(&own));
        Some(own)
    }
}
