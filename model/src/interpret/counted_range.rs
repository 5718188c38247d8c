//! Judges a search of a B-tree or a GiST index by the entries that the index holds within its bounds.

use super::matches::UNSEEN_ROWS;
use crate::facts::{Detail, NodeFacts, RangeSample};
use crate::plan::{Attribute, CountedSearch, Inference, Node, Operator, Plan, PlanTree};
use crate::stats::correction::LogEstimate;
use crate::stats::sampled_count::{after_measurement, distinct_bounds};
use crate::stats::{bounded, ratio};

/// The variance of the log of a count of all entries, which may change before the statement runs. Guessed.
const COUNTED_VARIANCE: f64 = 0.005;
/// That of a count which is scaled up from a few leaves of a B-tree, and that of the planner's beside it. Guessed.
const BTREE_VARIANCE: f64 = 0.02;
const PLANNED_BTREE_VARIANCE: f64 = 0.05;
/// That of the matches on one leaf of a GiST index, and that of the planner's count there. Guessed.
const GIST_LEAF_VARIANCE: f64 = 0.7;
const PLANNED_GIST_VARIANCE: f64 = 0.5;

impl RangeSample {
    fn visible_share(&self) -> Option<f64> {
        (self.visible.tested > 0)
            .then(|| ratio(self.visible.passed.into(), self.visible.tested.into()).min(1.0))
    }

    /// Estimates the live rows among the matches.
    ///
    /// Dead rows are usually spread evenly, but those of a queue all lie in the one range that is searched.
    /// So the `planned` rows count too, with any that were added since ANALYZE, as far as the table's dead rows
    /// and the visibility map allow.
    fn live_rows(&self, planned: f64, scan: &Node) -> LogEstimate {
        let (matches, dead) = (bounded(self.matches.into()), scan.get(Attribute::DeadRows));
        let fewest = (matches * self.visible_share().unwrap_or(0.0)).max(matches - dead);
        let evenly =
            (matches * (1.0 - ratio(dead, dead + scan.get(Attribute::TableRows)))).max(fewest);
        let added = (scan.get(Attribute::ChangedRows) - dead).max(0.0);
        let [least, low, high] = [planned, planned + added, evenly]
            .map(|rows| rows.max(fewest).min(evenly).max(UNSEEN_ROWS).ln());
        LogEstimate { mean: low.midpoint(high), variance: ((high - least) / 2.0).powi(2) }
    }

    /// Weighs the `live` rows of a partial sample against the `planned` ones.
    fn with_plan(&self, live: LogEstimate, planned: f64, scan: &Node) -> LogEstimate {
        if !self.is_partial {
            return LogEstimate { variance: COUNTED_VARIANCE, ..live };
        }
        let leaves = f64::from(self.sampled_leaves);
        let [scaled, variance] = if scan.has(Attribute::IndexNotBtree) {
            [GIST_LEAF_VARIANCE / leaves.max(1.0), PLANNED_GIST_VARIANCE]
        } else {
            [BTREE_VARIANCE, PLANNED_BTREE_VARIANCE]
        };
        let planned = LogEstimate { mean: planned.max(UNSEEN_ROWS).ln(), variance };
        after_measurement(planned, LogEstimate { variance: scaled, ..live })
    }

    /// Returns the table pages of all matches. The leaves of a range that were not read are taken to share their
    /// pages as much as those that were, and several ranges to share them by chance.
    fn table_pages(&self) -> f64 {
        if !self.is_partial {
            return self.sampled_pages.into();
        }
        let (pages, sum) =
            (f64::from(self.sampled_range_pages), f64::from(self.sampled_leaf_pages));
        let whole_sum = bounded(self.leaf_pages.into());
        // Two leaves that follow each other may share a page even if their rows are in table order.
        let is_shared = sum - pages >= f64::from(self.sampled_leaves);
        let of_ranges =
            if is_shared { distinct_bounds(pages, sum, whole_sum)[0] } else { whole_sum };
        let (span, ranges) = (f64::from(self.page_span), f64::from(self.ranges));
        span * (1.0 - (1.0 - ratio(of_ranges, ranges * span).min(1.0)).powf(ranges))
    }

