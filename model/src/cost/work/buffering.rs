//! Counts the work of operators that hold rows: hashing, sorting, grouping and caching.

use super::Term;
use super::access::has_later_terms;
use super::caches::cpu_cache_miss_share;
use super::counter::{WorkCounter, log2_at_least_one};
use crate::cost::NodeContext;
use crate::cost::row_size::tuplestore_row_bytes;
use crate::plan::{Attribute, Inference, KeyKind, Operator};
use crate::stats::ratio;

/// An Incremental Sort joins smaller groups into batches of this many rows. Derived from
/// `DEFAULT_MIN_GROUP_SIZE` in PostgreSQL's nodeIncrementalSort.c.
const MIN_SORT_BATCH_ROWS: f64 = 32.0;
/// Comparisons at each level of a top-N heap when a row enters it. Derived from
/// `tuplesort_heap_replace_top`, which compares two children and then the smaller with the row.
const HEAP_COMPARISONS_PER_LEVEL: f64 = 2.0;
/// A sort reaches its later keys if each value of its leading key has more rows than this. Guessed.
const MIN_ROWS_PER_TIED_KEY: f64 = 2.0;
/// Input whose leading key has a higher correlation than this is taken to be sorted. Guessed.
const PRESORTED_CORRELATION: f64 = 0.999;

/// What starting an aggregate's own sort for one group costs, as a share of starting a Sort node's.
/// Guessed.
const AGGREGATE_SORT_START_SHARE: f64 = 0.25;
/// What a comparison in an aggregate's own sort costs, as a share of [`Term::TieBreak`] and of the
/// comparison of its kind of key. Guessed.
const AGGREGATE_COMPARISON_SHARE: f64 = 0.5;

/// Passes over a spilled row. Derived from its being written once and read back once.
const SPILL_PASSES: f64 = 2.0;
/// The fewest batches of a hash table that spills. Derived from `ExecChooseHashTableSize`.
const MIN_SPILL_BATCHES: f64 = 2.0;
/// Passes over a Memoize's keys in each lookup. Derived from nodeMemoize.c, where a hit hashes the
/// keys and then compares them.
const MEMOIZE_KEY_PASSES: f64 = 2.0;

impl WorkCounter {
    /// Counts a Hash node, which builds the table of a hash join.
    pub(super) fn hash(&mut self, ctx: NodeContext) {
        let rows = ctx.input_rows();
        self.hash_or_match_keys(ctx, rows);
        self.random_accesses(ctx, rows, resident_bytes(ctx));
        self.store(ctx, rows, ctx.get(Attribute::Width));
        self.spill(rows * overflow_share(ctx), ctx.get(Attribute::Width));
        if has_later_terms(ctx) {
            self.add(Term::MappedByte, resident_bytes(ctx) * (ctx.flow().processes - 1.0));
        }
    }

    /// Counts the probing of a hash join. The Hash node below it has the build.
    pub(super) fn hash_join(&mut self, ctx: NodeContext) {
        let (flow, probes) = (ctx.flow(), ctx.input_rows());
        self.add(Term::HashTable, ctx.inner().map_or(0.0, |hash| hash.flow().loops));
        self.hash_or_match_keys(ctx, probes + flow.examined);
        self.add(Term::HashProbe, probes);
        self.add(Term::Match, flow.examined);
        if has_later_terms(ctx) {
            let keys = ctx.sought_keys(probes);
            // A key that repeats the one before finds its bucket in the caches.
            let fresh = 1.0 - ctx.inferred(Inference::KeyOrder) * (1.0 - ratio(keys, probes));
            let rows_per_key = ratio(flow.examined, probes).max(1.0);
            let used_share = ratio(keys * rows_per_key, ctx.inner_rows()).min(1.0);
            let bytes = used_share * resident_bytes(ctx);
            self.random_accesses(ctx, fresh * probes, bytes);
            self.add(Term::ColdMatch, fresh * flow.examined * cpu_cache_miss_share(bytes));
        } else {
            self.random_accesses(ctx, probes + flow.examined, resident_bytes(ctx));
        }
        // Later batches write and read the outer rows, and read the inner ones back.
        let spilled = overflow_share(ctx);
        self.spill(SPILL_PASSES * probes * spilled, ctx.input_width());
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
        self.hash_or_match_keys(ctx, MEMOIZE_KEY_PASSES * flow.loops);
        self.add(Term::HashTable, flow.processes);
        self.add(Term::HashProbe, flow.loops);
        self.random_accesses(ctx, flow.loops, resident_bytes(ctx));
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
        self.fill_tuplestore(ctx, rows);
    }

