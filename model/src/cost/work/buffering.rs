//! The work of operators that hold rows: hashing, sorting, grouping and caching.

use super::{Tally, Term, coldness, log2};
use crate::cost::Site;
use crate::plan::{Fact, KeyKind, Operator};
use crate::stats::ratio;

/// An Incremental Sort joins smaller groups into batches of this many rows.
const MIN_SORT_BATCH: f64 = 32.0;

impl Tally {
    pub(super) fn hash(&mut self, site: Site) {
        let rows = site.input_rows();
        self.keys(site, rows);
        self.add(Term::ColdProbe, rows * coldness(resident_bytes(site)));
        self.store(site, rows, site.fact(Fact::Width));
        self.spill(rows * overflow_share(site), site.fact(Fact::Width));
    }

    pub(super) fn hash_join(&mut self, site: Site) {
        let (flow, probes) = (site.flow(), site.input_rows());
        self.add(Term::HashTable, site.inner().map_or(0.0, |hash| hash.flow().loops));
        self.keys(site, probes + flow.examined);
        self.add(Term::HashProbe, probes);
        self.add(Term::Match, flow.examined);
        self.add(Term::ColdProbe, (probes + flow.examined) * coldness(resident_bytes(site)));
        // Later batches write and read the outer rows, and read the inner ones back.
        let spilled = overflow_share(site);
        self.spill(2.0 * probes * spilled, site.input_width());
        if let Some(hash) = site.inner() {
            self.spill(hash.flow().rows * spilled, hash.fact(Fact::Width));
        }
    }

    pub(super) fn materialize(&mut self, site: Site) {
        let width = site.fact(Fact::Width);
        self.store(site, site.input_rows(), width);
        self.add(Term::ReplayedRow, site.flow().rows);
        if site.memory_load() > 1.0 {
            self.spill(site.flow().rows, width);
        }
    }

    pub(super) fn memoize(&mut self, site: Site) {
        let flow = site.flow();
        self.keys(site, 2.0 * flow.loops);
        self.add(Term::HashTable, flow.processes);
        self.add(Term::HashProbe, flow.loops);
        self.add(Term::ColdProbe, flow.loops * coldness(resident_bytes(site)));
        self.add(Term::CacheMiss, site.outer().map_or(0.0, |input| input.flow().loops));
        self.store(site, site.input_rows(), site.fact(Fact::Width));
    }

    pub(super) fn function_scan(&mut self, site: Site) {
        // The function runs to its end, however little of its result is read.
        let flow = site.flow();
        let rows = ratio(flow.examined, flow.share).max(flow.examined)
            * ratio(site.function_calls(), flow.loops);
        self.add(Term::StoreStart, site.function_calls());
        self.add(Term::GeneratedRow, rows);
        self.add(Term::ReplayedRow, flow.examined);
        self.keep_all(site, rows);
    }

    /// All scans of a CTE share one store; each is charged its part of filling it.
    pub(super) fn cte_scan(&mut self, site: Site) {
        let flow = site.flow();
        let filled = site.node().link(Fact::Source).map_or(0.0, |cte| site.flows[cte].rows);
        self.add(Term::ReplayedRow, flow.examined);
        self.keep_all(site, filled.min(flow.examined));
    }

    pub(super) fn recursive_union(&mut self, site: Site) {
        let rows = site.input_rows() + site.inner_rows();
        self.keys(site, rows);
        self.store(site, site.flow().rows, site.fact(Fact::Width));
        self.add(Term::Rescan, site.inner().map_or(0.0, |step| step.flow().loops));
    }

    pub(super) fn sort(&mut self, site: Site) {
        let (rows, width) = (site.input_rows(), site.fact(Fact::Width));
        let mut batch = site.rows_per_fill();
        if site.operator() == Operator::IncrementalSort {
            let whole = site.outer().map_or(0.0, |input| input.fact(Fact::Rows));
            batch = batch.min(ratio(whole, site.fact(Fact::Groups).max(1.0)).max(MIN_SORT_BATCH));
            self.keys(site, rows);
        }
        self.add(Term::SortStart, ratio(rows, batch).max(1.0));
        if let Some(bound) = site.sort_bound() {
            // Most rows lose their one comparison with the worst row kept.
            let admitted = (bound * (1.0 + (batch / bound).ln())).min(batch);
            self.copy(site, rows, width);
            self.compare(site, rows, 1.0 + 2.0 * admitted / batch * log2(bound), 0.0);
            return;
        }
        self.store(site, rows, width);
        self.add(Term::ReplayedRow, site.flow().rows);
        self.add(Term::ColdProbe, rows * coldness(resident_bytes(site)));
        let [distinct, combinations] =
            [Fact::LeadingKeyDistinct, Fact::KeysDistinct].map(|fact| match site.fact(fact) {
                0.0 => batch,
                known => known.min(batch),
            });
        // Rows that are equal in all keys take one comparison to be left where they are.
        let later_keys = site.fact(Fact::Keys) > 1.0 && 2.0 * distinct < batch;
        let ties =
            if later_keys { 1.0 + (combinations / distinct.max(1.0)).max(1.0).log2() } else { 0.0 };
        // Input that is already in order is recognised in one pass.
        let in_order = site.fact(Fact::LeadingKeyCorrelation) > 0.999 && ties == 0.0;
        self.compare(site, rows, if in_order { 1.0 } else { log2(distinct) + ties }, ties);
        if site.memory_load() > 1.0 {
            self.spill(2.0 * rows, width);
        }
    }

