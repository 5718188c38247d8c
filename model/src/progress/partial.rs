//! Restates a running plan's counts as a partial run, so that they correct its rows as a probe's do.

use super::counts::{Counts, Reading};
use crate::plan::{Attribute, JoinKind, Node, Operator};
use crate::sample::{Counter, Measurement, PartialNode, PartialRun};
use crate::stats::ratio;

/// A source with fewer rows than this may only have been asked for its first. Guessed.
const MIN_TELLING_ROWS: f64 = 20.0;
/// The rows of a running node are weighed as at most this many independent clusters. Guessed.
const MAX_CLUSTERS: f64 = 100.0;
/// A column follows the order of its table if their correlation is at least this. Guessed.
const ORDERED_CORRELATION: f64 = 0.9;
/// A filter with more conditions than this selects more than a range. Derived: a range has two ends.
const RANGE_CONDITIONS: f64 = 2.0;

impl Reading<'_> {
    /// Returns for each node the most rows that it or any node down its outer side has examined.
    fn driving_rows(&self, all: &[Counts]) -> Vec<f64> {
        let mut rows = vec![0.0; all.len()];
        for at in self.tree.positions().rev() {
            let own = if all[at].has_ended { f64::INFINITY } else { all[at].examined };
            rows[at] = own.max(self.tree.outer(at).map_or(0.0, |outer| rows[outer]));
        }
        rows
    }

    /// Returns for each node whether it waits for the hash table of a join above it. The join has asked
    /// its outer side for one row, and then begun to build.
    fn waiting(&self, all: &[Counts]) -> Vec<bool> {
        let mut waits = vec![false; all.len()];
        for at in self.tree.positions() {
            let Some(parent) = self.tree.node(at).parent else { continue };
            let is_building = self.tree.node(parent).operator == Operator::HashJoin
                && self.tree.inner(parent).is_some_and(|hash| !all[hash].has_ended);
            waits[at] = self.tree.outer(parent) == Some(at)
                && !all[at].has_ended
                && (is_building || waits[parent]);
        }
        waits
    }

    /// Returns whether the node's rows come from a stretch of a table that is being read in order, as
    /// those of a range of dates often do. The part that has been read then says little of the rest.
    pub fn is_ordered(&self, at: usize) -> bool {
        let node = self.tree.node(at);
        let selects_range = |scan: &Node| {
            scan.has(Attribute::LeadInShare) && scan.get(Attribute::Conditions) <= RANGE_CONDITIONS
        };
        match (node.operator, self.tree.inner(at)) {
            _ if self.repeater(at).is_some() => false,
            (Operator::SeqScan, _) => selects_range(node),
            (Operator::HashJoin, Some(hash)) => {
                let scan_of = |side: usize| self.tree.below(side, Operator::reads_table);
                let outer_scan = self.tree.outer(at).and_then(scan_of);
                matches!(node.join_kind(), JoinKind::Inner | JoinKind::Semi)
                    && node.get(Attribute::LeadingKeyCorrelation) >= ORDERED_CORRELATION
                    && outer_scan.is_some_and(|scan| scan.operator == Operator::SeqScan)
                    && scan_of(hash).is_some_and(selects_range)
            }
            _ => false,
        }
    }

    /// Restates the counts as a run of one process, which is how a probe reports.
    pub fn partial_run(&self, all: &[Counts]) -> PartialRun {
        let (driving_rows, waits) = (self.driving_rows(all), self.waiting(all));
        let node = |at: usize| {
            let (operator, seen, own) = (self.tree.node(at).operator, self.seen(at), all[at]);
            let is_once = self.repeater(at).is_none();
            let has_copies = is_once
                && (!self.tree.is_partial(at)
                    || self.tree.node(at).has(Attribute::PartialAggregate));
            let copies = match seen.processes {
                _ if !has_copies => 1.0,
                // No process has called it since counting began.
                0.0 => self.tree.processes(at),
                processes => processes,
            };
            let [rows, examined] = [own.rows / copies, own.examined / copies];
            // A Gather replaces the trampoline of a parallel hash join, whose first calls are then missed.
            let is_missed = operator == Operator::HashJoin && seen.calls == 0.0;
            let is_telling = driving_rows[at] >= MIN_TELLING_ROWS && !waits[at] && !is_missed;
            let has_told = own.has_ended || !is_once || is_telling;
            if !has_told {
                return PartialNode::default();
            }
            let is_between_loops = own.has_ended
                || (!is_once && own.loops > 1.0)
                || (operator == Operator::Aggregate && own.rows > 0.0);
            let groups = if operator == Operator::HashAggregate && !own.has_ended {
                seen.examined
            } else {
                0.0
            };
            let is_source = self.tree.inputs(at).next().is_none();
            let is_scanning = is_once && operator == Operator::SeqScan && !own.has_ended;
            // The matches of the outer rows that wait in later batches are still to come.
            let withheld_rows = match self.tree.outer(at) {
                Some(outer) if is_once && seen.batches > 1.0 && !own.has_ended => {
                    let outer_rows = self.expected[outer].flow.rows;
                    let outer_share = if all[outer].has_ended {
                        1.0
                    } else {
                        ratio(all[outer].rows, outer_rows).min(1.0)
                    };
                    match self.joined_share(at, all, outer_share) {
                        0.0 => outer_share * self.expected[at].flow.rows,
                        joined => (rows * outer_share / joined - rows).max(0.0),
                    }
                }
                _ => 0.0,
            };
            let filtered = (examined - rows) * ratio(rows + withheld_rows, rows).max(1.0);
            let squares = |count: f64| ratio(count * count, count.min(MAX_CLUSTERS));
            let counters = [
                (Counter::Rows, rows),
                (Counter::FilteredRows, filtered),
                (Counter::Loops, own.loops),
                (Counter::FinishedLoops, if is_between_loops { own.loops } else { 0.0 }),
            ];
            PartialNode {
                measurement: Measurement {
                    counters: counters.into_iter().collect(),
                    ..Measurement::default()
                },
                block_share: is_scanning.then_some(seen.position),
                is_scattered: is_scanning,
                is_ordered: !own.has_ended && self.is_ordered(at),
                withheld_rows,
                skipped_rows: (groups - examined).max(0.0),
                is_counted: groups > 0.0,
                is_cut: is_once && is_source && !own.has_ended && !is_scanning,
                examined_squares: squares(rows + withheld_rows + filtered),
                passed_squares: squares(rows + withheld_rows),
                clusters: examined.min(MAX_CLUSTERS),
                ..PartialNode::default()
            }
        };
        PartialRun { nodes: self.tree.positions().map(node).collect(), is_interrupted: true }
    }
}