    /// Counts a CTE Scan. All scans of a CTE share one tuplestore, but each is charged for storing
    /// the rows that it reads, up to the number that the CTE returns.
    pub(super) fn cte_scan(&mut self, ctx: NodeContext) {
        let flow = ctx.flow();
        let filled = ctx.node().link(Attribute::CteNode).map_or(0.0, |cte| ctx.flows[cte].rows);
        self.add(Term::ReplayedRow, flow.examined);
        self.fill_tuplestore(ctx, filled.min(flow.examined));
    }

    pub(super) fn recursive_union(&mut self, ctx: NodeContext) {
        let rows = ctx.input_rows() + ctx.inner_rows();
        self.hash_or_match_keys(ctx, rows);
        self.store(ctx, ctx.flow().rows, ctx.get(Attribute::Width));
        self.add(Term::Rescan, ctx.inner().map_or(0.0, |step| step.flow().loops));
    }

    /// Counts a Sort or an Incremental Sort.
    pub(super) fn sort(&mut self, ctx: NodeContext) {
        let (rows, width) = (ctx.input_rows(), ctx.get(Attribute::Width));
        let mut batch = ctx.rows_per_fill();
        if ctx.operator() == Operator::IncrementalSort {
            let whole = ctx.outer().map_or(0.0, |input| input.get(Attribute::Rows));
            batch = batch
                .min(ratio(whole, ctx.get(Attribute::Groups).max(1.0)).max(MIN_SORT_BATCH_ROWS));
            self.hash_or_match_keys(ctx, rows);
        }
        self.add(Term::SortStart, ratio(rows, batch).max(1.0));
        if let Some(bound) = ctx.sort_bound() {
            // In a top-N sort, most rows are discarded after one comparison with the heap's top.
            let heap_inserts = (bound * (1.0 + (batch / bound).ln())).min(batch);
            self.copy(ctx, rows, width);
            self.compare(
                ctx,
                rows,
                1.0 + HEAP_COMPARISONS_PER_LEVEL * heap_inserts / batch * log2_at_least_one(bound),
                0.0,
            );
            return;
        }
        self.store(ctx, rows, width);
        self.add(Term::ReplayedRow, ctx.flow().rows);
        self.random_accesses(ctx, rows, resident_bytes(ctx));
        let [distinct, combinations] = [Attribute::LeadingKeyDistinct, Attribute::KeysDistinct]
            .map(|attribute| match ctx.get(attribute) {
                0.0 => batch,
                known => known.min(batch),
            });
        // Ties on the leading key go on to the later keys. Rows that are equal in all keys take one
        // such comparison.
        let later_keys = ctx.get(Attribute::Keys) > 1.0 && MIN_ROWS_PER_TIED_KEY * distinct < batch;
        let ties =
            if later_keys { 1.0 + (combinations / distinct.max(1.0)).max(1.0).log2() } else { 0.0 };
        // Input that is already in order is recognised in one pass.
        let in_order =
            ctx.get(Attribute::LeadingKeyCorrelation) > PRESORTED_CORRELATION && ties == 0.0;
        self.compare(
            ctx,
            rows,
            if in_order { 1.0 } else { log2_at_least_one(distinct) + ties },
            ties,
        );
        if ctx.memory_load() > 1.0 {
            self.spill(SPILL_PASSES * rows, width);
        }
    }

    /// Counts merging `streams` sorted inputs, in a Merge Append or a Gather Merge.
    pub(super) fn merge(&mut self, ctx: NodeContext, streams: f64) {
        self.compare(ctx, ctx.flow().rows, log2_at_least_one(streams), 0.0);
    }

    /// Counts `depth` comparisons of the leading key for each of `rows` rows. Of those, `ties` go
    /// on to the other keys.
    fn compare(&mut self, ctx: NodeContext, rows: f64, depth: f64, ties: f64) {
        let term = comparison_term(ctx.node().leading_key());
        self.add(term, rows * depth);
        self.add(Term::TieBreak, rows * ties);
        let leading = f64::from(u8::from(term == Term::CollatedComparison));
        let later = (ctx.get(Attribute::CollatedKeys) - leading).clamp(0.0, 1.0);
        self.add(Term::CollatedComparison, rows * ties * later);
    }

    /// Counts an aggregate, Group, Unique or SetOp, whether sorted or hashed.
    pub(super) fn group(&mut self, ctx: NodeContext) {
        let (rows, groups) = (ctx.input_rows(), ctx.groups());
        let sets = ctx.get(Attribute::GroupingSets).max(1.0);
        self.add(Term::Group, groups);
        self.aggregates(ctx, rows * sets, groups);
        if !ctx.operator().hashes() {
            self.hash_or_match_keys(ctx, rows);
            return;
        }
        // Each key is hashed, and compared as well when its group exists.
        self.hash_or_match_keys(ctx, (2.0 * rows - groups).max(rows) * sets);
        self.add(Term::HashTable, ctx.flow().processes);
        self.add(Term::HashProbe, rows * sets);
        self.random_accesses(ctx, rows * sets, resident_bytes(ctx));
        self.store(ctx, groups, ctx.get(Attribute::Width));
        self.spill(SPILL_PASSES * rows * overflow_share(ctx), ctx.input_width());
    }

