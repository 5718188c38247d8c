//! Adds up the index entries that a search finds on the leaves that are read for it.

use resource_model::facts::RangeSample;

use super::catalog::{self, Relation};

/// This many of the entries are looked up in the visibility map. Guessed.
const VISIBILITY_TESTS: usize = 64;

#[derive(Default)]
pub struct EntrySample {
    found: RangeSample,
    /// The table page of each match so far.
    visits: Vec<u32>,
    /// Those of the current range, with each page once for each leaf.
    leaf_pages: Vec<u32>,
    /// Those of the earlier ranges, with each page once for each range.
    range_pages: Vec<u32>,
}

impl EntrySample {
    /// Counts a page of the index that the scan has to read, and that stands for `weight` such pages.
    pub fn add_page(&mut self, weight: f32) {
        self.found.index_pages += weight;
        self.found.is_partial |= weight > 1.0;
    }

    /// Adds the `entries` of a leaf. `matches` has the table page of each that meets all conditions.
    pub fn add_leaf(&mut self, entries: usize, matches: Vec<u32>, weight: f32) {
        let page_visits = page_changes(self.visits.last(), &matches);
        self.visits.extend(&matches);
        let (found, count) = (&mut self.found, matches.len());
        let pages = distinct(matches);
        for (total, count) in [
            (&mut found.entries, entries),
            (&mut found.matches, count),
            (&mut found.page_visits, page_visits),
            (&mut found.leaf_pages, pages.len()),
        ] {
            *total += weight * count as f32;
        }
        found.sampled_leaves += u32::from(count > 0);
        self.leaf_pages.extend(pages);
    }

    /// Notes that the scan has to test a match again on the table's row.
    pub fn add_recheck(&mut self) {
        self.found.is_rechecked = true;
    }

    pub fn end_range(&mut self) {
        self.found.ranges += 1;
        self.found.sampled_leaf_pages += self.leaf_pages.len() as u32;
        self.range_pages.extend(distinct(std::mem::take(&mut self.leaf_pages)));
    }

    /// `table` is the heap table that the entries point to. Returns `None` for a partial sample without a match, as
    /// the matches may all lie in the leaves that were not read.
    pub fn finish(self, table: Relation) -> Option<RangeSample> {
        if self.found.is_partial && self.found.sampled_leaves == 0 {
            return None;
        }
        let mut found =
            RangeSample { sampled_range_pages: self.range_pages.len() as u32, ..self.found };
        let pages = distinct(self.range_pages);
        found.sampled_pages = pages.len() as u32;
        found.page_span =
            pages.first().zip(pages.last()).map_or(0, |(first, last)| last - first + 1);
        let tested =
            self.visits.iter().step_by(self.visits.len().div_ceil(VISIBILITY_TESTS).max(1));
        found.visible.tested = tested.len() as u32;
        found.visible.passed = catalog::count_all_visible(table, tested.copied());
        Some(found)
    }
}

/// Counts the entries that point to another table page than the one before them, which for the first is `last`.
pub fn page_changes<'a>(mut last: Option<&'a u32>, pages: &'a [u32]) -> usize {
    pages.iter().filter(|&page| last.replace(page) != Some(page)).count()
}

fn distinct(mut pages: Vec<u32>) -> Vec<u32> {
    pages.sort_unstable();
    pages.dedup();
    pages
}
