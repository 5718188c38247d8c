//! Counts the accesses that miss the processor's caches or the buffer pool.
//!
//! The first visit of a statement to a page depends on the size of the whole relation. A later one
//! depends only on the pages that the statement uses, and costs nothing more if it follows at once.

use super::Term;
use super::access::has_later_terms;
use super::counter::WorkCounter;
use crate::cost::NodeContext;
use crate::plan::{Attribute, Inference, PAGE_BYTES};
use crate::stats::ratio;

/// Data up to this size stays in the processor's nearest caches. Guessed.
const NEAR_CPU_CACHE_BYTES: f64 = 256.0 * 1024.0;
/// Data that is this many doublings larger than [`NEAR_CPU_CACHE_BYTES`] misses the processor's
/// caches on every access. Guessed.
const CPU_CACHE_DOUBLINGS: f64 = 8.0;
/// The size at which half of all accesses miss the last-level cache. Guessed.
const LAST_LEVEL_CACHE_BYTES: f64 = 32e6;

/// A scan uses a ring buffer if its table is larger than the buffer pool divided by this. Derived
/// from `initscan` in PostgreSQL's heapam.c.
const RING_BUFFER_DIVISOR: f64 = 4.0;
/// Half of a table is outside the buffer pool when it is this many times as large. The second figure is
/// for a scan with a ring buffer, which leaves nothing there. Both are guessed.
const HALF_MISSED_POOLS: f64 = 1.2;
const RING_HALF_MISSED_POOLS: f64 = 0.5;
/// The chance that a few pages of a large table are still there from an earlier statement. Guessed.
const KEPT_SHARE: f64 = 0.5;

/// A node's visits to the pages of one relation.
#[derive(Clone, Copy)]
pub(super) struct Visits {
    /// The distinct pages.
    first: f64,
    /// The visits to a page that was last visited a while ago.
    later: f64,
    relation_pages: f64,
    /// The pages of all the partitions that are scanned, as a multiple of this one's.
    partitions: f64,
}

impl Visits {
    /// Divides the visits of a scan. `order` is how nearly its runs follow each other through the relation.
    pub fn of(ctx: NodeContext, visits: f64, relation_pages: f64, order: f64) -> Self {
        if !has_later_terms(ctx) {
            return Self { first: visits, later: 0.0, relation_pages, partitions: 1.0 };
        }
        let runs = ctx.flow().runs;
        let with_new_keys = visits * ratio(ctx.sought_keys(runs), runs);
        let pages = relation_pages.max(1.0);
        let drawn = pages * (1.0 - (-with_new_keys / pages).exp());
        // One run seldom comes back to a page, unless it has more visits than there are pages.
        let first = drawn.max(ratio(visits, runs.max(1.0)).min(pages));
        let partitions = ctx.inferred(Inference::AppendedPagesFactor).max(1.0);
        Self { first, later: (visits - first) * (1.0 - order), relation_pages, partitions }
    }
}

impl NodeContext<'_> {
    fn uses_ring_buffer(self) -> bool {
        self.operator().is_full_scan()
            && RING_BUFFER_DIVISOR * self.get(Attribute::TablePages)
                > self.get(Attribute::CachePages)
    }

    /// Returns how many processes each do all of the node's work, in place of dividing it.
    fn copies(self) -> f64 {
        let source = self.node().link(Attribute::ParamSource);
        let driver = source.and_then(|at| self.tree.node(at).parent).unwrap_or(self.at);
        if self.tree.is_partial(driver) { 1.0 } else { self.flow().processes.max(1.0) }
    }

    /// Returns the term that counts a scan's reads from outside the buffer pool.
    pub(super) fn buffer_miss_term(self) -> Term {
        if self.uses_ring_buffer() { Term::RingPage } else { Term::UncachedPage }
    }

    /// Returns the distinct keys among `lookups` look-ups of a join.
    pub(super) fn sought_keys(self, lookups: f64) -> f64 {
        let source = (self.inferred(Inference::KeySource) as usize).checked_sub(1);
        let bounds = [
            source.map(|scan| self.flows[scan].rows),
            Some(self.inferred(Inference::SoughtKeys)).filter(|&keys| keys > 0.0),
        ];
        bounds.into_iter().flatten().fold(lookups, f64::min)
    }
}

