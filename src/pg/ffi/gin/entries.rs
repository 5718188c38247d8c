//! Finds the entries of a key in a GIN index's entry tree.

use std::cmp::Ordering;

use resource_model::facts::InvertedKey;

use super::class::Key;
use super::pages::{Pages, TreePage};
use super::postings::Postings;
use crate::pg::ffi::index::MAX_DEPTH;
use crate::pg::ffi::page::{block_of, first_not_before};

/// The root of the entry tree. Derived from `GIN_ROOT_BLKNO`.
const ROOT: u32 = 1;
/// A prefix or a range whose entries fill more leaves than this is not counted. Guessed.
const MAX_LEAVES: usize = 16;

/// Returns the size of a key, and its rows.
pub fn find(pages: &mut Pages, key: Key) -> Option<(InvertedKey, Postings)> {
    let (mut page, mut entry_pages) = (pages.entry_page(ROOT)?, 1);
    while !page.is_leaf {
        // An inner tuple has the highest key of its child. The rightmost child has no bound.
        let bounded =
            page.page.tuple_count().checked_sub(usize::from(page.right_link.is_none()))?;
        let at = position_of(&page, bounded, key)?;
        let next = page.page.tuple(at).and_then(block_of).or(page.right_link)?;
        page = pages.entry_page(next).filter(|_| entry_pages < MAX_DEPTH)?;
        entry_pages += 1;
    }
    let mut postings = Postings::default();
    let mut start = position_of(&page, page.page.tuple_count(), key)?;
    for _ in 0..MAX_LEAVES {
        let mut has_ended = false;
        for at in start..page.page.tuple_count() {
            let tuple = page.page.tuple(at)?;
            // SAFETY: the page is one of the entry tree.
            let place = unsafe { key.place_of(tuple) };
            if place == Ordering::Equal {
                postings.add_entry(tuple, pages)?;
            }
            has_ended = place.is_gt() || (place.is_eq() && !key.is_partial());
            if has_ended {
                break;
            }
        }
        match page.right_link.filter(|_| !has_ended) {
            Some(next) => page = pages.entry_page(next).filter(|own| own.is_leaf)?,
            None => return Some((postings.finish(entry_pages as u32), postings)),
        }
        (start, entry_pages) = (0, entry_pages + 1);
    }
    None
}

/// Returns the position of the first of the page's first `count` tuples that is not less than the key.
fn position_of(page: &TreePage, count: usize, key: Key) -> Option<usize> {
    // SAFETY: the page is one of the entry tree.
    first_not_before(0..count, |at| Some(unsafe { key.follows(page.page.tuple(at)?) }))
}
