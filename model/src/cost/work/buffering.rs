//! The work of operators that hold rows: hashing, sorting, grouping and caching.

use super::{Tally, Term, coldness, log2};
use crate::cost::NodeContext;
use crate::plan::{Attribute, KeyKind, Operator};
use crate::stats::ratio;

/// An Incremental Sort joins smaller groups into batches of this many rows.
const MIN_SORT_BATCH: f64 = 32.0;

impl Tally {
    pub(super) fn hash(&mut self, ctx: NodeContext) {
        let rows = ctx.input_rows();
        self.keys(ctx, rows);
        self.add(Term::ColdProbe, rows * coldness(resident_bytes(ctx)));
        self.store(ctx, rows, ctx.get(Attribute::Width));
        self.spill(rows * overflow_share(ctx), ctx.get(Attribute::Width));
    }

    pub(super) fn hash_join(&mut self, ctx: NodeContext) {
        let (flow, probes) = (ctx.flow(), ctx.input_rows());
        self.add(Term::HashTable, ctx.inner().map_or(0.0, |hash| hash.flow().loops));
        self.keys(ctx, probes + flow.examined);
        self.add(Term::HashProbe, probes);
        self.add(Term::Match, flow.examined);
        self.add(Term::ColdProbe, (probes + flow.examined) * coldness(resident_bytes(ctx)));
        // Later batches write and read the outer rows, and read the inner ones back.
        let spilled = overflow_share(ctx);
        self.spill(2.0 * probes * spilled, ctx.input_width());
        if let Some(hash) = ctx.inner() {
            self.spill(hash.flow().rows * spilled, hash.get(Attribute::Width));
        }
    }

    pub(super) fn materialize(&mut self, ctx: NodeContext) {
        let width = ctx.get(Attribute::Width);
        self.store(ctx, ctx.input_rows(), width);
        self.add(Term::ReplayedRow, ctx.flow().rows);
        if ctx.memory_load() > 1.0 {
            self.spill(ctx.flow().rows, width);
        }
    }

    pub(super) fn memoize(&mut self, ctx: NodeContext) {
        let flow = ctx.flow();
        self.keys(ctx, 2.0 * flow.loops);
        self.add(Term::HashTable, flow.processes);
        self.add(Term::HashProbe, flow.loops);
        self.add(Term::ColdProbe, flow.loops * coldness(resident_bytes(ctx)));
        self.add(Term::CacheMiss, ctx.outer().map_or(0.0, |input| input.flow().loops));
        self.store(ctx, ctx.input_rows(), ctx.get(Attribute::Width));
    }

    pub(super) fn function_scan(&mut self, ctx: NodeContext) {
        // The function runs to its end, however little of its result is read.
        let flow = ctx.flow();
        let rows = ratio(flow.examined, flow.share).max(flow.examined)
            * ratio(ctx.function_calls(), flow.loops);
        self.add(Term::StoreStart, ctx.function_calls());
        self.add(Term::GeneratedRow, rows);
        self.add(Term::ReplayedRow, flow.examined);
        self.keep_all(ctx, rows);
    }

    /// All scans of a CTE share one store; each is charged its part of filling it.
    pub(super) fn cte_scan(&mut self, ctx: NodeContext) {
        let flow = ctx.flow();
        let filled = ctx.node().link(Attribute::CteNode).map_or(0.0, |cte| ctx.flows[cte].rows);
        self.add(Term::ReplayedRow, flow.examined);
        self.keep_all(ctx, filled.min(flow.examined));
    }

    pub(super) fn recursive_union(&mut self, ctx: NodeContext) {
        let rows = ctx.input_rows() + ctx.inner_rows();
        self.keys(ctx, rows);
        self.store(ctx, ctx.flow().rows, ctx.get(Attribute::Width));
        self.add(Term::Rescan, ctx.inner().map_or(0.0, |step| step.flow().loops));
    }

    pub(super) fn sort(&mut self, ctx: NodeContext) {
        let (rows, width) = (ctx.input_rows(), ctx.get(Attribute::Width));
        let mut batch = ctx.rows_per_fill();
        if ctx.operator() == Operator::IncrementalSort {
            let whole = ctx.outer().map_or(0.0, |input| input.get(Attribute::Rows));
            batch =
                batch.min(ratio(whole, ctx.get(Attribute::Groups).max(1.0)).max(MIN_SORT_BATCH));
            self.keys(ctx, rows);
        }
        self.add(Term::SortStart, ratio(rows, batch).max(1.0));
        if let Some(bound) = ctx.sort_bound() {
            // Most rows lose their one comparison with the worst row kept.
            let admitted = (bound * (1.0 + (batch / bound).ln())).min(batch);
            self.copy(ctx, rows, width);
            self.compare(ctx, rows, 1.0 + 2.0 * admitted / batch * log2(bound), 0.0);
            return;
        }
        self.store(ctx, rows, width);
        self.add(Term::ReplayedRow, ctx.flow().rows);
        self.add(Term::ColdProbe, rows * coldness(resident_bytes(ctx)));
        let [distinct, combinations] = [Attribute::LeadingKeyDistinct, Attribute::KeysDistinct]
            .map(|attribute| match ctx.get(attribute) {
                0.0 => batch,
                known => known.min(batch),
            });
        // Rows that are equal in all keys take one comparison to be left where they are.
        let later_keys = ctx.get(Attribute::Keys) > 1.0 && 2.0 * distinct < batch;
        let ties =
            if later_keys { 1.0 + (combinations / distinct.max(1.0)).max(1.0).log2() } else { 0.0 };
        // Input that is already in order is recognised in one pass.
        let in_order = ctx.get(Attribute::LeadingKeyCorrelation) > 0.999 && ties == 0.0;
        self.compare(ctx, rows, if in_order { 1.0 } else { log2(distinct) + ties }, ties);
        if ctx.memory_load() > 1.0 {
            self.spill(2.0 * rows, width);
        }
    }