    /// Notes the work of a search that finds these live `rows`, among `scale` times the sample's matches.
    fn describe_search(&self, rows: f64, variance: f64, scale: f64, scan: &mut Node) {
        let matches = bounded(self.matches.into());
        let per_match = |count: f32| ratio(bounded(count.into()), matches).min(1.0);
        scan.search = Some(CountedSearch {
            rows: rows as f32,
            variance: variance as f32,
            table_pages: (self.table_pages() * scale).min(scan.get(Attribute::TablePages)) as f32,
            index_pages: bounded(f64::from(self.index_pages) * scale) as f32,
            key_tests: 0.0,
            is_inexact: self.is_rechecked,
        });
        let entries = if self.entries > self.matches { bounded(self.entries.into()) } else { 0.0 };
        scan.inferences.set(Inference::ScannedEntries, entries);
        scan.inferences.set(Inference::SkipDescents, 0.0);
        let attributes = &mut scan.attributes;
        attributes.set(Attribute::IndexDescents, self.ranges.into());
        attributes.set(Attribute::UnknownIndexRange, 0.0);
        attributes.set(Attribute::DeadRowsPerRow, ratio((matches * scale - rows).max(0.0), rows));
        attributes.set(Attribute::PageChangeShare, per_match(self.page_visits));
        attributes.set(Attribute::NewPageShare, per_match(self.leaf_pages));
        if let Some(share) =
            self.visible_share().filter(|_| scan.operator == Operator::IndexOnlyScan)
        {
            attributes.set(Attribute::AllVisibleShare, share);
        }
    }
}

pub fn interpret(facts: &[NodeFacts], plan: &mut Plan) {
    let mut divisors: Option<Vec<f64>> = None;
    for (at, own) in facts.iter().enumerate() {
        for detail in &own.details {
            let Detail::RangeSample(sample) = detail else { continue };
            let divisor = divisors
                .get_or_insert_with(|| parallel_divisors(plan))
                .get(at)
                .map_or(1.0, |&own| own);
            count(sample, at, divisor, plan);
        }
    }
}

/// Returns what the planner has divided each node's rows by, or nothing for a serial plan.
fn parallel_divisors(plan: &Plan) -> Vec<f64> {
    if !plan.nodes.iter().any(|node| node.operator.is_gather()) {
        return Vec::new();
    }
    let tree = PlanTree::of(plan);
    tree.positions().map(|at| tree.parallel_divisor(at)).collect()
}

fn count(sample: &RangeSample, at: usize, divisor: f64, plan: &mut Plan) {
    let node = &mut plan.nodes[at];
    let examined = node.get(Attribute::ExaminedRows).max(node.get(Attribute::Rows));
    let earlier_factor = node.factor(Attribute::ExaminedFactor);
    let planned = bounded(examined * divisor * earlier_factor);
    let live = sample.live_rows(planned, node);
    let all = sample.with_plan(live, planned, node);
    let (rows, variance) = (bounded(all.mean.exp()), all.variance + live.variance);
    // The count of a partial sample has moved towards the planner's, and all else moves with it.
    sample.describe_search(rows, variance, (all.mean - live.mean).exp(), node);
    node.multiply(Attribute::ExaminedFactor, ratio(rows, planned));
    settle_index_conditions(node);
    let scan = match node.parent.filter(|_| node.operator.builds_bitmap()) {
        Some(parent) => {
            Some(&mut plan.nodes[parent]).filter(|own| own.operator == Operator::BitmapHeapScan)
        }
        None => Some(node),
    };
    if let Some(scan) = scan {
        settle_index_conditions(scan);
        unclamp(planned, rows, earlier_factor, scan);
    }
}

/// Drops the doubts about a scan that the count has settled.
fn settle_index_conditions(scan: &mut Node) {
    let of_index = scan.inferences.get(Inference::IndexDependenceFactor).max(1.0);
    let of_filter = scan.inferences.get(Inference::DependenceFactor) / of_index;
    let has_filter = scan.has(Attribute::Conditions);
    scan.inferences.set(Inference::IndexDependenceFactor, 1.0);
    scan.inferences.set(Inference::DependenceFactor, if has_filter { of_filter } else { 0.0 });
    if !has_filter {
        scan.attributes.set(Attribute::MayMatchNewRows, 0.0);
        scan.attributes.set(Attribute::UnmatchedPattern, 0.0);
    }
}

/// Corrects a scan whose rows the planner has raised to one, now that its index has `counted` rows and not
/// the `planned` ones. Those include an `earlier_factor`, which applies to the scan's rows too.
fn unclamp(planned: f64, counted: f64, earlier_factor: f64, scan: &mut Node) {
    let clamped = scan.get(Attribute::Rows) * earlier_factor * scan.factor(Attribute::FilterFactor);
    let unclamped = ratio(clamped, scan.get(Attribute::InverseUnclampedRows));
    if unclamped == 0.0 {
        return;
    }
    let selectivity = match scan.has(Attribute::Conditions) {
        false => 1.0,
        true if planned > earlier_factor => ratio(unclamped, planned),
        // The index's rows were raised too. It and the filter are taken to be equally selective.
        true => ratio(unclamped, planned).sqrt(),
    };
    let rows = counted * selectivity.min(1.0);
    let is_clamped = rows < 1.0 && scan.has(Attribute::Conditions);
    scan.attributes
        .set(Attribute::InverseUnclampedRows, if is_clamped { ratio(1.0, rows) } else { 0.0 });
    scan.multiply(
        Attribute::FilterFactor,
        ratio(rows.max(counted.min(1.0)) * planned, clamped * counted),
    );
}
