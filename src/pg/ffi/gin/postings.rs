//! Reads the rows that a key of a GIN index has, from its posting lists and posting trees.
//!
//! A TID is one number here, as in the index's compressed lists: its block, and then 11 bits of offset.

use std::rc::Rc;

use resource_model::facts::InvertedKey;

use super::pages::{Pages, TreePage};
use crate::pg::ffi::index::MAX_DEPTH;
use crate::pg::ffi::page::{TID_BYTES, block_of, offset_of, u16_at};

/// Of an inner page's children, the last is read and this many others, which stand for the rest. Guessed.
const SAMPLED_CHILDREN: usize = 2;
/// The rows of a deeper tree are too many to count in that way. Derived from its 800 children for a page,
/// with which three levels hold billions of rows.
const MAX_POSTING_DEPTH: usize = 3;

// These are derived from ginblock.h and ginpostinglist.c.
const OFFSET_BITS: u32 = 11;
const POSTING_TREE: u16 = 0xffff;
const COMPRESSED_LIST: u32 = 1 << 31;
const RIGHT_BOUND_BYTES: usize = 8;
const SEGMENT_HEADER_BYTES: usize = TID_BYTES + 2;
const CHILD_BLOCK_BYTES: usize = 4;

/// An item of an inner page, which has the block of a child and then a TID.
type Child = [u8; CHILD_BLOCK_BYTES + TID_BYTES];

/// The rows of one key. A prefix has those of many entries.
#[derive(Default)]
pub struct Postings {
    /// The rows in the entries' own lists.
    listed: Vec<u64>,
    roots: Vec<Rc<TreePage>>,
    tree_rows: f64,
    tree_pages: f64,
}

impl Postings {
    /// Adds a leaf tuple of the entry tree.
    pub fn add_entry(&mut self, tuple: &[u8], pages: &mut Pages) -> Option<()> {
        match (block_of(tuple)?, offset_of(tuple)?) {
            (_, 0) => Some(()),
            (root, POSTING_TREE) => {
                let root = pages.posting_page(root)?;
                self.roots.push(Rc::clone(&root));
                self.count_tree(root, 1.0, 1, pages)
            }
            (start, _) if start & COMPRESSED_LIST != 0 => {
                let segment = tuple.get((start & !COMPRESSED_LIST) as usize..)?;
                decode_segment(segment, &mut self.listed).map(drop)
            }
            _ => None,
        }
    }

    /// Counts a page that stands for `weight` pages of its level, and all that is below it.
    fn count_tree(
        &mut self,
        page: Rc<TreePage>,
        weight: f64,
        depth: usize,
        pages: &mut Pages,
    ) -> Option<()> {
        self.tree_pages += weight;
        if page.is_leaf {
            self.tree_rows += weight * tids(&page).len() as f64;
            return Some(());
        }
        // The last child is seldom full, so it stands only for itself.
        let (last, others) = children(&page).split_last().filter(|_| depth < MAX_POSTING_DEPTH)?;
        let count = others.len().min(SAMPLED_CHILDREN);
        let sampled = (0..count).map(|place| {
            let child = &others[(2 * place + 1) * others.len() / (2 * count)];
            (child, others.len() as f64 / count as f64)
        });
        for (child, factor) in sampled.chain([(last, 1.0)]) {
            self.count_tree(
                pages.posting_page(block_of(child)?)?,
                weight * factor,
                depth + 1,
                pages,
            )?;
        }
        Some(())
    }

    /// Returns the key's size, once it has all its entries.
    pub fn finish(&mut self, entry_pages: u32) -> InvertedKey {
        self.listed.sort_unstable();
        InvertedKey {
            rows: (self.listed.len() as f64 + self.tree_rows) as f32,
            entry_pages,
            posting_pages: self.tree_pages as f32,
        }
    }

    /// Appends the table pages of the listed rows, and of those in up to `leaves` evenly spaced leaves of
    /// each tree.
    pub fn add_blocks(&self, leaves: usize, pages: &mut Pages, blocks: &mut Vec<u32>) {
        let block = |tid: &u64| (tid >> OFFSET_BITS) as u32;
        let mut add = |list: &[u64]| {
            blocks.extend(list.chunk_by(|a, b| block(a) == block(b)).map(|run| block(&run[0])));
        };
        add(&self.listed);
        for root in &self.roots {
            let shares = (0..leaves).map(|place| (place as f64 + 0.5) / leaves as f64);
            let mut found: Vec<_> = shares.filter_map(|own| leaf_at(root, own, pages)).collect();
            found.dedup_by(|a, b| Rc::ptr_eq(a, b));
            found.iter().for_each(|leaf| add(tids(leaf)));
        }
    }