    /// Merges `streams` sorted inputs.
    pub(super) fn merge(&mut self, ctx: NodeContext, streams: f64) {
        self.compare(ctx, ctx.flow().rows, log2(streams), 0.0);
    }

    /// `depth` comparisons a row on the first key, of which `ties` go on to the other keys.
    fn compare(&mut self, ctx: NodeContext, rows: f64, depth: f64, ties: f64) {
        let term = comparison(ctx.node().leading_key());
        self.add(term, rows * depth);
        self.add(Term::TieBreak, rows * ties);
        let leading = f64::from(u8::from(term == Term::CollatedComparison));
        let later = (ctx.get(Attribute::CollatedKeys) - leading).clamp(0.0, 1.0);
        self.add(Term::CollatedComparison, rows * ties * later);
    }

    pub(super) fn group(&mut self, ctx: NodeContext) {
        let (rows, groups) = (ctx.input_rows(), ctx.groups());
        let sets = ctx.get(Attribute::GroupingSets).max(1.0);
        self.add(Term::Group, groups);
        self.aggregates(ctx, rows * sets, groups);
        if !ctx.operator().hashes() {
            self.keys(ctx, rows);
            return;
        }
        // Each key is hashed, and compared as well when its group exists.
        self.keys(ctx, (2.0 * rows - groups).max(rows) * sets);
        self.add(Term::HashTable, ctx.flow().processes);
        self.add(Term::HashProbe, rows * sets);
        self.add(Term::ColdProbe, rows * sets * coldness(resident_bytes(ctx)));
        self.store(ctx, groups, ctx.get(Attribute::Width));
        self.spill(2.0 * rows * overflow_share(ctx), ctx.input_width());
    }

    pub(super) fn window(&mut self, ctx: NodeContext) {
        let rows = ctx.input_rows();
        self.add(Term::WindowRow, rows);
        self.add(Term::StoredByte, rows * ctx.input_width());
        self.keys(ctx, rows);
        // Without an order, one result serves the whole partition.
        let results = if ctx.node().has(Attribute::Keys) { rows } else { ctx.flow().loops };
        self.aggregates(ctx, rows, results);
        if ctx.node().has(Attribute::RestartingAggregates) {
            let partition = ratio(rows, ctx.flow().loops * ctx.get(Attribute::Groups).max(1.0));
            self.add(Term::Rescan, rows * ctx.get(Attribute::FrameRows).min(partition));
        } else if ctx.node().has(Attribute::FrameRows) {
            self.add(Term::Rescan, rows);
        }
    }

    fn aggregates(&mut self, ctx: NodeContext, rows: f64, results: f64) {
        let plain = ctx.get(Attribute::PlainAggregates);
        let (numeric, other) =
            (ctx.get(Attribute::NumericAggregates), ctx.get(Attribute::OtherAggregates));
        self.add(Term::PlainTransition, rows * plain);
        self.add(Term::NumericTransition, rows * numeric);
        self.add(Term::OtherTransition, rows * other);
        self.add(Term::PlainResult, results * plain);
        let combined = if ctx.node().has(Attribute::CombinesAggregates) { rows } else { 0.0 };
        self.add(Term::StateResult, (results + combined) * (numeric + other));

        let sorting = ctx.get(Attribute::SortingAggregates);
        self.add(Term::SortStart, results * sorting / 4.0);
        self.add(Term::StoredRow, rows * sorting);
        let comparisons = rows * sorting * log2(ratio(rows, results));
        self.add(Term::TieBreak, comparisons / 2.0);
        match ctx.node().sorting_key() {
            KeyKind::Fixed => {}
            key => self.add(comparison(key), comparisons / 2.0),
        }
    }

    fn keep_all(&mut self, ctx: NodeContext, rows: f64) {
        let width = ctx.get(Attribute::Width);
        self.store(ctx, rows, width);
        if ctx.memory_load() > 1.0 {
            self.spill(rows + ctx.flow().examined, width);
        }
    }

    fn copy(&mut self, ctx: NodeContext, rows: f64, width: f64) {
        self.add(Term::StoredRow, rows);
        self.add(Term::StoredByte, rows * width);
        if ctx.outer().is_none_or(|input| input.node().has(Attribute::Projects)) {
            self.add(Term::FormedColumn, rows * ctx.get(Attribute::Columns));
        }
    }

    fn store(&mut self, ctx: NodeContext, rows: f64, width: f64) {
        self.copy(ctx, rows, width);
        let copies = ctx.flow().processes / ctx.tree.sharers(ctx.at);
        self.add(Term::FreshByte, resident_bytes(ctx) * copies.max(1.0));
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
fn resident_bytes(ctx: NodeContext) -> f64 {
    ctx.working_bytes() / ctx.memory_load().max(1.0)
}

/// The share of the rows that a hash table has no room for.
fn overflow_share(ctx: NodeContext) -> f64 {
    let load = ctx.memory_load();
    if load > 1.0 { 1.0 - 1.0 / load.max(2.0) } else { 0.0 }
}