impl WorkCounter {
    pub(super) fn cpu_cache_misses(&mut self, visits: Visits) {
        let [all_bytes, used_bytes] = [visits.relation_pages, visits.first]
            .map(|pages| visits.partitions * pages * PAGE_BYTES);
        self.add(Term::ColdPage, visits.first * cpu_cache_miss_share(all_bytes));
        self.add(Term::FarPage, visits.first * last_level_miss_share(all_bytes));
        self.add(Term::ColdRevisit, visits.later * cpu_cache_miss_share(used_bytes));
        self.add(Term::FarRevisit, visits.later * last_level_miss_share(used_bytes));
    }

    pub(super) fn buffer_misses(&mut self, ctx: NodeContext, visits: Visits) {
        let table_pages = ctx.get(Attribute::TablePages);
        if !has_later_terms(ctx) {
            self.add(Term::RingPage, if ctx.uses_ring_buffer() { visits.first } else { 0.0 });
            return self
                .add(Term::UncachedPage, visits.first * format_1_miss_share(ctx, table_pages));
        }
        let pool_pages = ctx.get(Attribute::CachePages) / visits.partitions;
        // Processes that do the same work at the same time read each page for one another.
        let later = ((visits.first + visits.later) / ctx.copies() - visits.first).max(0.0);
        if ctx.uses_ring_buffer() {
            let share = miss_share(table_pages, RING_HALF_MISSED_POOLS * pool_pages);
            return self.add(Term::RingPage, (visits.first + later) * share);
        }
        let left_share = KEPT_SHARE * (1.0 - ratio(visits.first, pool_pages)).max(0.0);
        let first_share = miss_share(table_pages, HALF_MISSED_POOLS * pool_pages);
        let later_share = (1.0 - ratio(pool_pages, visits.first)).max(0.0);
        self.add(
            Term::UncachedPage,
            visits.first * first_share * (1.0 - left_share) + later * later_share,
        );
    }

    /// Counts the cache misses of `accesses` random accesses to `bytes` of a node's own memory.
    pub(super) fn random_accesses(&mut self, ctx: NodeContext, accesses: f64, bytes: f64) {
        self.add(Term::ColdProbe, accesses * cpu_cache_miss_share(bytes));
        if has_later_terms(ctx) {
            self.add(Term::FarProbe, accesses * last_level_miss_share(bytes));
        }
    }

    /// Counts the page faults of parallel workers in `visits` visits to a relation of `pages` pages. A
    /// worker is a new process, so it has to map each buffer that it touches.
    pub(super) fn map_pages(&mut self, ctx: NodeContext, term: Term, visits: f64, pages: f64) {
        let processes = ctx.flow().processes;
        let buffers = pages.min(ctx.get(Attribute::CachePages));
        let touched = buffers * (1.0 - (-ratio(visits, processes * buffers)).exp());
        if has_later_terms(ctx) {
            self.add(term, (processes - 1.0) * touched);
        }
    }
}

/// Returns the share of random accesses to `bytes` of data that miss the processor's caches.
pub(super) fn cpu_cache_miss_share(bytes: f64) -> f64 {
    ((bytes / NEAR_CPU_CACHE_BYTES).max(1.0).log2() / CPU_CACHE_DOUBLINGS).min(1.0)
}

fn last_level_miss_share(bytes: f64) -> f64 {
    bytes / (bytes + LAST_LEVEL_CACHE_BYTES)
}

/// Returns the share of a table's pages that are not in shared buffers when a statement starts, given the
/// size at which half are not.
fn miss_share(pages: f64, half_missed_pages: f64) -> f64 {
    ratio(pages.powi(3), pages.powi(3) + half_missed_pages.powi(3))
}

/// Returns that share as a model of format 1 has it.
fn format_1_miss_share(ctx: NodeContext, pages: f64) -> f64 {
    ratio(pages, pages + ctx.get(Attribute::CachePages)).powi(2)
}