    pub(super) fn window(&mut self, ctx: NodeContext) {
        self.hash_or_match_keys(ctx, ctx.input_rows());
        // The rows after a run condition has failed are only tested for the start of the next partition.
        let skips_rows = ctx.node().inferences.has(Inference::RunConditionRows);
        let rows = if skips_rows { ctx.flow().examined } else { ctx.input_rows() };
        self.add(Term::WindowRow, rows);
        self.add(Term::StoredByte, rows * ctx.input_width());
        if has_later_terms(ctx) {
            self.add(Term::RereadBlock, rows * spilled_peers_share(ctx));
        }
        // A window without keys computes one result for all the rows of a loop.
        let results = if ctx.node().has(Attribute::Keys) { rows } else { ctx.flow().loops };
        self.aggregates(ctx, rows, results);
        if ctx.node().has(Attribute::RestartingAggregates) {
            let partition = ratio(rows, ctx.flow().loops * ctx.get(Attribute::Groups).max(1.0));
            self.add(Term::Rescan, rows * ctx.get(Attribute::FrameRows).min(partition));
        } else if ctx.node().has(Attribute::FrameRows) {
            self.add(Term::Rescan, rows);
        }
    }

    /// Counts advancing the node's aggregates over `rows` rows, and finalising each `results`
    /// times.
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
        self.add(Term::SortStart, results * sorting * AGGREGATE_SORT_START_SHARE);
        self.add(Term::StoredRow, rows * sorting);
        let values = match ctx.inferred(Inference::SortedValues) {
            known if known > 0.0 && has_later_terms(ctx) => known.min(ratio(rows, results)),
            _ => ratio(rows, results),
        };
        let comparisons = rows * sorting * log2_at_least_one(values);
        self.add(Term::TieBreak, comparisons * AGGREGATE_COMPARISON_SHARE);
        match ctx.node().sorting_key() {
            KeyKind::Fixed => {}
            key => self.add(comparison_term(key), comparisons * AGGREGATE_COMPARISON_SHARE),
        }
    }

    /// Counts storing `rows` rows in a tuplestore. If it overflows, all of them are written to a
    /// file, and every row that the node examines is read from it.
    fn fill_tuplestore(&mut self, ctx: NodeContext, rows: f64) {
        let width = ctx.get(Attribute::Width);
        self.store(ctx, rows, width);
        if ctx.memory_load() > 1.0 {
            self.spill(rows + ctx.flow().examined, width);
        }
    }

    /// Counts copying rows into the node's memory.
    fn copy(&mut self, ctx: NodeContext, rows: f64, width: f64) {
        self.add(Term::StoredRow, rows);
        self.add(Term::StoredByte, rows * width);
        if ctx.outer().is_none_or(|input| input.node().has(Attribute::Projects)) {
            self.add(Term::FormedColumn, rows * ctx.get(Attribute::Columns));
        }
    }

    /// Counts copying rows that the node keeps, and faulting in the memory that holds them.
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

fn comparison_term(key: KeyKind) -> Term {
    match key {
        KeyKind::Fixed => Term::FixedComparison,
        KeyKind::Numeric => Term::NumericComparison,
        KeyKind::Text => Term::TextComparison,
        KeyKind::Collated => Term::CollatedComparison,
    }
}

/// Returns the bytes that the node holds in memory, which is at most its memory limit.
fn resident_bytes(ctx: NodeContext) -> f64 {
    ctx.working_bytes() / ctx.memory_load().max(1.0)
}

/// Returns the share of a window's rows that are read from a file. A frame that ends with the current
/// row's peers keeps all of those, and once they overflow, each row takes a read of its own.
fn spilled_peers_share(ctx: NodeContext) -> f64 {
    let peers = ctx.rows_per_fill() * ctx.inferred(Inference::PeerShare);
    let bytes = peers * tuplestore_row_bytes(ctx.input_width());
    // Groups differ in size, so the share rises gradually around the limit.
    let load = ratio(bytes, ctx.get(Attribute::MemoryLimitBytes)).powi(2);
    load / (1.0 + load)
}

/// Returns the share of the rows that a hash table has no room for.
fn overflow_share(ctx: NodeContext) -> f64 {
    let load = ctx.memory_load();
    if load > 1.0 { 1.0 - 1.0 / load.max(MIN_SPILL_BATCHES) } else { 0.0 }
}