    /// Visits the key's rows on one table page.
    pub fn visit_block(
        &self,
        block: u32,
        pages: &mut Pages,
        mut visit: impl FnMut(u64),
    ) -> Option<()> {
        let [start, end] = [0, 1].map(|next| (u64::from(block) + next) << OFFSET_BITS);
        let mut visit_list = |list: &[u64]| {
            let from = list.partition_point(|&tid| tid < start);
            list[from..].iter().copied().take_while(|&tid| tid < end).for_each(&mut visit);
        };
        visit_list(&self.listed);
        for root in &self.roots {
            let [first, last] = [start, end - 1].map(|tid| leaf_of(root, tid, pages));
            let (first, last) = (first?, last?);
            visit_list(tids(&first));
            if !Rc::ptr_eq(&first, &last) {
                visit_list(tids(&last));
            }
        }
        Some(())
    }
}

/// Returns the leaf that has a TID, if any does.
fn leaf_of(root: &Rc<TreePage>, tid: u64, pages: &mut Pages) -> Option<Rc<TreePage>> {
    // Each child is listed with its highest TID, which the last one need not keep to.
    let is_before = |child: &Child| tid_at(&child[CHILD_BLOCK_BYTES..]) < Some(tid);
    descend(root, pages, |all| {
        all.split_last().map_or(0, |(_, bounded)| bounded.partition_point(is_before))
    })
}

/// Returns the leaf that has about this share of the tree's leaves before it.
fn leaf_at(root: &Rc<TreePage>, mut share: f64, pages: &mut Pages) -> Option<Rc<TreePage>> {
    descend(root, pages, |all| {
        let place = share * all.len() as f64;
        share = place.fract();
        place as usize
    })
}

/// Goes down to a leaf, by the child whose position `choose` returns on each inner page.
fn descend(
    root: &Rc<TreePage>,
    pages: &mut Pages,
    mut choose: impl FnMut(&[Child]) -> usize,
) -> Option<Rc<TreePage>> {
    let mut page = Rc::clone(root);
    for _ in 0..MAX_DEPTH {
        if page.is_leaf {
            return Some(page);
        }
        let all = children(&page);
        page = pages.posting_page(block_of(all.get(choose(all))?)?)?;
    }
    None
}

fn contents(page: &TreePage) -> &[u8] {
    page.page.lower_part().get(RIGHT_BOUND_BYTES..).unwrap_or_default()
}

fn children(inner: &TreePage) -> &[Child] {
    contents(inner).as_chunks().0
}

fn tids(leaf: &TreePage) -> &[u64] {
    leaf.tids.get_or_init(|| {
        let mut rest = contents(leaf);
        let mut all = Vec::with_capacity(rest.len());
        while let Some(later) = decode_segment(rest, &mut all) {
            rest = later;
        }
        all
    })
}

/// Appends the TIDs of the segment that `bytes` starts with, and returns the bytes after it. A segment
/// has its first TID, and then the distance to each next one, in seven bits to a byte.
fn decode_segment<'b>(bytes: &'b [u8], all: &mut Vec<u64>) -> Option<&'b [u8]> {
    let (mut tid, length) = (tid_at(bytes)?, usize::from(u16_at(bytes, TID_BYTES)?));
    let rest = bytes.get(SEGMENT_HEADER_BYTES..)?;
    let mut shift = 0_u32;
    all.push(tid);
    for &byte in rest.get(..length)? {
        tid = tid.wrapping_add(u64::from(byte & 0x7f).wrapping_shl(shift));
        shift += 7;
        if byte & 0x80 == 0 {
            all.push(tid);
            shift = 0;
        }
    }
    Some(rest.get(length.next_multiple_of(2)..).unwrap_or_default())
}

fn tid_at(bytes: &[u8]) -> Option<u64> {
    Some(u64::from(block_of(bytes)?) << OFFSET_BITS | u64::from(offset_of(bytes)?))
}