    /// Merges `streams` sorted inputs.
    pub(super) fn merge(&mut self, site: Site, streams: f64) {
        self.compare(site, site.flow().rows, log2(streams), 0.0);
    }

    /// `depth` comparisons a row on the first key, of which `ties` go on to the other keys.
    fn compare(&mut self, site: Site, rows: f64, depth: f64, ties: f64) {
        let term = comparison(site.node().leading_key());
        self.add(term, rows * depth);
        self.add(Term::TieBreak, rows * ties);
        let leading = f64::from(u8::from(term == Term::CollatedComparison));
        let later = (site.fact(Fact::CollatedKeys) - leading).clamp(0.0, 1.0);
        self.add(Term::CollatedComparison, rows * ties * later);
    }

    pub(super) fn group(&mut self, site: Site) {
        let (rows, groups) = (site.input_rows(), site.groups());
        let sets = site.fact(Fact::GroupingSets).max(1.0);
        self.add(Term::Group, groups);
        self.aggregates(site, rows * sets, groups);
        if !site.operator().hashes() {
            self.keys(site, rows);
            return;
        }
        // Each key is hashed, and compared as well when its group exists.
        self.keys(site, (2.0 * rows - groups).max(rows) * sets);
        self.add(Term::HashTable, site.flow().processes);
        self.add(Term::HashProbe, rows * sets);
        self.add(Term::ColdProbe, rows * sets * coldness(resident_bytes(site)));
        self.store(site, groups, site.fact(Fact::Width));
        self.spill(2.0 * rows * overflow_share(site), site.input_width());
    }

    pub(super) fn window(&mut self, site: Site) {
        let rows = site.input_rows();
        self.add(Term::WindowRow, rows);
        self.add(Term::StoredByte, rows * site.input_width());
        self.keys(site, rows);
        // Without an order, one result serves the whole partition.
        let results = if site.node().has(Fact::Keys) { rows } else { site.flow().loops };
        self.aggregates(site, rows, results);
        if site.node().has(Fact::RestartingAggregates) {
            let partition = ratio(rows, site.flow().loops * site.fact(Fact::Groups).max(1.0));
            self.add(Term::Rescan, rows * site.fact(Fact::FrameRows).min(partition));
        } else if site.node().has(Fact::FrameRows) {
            self.add(Term::Rescan, rows);
        }
    }

    fn aggregates(&mut self, site: Site, rows: f64, results: f64) {
        let plain = site.fact(Fact::PlainAggregates);
        let (numeric, other) =
            (site.fact(Fact::NumericAggregates), site.fact(Fact::OtherAggregates));
        self.add(Term::PlainTransition, rows * plain);
        self.add(Term::NumericTransition, rows * numeric);
        self.add(Term::OtherTransition, rows * other);
        self.add(Term::PlainResult, results * plain);
        let combined = if site.node().has(Fact::CombinesAggregates) { rows } else { 0.0 };
        self.add(Term::StateResult, (results + combined) * (numeric + other));

        let sorting = site.fact(Fact::SortingAggregates);
        self.add(Term::SortStart, results * sorting / 4.0);
        self.add(Term::StoredRow, rows * sorting);
        let comparisons = rows * sorting * log2(ratio(rows, results));
        self.add(Term::TieBreak, comparisons / 2.0);
        match site.node().sorting_key() {
            KeyKind::Fixed => {}
            key => self.add(comparison(key), comparisons / 2.0),
        }
    }

    fn keep_all(&mut self, site: Site, rows: f64) {
        let width = site.fact(Fact::Width);
        self.store(site, rows, width);
        if site.memory_load() > 1.0 {
            self.spill(rows + site.flow().examined, width);
        }
    }

    fn copy(&mut self, site: Site, rows: f64, width: f64) {
        self.add(Term::StoredRow, rows);
        self.add(Term::StoredByte, rows * width);
        if site.outer().is_none_or(|input| input.node().has(Fact::Projects)) {
            self.add(Term::FormedColumn, rows * site.fact(Fact::Columns));
        }
    }

    fn store(&mut self, site: Site, rows: f64, width: f64) {
        self.copy(site, rows, width);
        let copies = site.flow().processes / site.shape.sharers(site.at);
        self.add(Term::FreshByte, resident_bytes(site) * copies.max(1.0));
    }

    fn spill(&mut self, rows: f64, width: f64) {
        self.add(Term::SpilledRow, rows);
        self.add(Term::SpilledByte, rows * width);
    }
}

fn comparison(key: KeyKind) -> Term {
    match key {
        KeyKind::Fixed => Term::FixedComparison,
        KeyKind::Numeric => Term::NumericComparison,
        KeyKind::Text => Term::TextComparison,
        KeyKind::Collated => Term::CollatedComparison,
    }
}

/// The bytes that the node holds in memory.
fn resident_bytes(site: Site) -> f64 {
    site.working_bytes() / site.memory_load().max(1.0)
}

/// The share of the rows that a hash table has no room for.
fn overflow_share(site: Site) -> f64 {
    let load = site.memory_load();
    if load > 1.0 { 1.0 - 1.0 / load.max(2.0) } else { 0.0 }
}
