//! Looks a scan's conditions up in a B-tree, and counts the entries that it would find.
//!
//! The planner knows one column at a time, and only its most common values. Nor does it know where in the
//! table the rows of a value lie. The index has both. No table page is read.
//!
//! - `keys` turns the conditions into ranges of the index, and compares tuples with them.
//! - `pages` reads the pages, within a budget.
//!
//! A range of a few leaves is read whole. Of a longer one, both ends and some evenly spaced subtrees are
//! read, and each of those stands for its neighbours. No lock is held between two pages, so a concurrent
//! split can hide some entries. Each function returns `None` for a page that is not what it expects.

mod keys;
mod pages;

use std::ops::Range;

use resource_model::facts::RangeSample;

pub use keys::{Condition, Test};

use super::catalog::{self, Relation};
use keys::{Place, Search};
use pages::{Pages, TreePage};

/// Of the subtrees between the two ends of a search's ranges, this many are read. Guessed.
const SAMPLED_SUBTREES: usize = 4;
/// This many comparisons with single entries count as a page of the budget. Guessed.
const COMPARISONS_PER_PAGE: usize = 100;
/// This many of the entries are looked up in the visibility map. Guessed.
const VISIBILITY_TESTS: usize = 64;

/// Samples the entries of `index` that meet the conditions. It reads at most `budget` pages, and takes
/// those that it has read off that.
///
/// # Safety
/// `index` is a B-tree on the heap table `table`, and the conditions are those of a scan of it. What the
/// comparisons allocate is left in the current memory context.
pub unsafe fn sample(
    index: Relation,
    table: Relation,
    conditions: &[Condition],
    budget: &mut usize,
) -> Option<RangeSample> {
    // SAFETY: see above.
    let search = unsafe { Search::new(index, conditions) }?;
    let ranges = search.ranges()?;
    let mut walk = Walk {
        search: &search,
        pages: Pages::new(index, budget),
        found: RangeSample { ranges: ranges.len() as u32, ..RangeSample::default() },
        visits: Vec::new(),
        leaf_pages: Vec::new(),
    };
    let (root, level) = walk.pages.root()?;
    let share = Share { weight: 1.0, subtrees: SAMPLED_SUBTREES / ranges.len().max(1) };
    let mut table_pages = Vec::new();
    for [start, end] in &ranges {
        walk.visit(root, level, [Some(start), Some(end)], share)?;
        walk.found.sampled_leaf_pages += walk.leaf_pages.len() as u32;
        table_pages.extend(distinct(std::mem::take(&mut walk.leaf_pages)));
    }
    Some(walk.finish(table_pages, table))
}

/// The part that one subtree has in a sample.
#[derive(Clone, Copy)]
struct Share {
    /// How many subtrees it stands for.
    weight: f32,
    /// How many of its own subtrees are read, besides those that a range ends in.
    subtrees: usize,
}

struct Walk<'a> {
    search: &'a Search<'a>,
    pages: Pages<'a>,
    found: RangeSample,
    /// The table page of each matching entry so far.
    visits: Vec<u32>,
    /// Those of the current range, with each page once for each leaf.
    leaf_pages: Vec<u32>,
}

