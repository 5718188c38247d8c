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

use resource_model::facts::{RangeSample, Tally};

pub use keys::{Condition, Test};

use super::catalog::Relation;
use super::entry_sample::{EntrySample, page_changes};
use super::page::{SearchedIndex, evenly_spaced, first_not_before};
use keys::{Place, Search};
use pages::{Pages, TreePage};

/// Of the subtrees between the two ends of a search's ranges, this many are read. Guessed.
const SAMPLED_SUBTREES: usize = 4;
/// The locality at either end of an index is that of this many entries. Guessed.
const FIRST_ENTRIES: usize = 100;

/// Samples the entries of `index` that meet the conditions.
///
/// # Safety
/// `index` is a B-tree on the heap table `table`, and the conditions are those of a scan of it. What the
/// comparisons allocate is left in the current memory context.
pub unsafe fn sample(
    index: SearchedIndex,
    table: Relation,
    conditions: &[Condition],
) -> Option<RangeSample> {
    // SAFETY: see above.
    let search = unsafe { Search::new(index.relation, conditions) }?;
    let ranges = search.ranges()?;
    let mut walk =
        Walk { search: &search, pages: Pages::new(index), sample: EntrySample::default() };
    let (root, level) = walk.pages.root()?;
    let share = Share { weight: 1.0, subtrees: SAMPLED_SUBTREES / ranges.len().max(1) };
    for [start, end] in &ranges {
        walk.visit(root, level, [Some(start), Some(end)], share)?;
        walk.sample.end_range();
    }
    walk.sample.finish(table)
}

/// Returns how many of the first entries of a B-tree point to another table page than the one before them. A
/// backward scan begins with the last ones.
pub fn first_page_changes(index: SearchedIndex, is_backward: bool) -> Option<Tally> {
    let mut pages = Pages::new(index);
    let (root, level) = pages.root()?;
    let mut page = pages.get(root, level)?;
    while page.level > 0 {
        let keyed = page.keyed_tuples();
        let child = page.child(if is_backward { keyed.end } else { keyed.start } - 1)?;
        page = pages.get(child, page.level - 1)?;
    }
    let live = page.keyed_tuples().filter(|&at| !page.page.is_dead(at));
    let mut blocks: Vec<u32> = live.filter_map(|at| page.entry(at)).flat_map(|own| own.1).collect();
    if is_backward {
        blocks.reverse();
    }
    blocks.truncate(FIRST_ENTRIES + 1);
    let (first, rest) = blocks.split_first()?;
    Some(Tally { tested: rest.len() as u32, passed: page_changes(Some(first), rest) as u32 })
}

/// The part that one subtree has in a sample.
#[derive(Clone, Copy)]
struct Share {
    /// How many subtrees it stands for.
    weight: f32,
    /// How many of its own subtrees are read, besides those that a range ends in.
    subtrees: usize,
}

struct Walk<'s, 'a> {
    search: &'s Search<'s>,
    pages: Pages<'a>,
    sample: EntrySample,
}

impl Walk<'_, '_> {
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
            place.map_or(Some(otherwise), |place| {
                first_not_before(keyed.clone(), |at| place.follows(page.tuple(at)?))
            })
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
        let mut taken = evenly_spaced(children.len(), share.subtrees);
        // The matches of a later key lie in a few runs of leaves, which a sample would miss or overrate.
        if taken.len() < children.len() && self.search.comparisons_per_entry() > 0 {
            return None;
        }
        let subtrees = share.subtrees / taken.len().max(1);
        taken.try_for_each(|(at, stands_for)| {
            let share = Share { weight: share.weight * stands_for, subtrees };
            self.visit(page.child(children.start + at)?, page.level - 1, [None; 2], share)
        })
    }

    fn add_leaf(&mut self, page: &TreePage, tuples: Range<usize>, weight: f32) -> Option<()> {
        self.pages.index.charge_comparisons(tuples.len() * self.search.comparisons_per_entry())?;
        if !tuples.is_empty() || weight > 1.0 {
            self.sample.add_page(weight);
        }
        let (mut matches, mut entries) = (Vec::new(), 0);
        for at in tuples.filter(|&at| !page.page.is_dead(at)) {
            let (tuple, blocks) = page.entry(at)?;
            entries += blocks.len();
            if self.search.matches(tuple)? {
                matches.extend(blocks);
            }
        }
        self.sample.add_leaf(entries, matches, weight);
        Some(())
    }
}
