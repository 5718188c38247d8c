//! Counts the search of an index that is not a B-tree.

use super::Term;
use super::counter::WorkCounter;
use crate::cost::NodeContext;
use crate::plan::{Attribute, IndexMethod};
use crate::stats::ratio;

/// Pages read in one search of a GIN index, or of one whose method is unknown. Guessed.
const SEARCH_PAGES: f64 = 3.0;
/// Pages read in one search of a hash index. Derived from `_hash_first`, which keeps the metapage
/// in the relation's cache and reads the bucket.
const HASH_SEARCH_PAGES: f64 = 1.0;
/// The pages that a search of a GiST or SP-GiST index reads on each level, as the regions of its
/// pages overlap. Guessed.
const PAGES_PER_LEVEL: f64 = 1.2;
/// The pages of a BRIN range. Derived from the default of `pages_per_range`.
const BRIN_RANGE_PAGES: f64 = 128.0;
/// What the planner's cost of a GIN search has for each row, in pages. Derived from the defaults of
/// `cpu_index_tuple_cost`, `cpu_operator_cost` and `random_page_cost`.
const PLANNED_ROW_PAGES: f64 = 0.0075 / 4.0;

impl WorkCounter {
    /// Counts `searches` searches, whose matches fill `leaves` pages in all.
    pub(super) fn other_index(&mut self, ctx: NodeContext, searches: f64, leaves: f64) {
        let (node, flow) = (ctx.node(), ctx.flow());
        let index_pages = node.get(Attribute::IndexPages);
        let pages = match node.index_method() {
            IndexMethod::Brin => {
                let ranges = node.get(Attribute::TablePages) / BRIN_RANGE_PAGES;
                self.add(Term::TestedEntry, searches * ranges);
                return self.add(Term::OtherIndexRead, searches * index_pages);
            }
            IndexMethod::Hash => HASH_SEARCH_PAGES * searches + leaves,
            IndexMethod::Gin => {
                // The planner has asked the operator class how many keys the search has.
                let planned =
                    node.get(Attribute::CostPages) - PLANNED_ROW_PAGES * node.get(Attribute::Rows);
                let pending = node.get(Attribute::PendingPages);
                let pages = match node.search {
                    Some(search) => searches * f64::from(search.index_pages),
                    None => (flow.runs * (planned - pending)).max(SEARCH_PAGES * searches),
                };
                let tests = node.search.map_or(0.0, |own| f64::from(own.key_tests));
                self.add(Term::TestedEntry, searches * tests);
                self.add(Term::InvertedPage, pages);
                self.add(Term::PendingPage, searches * pending);
                pages + searches * pending
            }
            IndexMethod::Gist | IndexMethod::SpGist => {
                let fanout = ratio(node.get(Attribute::TableRows), index_pages).max(2.0);
                let levels = 1.0 + index_pages.max(1.0).log(fanout).ceil();
                let visited = node.get(Attribute::IndexVisitedShare) * index_pages;
                let pages = match node.search {
                    // `leaves` then has all the pages but the root.
                    Some(search) => {
                        (searches + leaves).max(searches * levels.min(search.index_pages.into()))
                    }
                    None => {
                        searches * visited.max(PAGES_PER_LEVEL * levels).min(index_pages) + leaves
                    }
                };
                let term = if visited > 0.0 { Term::TestedSignature } else { Term::TestedEntry };
                self.add(term, pages * fanout);
                self.add(Term::RankedEntry, pages * fanout * node.get(Attribute::OrdersByDistance));
                pages
            }
            IndexMethod::Other | IndexMethod::Btree => SEARCH_PAGES * searches + leaves,
        };
        self.add(Term::OtherIndexTuple, flow.examined);
        self.add(Term::OtherIndexRead, pages);
    }
}