impl Walk<'_> {
    /// Samples what lies between two places in one subtree. A place that is `None` lies beyond the subtree.
    fn visit(
        &mut self,
        block: u32,
        level: u32,
        ends: [Option<&Place>; 2],
        share: Share,
    ) -> Option<()> {
        let page = self.pages.get(block, level)?;
        let keyed = page.keyed_tuples();
        let position = |place: Option<&Place>, otherwise: usize| {
            place.map_or(Some(otherwise), |place| first_not_before(&page, keyed.clone(), place))
        };
        let (start, end) = (position(ends[0], keyed.start)?, position(ends[1], keyed.end)?);
        if level == 0 {
            return self.add_leaf(&page, start..end, share.weight);
        }
        // A child's keys begin at its own tuple, so each end lies in the child before its position.
        let (first, last) = (start - 1, end - 1);
        if first >= last {
            let is_empty = first > last;
            return if is_empty {
                Some(())
            } else {
                self.visit(page.child(first)?, level - 1, ends, share)
            };
        }
        let at_end = Share { subtrees: share.subtrees / 2, ..share };
        let [has_start, has_end] = ends.map(|own| own.is_some());
        if has_start {
            self.visit(page.child(first)?, level - 1, [ends[0], None], at_end)?;
        }
        self.visit_some(
            &page,
            first + usize::from(has_start)..last + usize::from(!has_end),
            share,
        )?;
        if has_end {
            self.visit(page.child(last)?, level - 1, [None, ends[1]], at_end)?;
        }
        Some(())
    }

    /// Samples children that lie wholly within a range.
    fn visit_some(&mut self, page: &TreePage, children: Range<usize>, share: Share) -> Option<()> {
        let (all, taken) = (children.len(), children.len().min(share.subtrees.max(1)));
        // The matches of a later key lie in a few runs of leaves, which a sample would miss or overrate.
        if taken < all && self.search.comparisons_per_entry() > 0 {
            return None;
        }
        (0..taken).try_for_each(|place| {
            let at = children.start + (2 * place + 1) * all / (2 * taken);
            let weight = share.weight * all as f32 / taken as f32;
            let share = Share { weight, subtrees: share.subtrees / taken };
            self.visit(page.child(at)?, page.level - 1, [None; 2], share)
        })
    }

    fn add_leaf(&mut self, page: &TreePage, tuples: Range<usize>, weight: f32) -> Option<()> {
        self.pages
            .charge(tuples.len() * self.search.comparisons_per_entry() / COMPARISONS_PER_PAGE)?;
        let (before, mut entries) = (self.visits.len(), 0);
        for at in tuples.clone().filter(|&at| !page.page.is_dead(at)) {
            let (tuple, blocks) = page.entry(at)?;
            entries += blocks.len();
            if self.search.matches(tuple)? {
                self.visits.extend(blocks);
            }
        }
        let mut pages = self.visits[before..].to_vec();
        let matches = pages.len();
        pages.dedup();
        let stays = pages.first().is_some_and(|first| self.visits[..before].last() == Some(first));
        let page_visits = pages.len() - usize::from(stays);
        let pages = distinct(pages);

        let found = &mut self.found;
        for (total, count) in [
            (&mut found.leaves, usize::from(!tuples.is_empty())),
            (&mut found.entries, entries),
            (&mut found.matches, matches),
            (&mut found.page_visits, page_visits),
            (&mut found.leaf_pages, pages.len()),
        ] {
            *total += weight * count as f32;
        }
        found.is_partial |= weight > 1.0;
        found.sampled_leaves += u32::from(matches > 0);
        self.leaf_pages.extend(pages);
        Some(())
    }

    /// `pages` has each table page once for each range.
    fn finish(self, pages: Vec<u32>, table: Relation) -> RangeSample {
        let mut found = RangeSample { sampled_range_pages: pages.len() as u32, ..self.found };
        let pages = distinct(pages);
        found.sampled_pages = pages.len() as u32;
        found.page_span =
            pages.first().zip(pages.last()).map_or(0, |(first, last)| last - first + 1);
        let tested =
            self.visits.iter().step_by(self.visits.len().div_ceil(VISIBILITY_TESTS).max(1));
        found.visible.tested = tested.len() as u32;
        found.visible.passed = catalog::count_all_visible(table, tested.copied());
        found
    }
}

fn distinct(mut pages: Vec<u32>) -> Vec<u32> {
    pages.sort_unstable();
    pages.dedup();
    pages
}

/// Returns the position of the first of some tuples that does not lie before the place.
fn first_not_before(page: &TreePage, tuples: Range<usize>, place: &Place) -> Option<usize> {
    let (mut low, mut high) = (tuples.start, tuples.end);
    while low < high {
        let middle = low.midpoint(high);
        if place.follows(page.tuple(middle)?)? {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    Some(low)
}
