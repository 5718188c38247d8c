//! Works out each node's rows and loops so far, from the calls that a snapshot has counted.
//!
//! What happened before counting began is extrapolated, at the rate that the node has shown since.

use std::collections::HashMap;

use crate::cost::Pipelines;
use crate::learn::operator_models::OperatorEstimate;
use crate::plan::{Attribute, Operator, PlanTree, Repetition, Role};
use crate::sample::{NodeSnapshot, Snapshot};
use crate::stats::ratio;
use crate::util::Digest;

/// The expected rate of a node weighs as much as this share of its uncounted input. Guessed.
const PRIOR_INPUT_SHARE: f64 = 0.02;
/// The pipeline that was at work when counting began had at least this share of the time before. Guessed.
const LEAST_UNCOUNTED_SHARE: f64 = 0.25;
/// It was at most this many times as fast then as it has been since. Guessed.
const MAX_EARLIER_SPEED_FACTOR: f64 = 2.0;
/// Rows are extrapolated by time to at most this many times those that were counted. Guessed.
const MAX_STRETCH: f64 = 20.0;
/// A batch that is under way has at least this share of its rows still to come. Guessed.
const LAST_BATCH_MARGIN: f64 = 0.05;

/// What one node has done so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub rows: f64,
    pub examined: f64,
    pub loops: f64,
    pub has_ended: bool,
    /// The share of its work so far that came after counting began.
    pub counted_share: f64,
}

/// A snapshot, with the plan and the estimate that it is read against.
pub struct Reading<'a> {
    pub tree: &'a PlanTree<'a>,
    pub snapshot: &'a Snapshot,
    pub expected: &'a [OperatorEstimate<'a>],
    pub repetitions: Vec<Repetition>,
    /// The number of nodes that name each index.
    scans_by_index: HashMap<Digest, usize>,
}

impl<'a> Reading<'a> {
    pub fn new(
        tree: &'a PlanTree<'a>,
        snapshot: &'a Snapshot,
        expected: &'a [OperatorEstimate<'a>],
    ) -> Self {
        let has_one_row = |at: usize| {
            tree.node(at).operator == Operator::Aggregate
                || (expected[at].flow.rows <= tree.processes(at) / tree.sharers(at)
                    && snapshot.nodes[at].calls <= 2.0 * snapshot.nodes[at].processes)
        };
        let repetitions = Repetition::given(tree, has_one_row);
        let mut scans_by_index = HashMap::new();
        for node in &tree.plan.nodes {
            *scans_by_index.entry(node.index).or_default() += 1;
        }
        Self { tree, snapshot, expected, repetitions, scans_by_index }
    }

    pub fn seen(&self, at: usize) -> &NodeSnapshot {
        &self.snapshot.nodes[at]
    }

    /// Returns the node for each of whose rows this one is started again.
    pub fn repeater(&self, at: usize) -> Option<usize> {
        match self.repetitions[at] {
            Repetition::ForEachRowOf(source) => Some(source),
            Repetition::Once | Repetition::InStep => None,
        }
    }

    /// Lists the inputs whose rows pass through the node as they come.
    pub fn streamed_inputs(&self, at: usize) -> impl Iterator<Item = usize> {
        let operator = self.tree.node(at).operator;
        let streams = !operator.blocks() || operator == Operator::Hash || operator.modifies();
        self.tree.inputs(at).filter(move |&input| {
            // A set-returning function of a single row is a source, like a Function Scan.
            let is_source =
                operator == Operator::ProjectSet && self.expected[input].flow.rows <= 1.0;
            streams
                && !is_source
                && operator != Operator::RecursiveUnion
                && self.tree.inner(at) != Some(input)
        })
    }

    pub fn plan_nodes(&self) -> impl DoubleEndedIterator<Item = usize> {
        self.tree.positions().filter(|&at| !self.tree.node(at).operator.is_pseudo())
    }

    pub fn counts(&self) -> Vec<Counts> {
        let mut all = vec![Counts { counted_share: 1.0, ..Counts::default() }; self.expected.len()];
        for at in self.plan_nodes() {
            all[at].has_ended = self.has_ended(at, &all);
        }
        let stretches = self.stretches(&all);
        for at in self.plan_nodes().rev().filter(|&at| self.repeater(at).is_none()) {
            all[at] = self.once(at, &all, stretches[at]);
        }
        for at in self.plan_nodes() {
            if let Some(source) = self.repeater(at) {
                all[at] = self.repeated(at, source, &all, stretches[at]);
            }
        }
        for at in self.plan_nodes() {
            all[at].examined = self.examined(at, &all).max(all[at].rows);
        }
        all
    }

    fn is_late(&self) -> bool {
        self.snapshot.uncounted_cpu_ms > 0.0
    }

    fn has_ended(&self, at: usize, all: &[Counts]) -> bool {
        let (node, seen) = (self.tree.node(at), self.seen(at));
        let Some(parent) = node.parent else { return false };
        if let Some(source) = self.repeater(at) {
            return all[source].has_ended && all[parent].has_ended;
        }
        let has_moved = |at: usize| self.seen(at).calls > 1.0 || self.seen(at).position > 0.0;
        let is_used = matches!(node.role, Role::InitPlan | Role::HashedSubPlan)
            && (seen.calls > 0.0 || self.is_late())
            && (has_moved(parent) || self.tree.outer(parent).is_some_and(has_moved))
            && (node.role == Role::InitPlan || seen.calls == 0.0);
        let is_consumed = node.role.is_input()
            && self.repeater(parent).is_none()
            && self.seen(parent).has_all_input;
        // One process may have run out of members while others are still in theirs. A Gather Merge
        // returns its first row only when it has heard from them all.
        let has_merged = |gather: usize| {
            self.tree.node(gather).operator == Operator::GatherMerge && has_moved(gather)
        };
        let is_shared = node.operator == Operator::Append
            && node.has(Attribute::ParallelAware)
            && !self.tree.gather(at).is_some_and(has_merged);
        ((seen.has_ended || is_consumed) && !is_shared)
            || is_used
            || all[parent].has_ended
            || (node.operator == Operator::Hash && seen.has_all_input)
            || (node.operator.builds_bitmap() && has_moved(parent))
    }

    /// Returns how many times as long each node's pipeline has run as it was counted, if it was at work
    /// when counting began.
    fn stretches(&self, all: &[Counts]) -> Vec<f64> {
        let pipelines = Pipelines::of(self.tree.plan);
        let mut counted_ms = vec![0.0; pipelines.count];
        let mut uncounted_ms = self.snapshot.uncounted_cpu_ms;
        for at in self.tree.positions() {
            counted_ms[pipelines.of_node[at]] += self.seen(at).usage.cpu_ms;
            if all[at].has_ended && self.seen(at).calls == 0.0 {
                uncounted_ms -= self.expected[at].usage.cpu_ms;
            }
        }
        let stretch = |at: usize| {
            let reader = self.tree.node(at).parent.unwrap_or(at);
            let uncounted_ms =
                uncounted_ms.max(LEAST_UNCOUNTED_SHARE * self.snapshot.uncounted_cpu_ms);
            1.0 + uncounted_ms / counted_ms[pipelines.of_node[reader]].max(f64::MIN_POSITIVE.sqrt())
        };
        self.tree.positions().map(stretch).collect()
    }

    /// Returns the counts of a node that runs once, given those of its inputs.
    fn once(&self, at: usize, all: &[Counts], stretch: f64) -> Counts {
        let (node, seen, own) = (self.tree.node(at), self.seen(at), all[at]);
        let expected = self.expected[at].flow;
        // In each process, the last call has found the end or has not returned.
        let counted = (seen.calls - seen.processes).max(0.0);
        let over_inputs =
            |amount: &dyn Fn(usize) -> f64| self.streamed_inputs(at).map(amount).sum();
        let [input, counted_input, expected_input]: [f64; 3] = if node.operator == Operator::SeqScan
        {
            let position = if own.has_ended && seen.position == 0.0 { 1.0 } else { seen.position };
            let first =
                if seen.calls == 0.0 && own.has_ended { position } else { seen.first_position };
            // A worker may begin to count later than the leader, which the rows of a plain scan show.
            let by_rows = ratio(counted * expected.share, expected.rows);
            let most =
                if node.has(Attribute::Conditions) || seen.processes < 2.0 { 1.0 } else { by_rows };
            [position, (position - first).clamp(0.0, most), expected.share]
        } else if self.streamed_inputs(at).next().is_some() {
            [
                over_inputs(&|input| all[input].rows),
                over_inputs(&|input| all[input].rows * all[input].counted_share),
                over_inputs(&|input| self.expected[input].flow.rows),
            ]
        } else if own.has_ended && seen.calls == 0.0 {
            [1.0, 0.0, 1.0]
        } else {
            [
                if seen.was_active { stretch.min(MAX_STRETCH) * counted } else { counted },
                counted,
                expected.rows,
            ]
        };
        let counted_input = if seen.calls > 1.0 {
            counted_input.max(input * least_counted_share(stretch))
        } else {
            counted_input
        };
        let uncounted = if self.is_late() { input - counted_input } else { 0.0 };
        let weight = PRIOR_INPUT_SHARE * uncounted;
        let rate =
            ratio(counted + weight * ratio(expected.rows, expected_input), counted_input + weight);
        let rows = match node.operator {
            Operator::Hash if seen.examined > 0.0 => seen.examined,
            Operator::Hash => input,
            operator if operator.builds_bitmap() => {
                if own.has_ended {
                    expected.rows
                } else {
                    0.0
                }
            }
            // A parent that is a Hash knows the rows of its input.
            _ => node
                .parent
                .filter(|&parent| {
                    self.tree.node(parent).operator == Operator::Hash && own.has_ended
                })
                .map(|hash| self.seen(hash).examined)
                .filter(|&rows| {
                    rows > 0.0
                        && uncounted > 0.0
                        && self.tree.processes(at) == self.tree.sharers(at)
                })
                .unwrap_or(counted + uncounted * rate),
        };
        let has_begun = seen.calls > 0.0
            || seen.position > 0.0
            || rows > 0.0
            || (own.has_ended && self.is_late())
            || self.tree.inputs(at).any(|input| all[input].loops > 0.0);
        Counts {
            rows,
            loops: f64::from(u8::from(has_begun)),
            counted_share: 1.0 - ratio(uncounted, input),
            ..own
        }
    }

    /// Returns the counts of a node that is started for each row of `source`.
    fn repeated(&self, at: usize, source: usize, all: &[Counts], stretch: f64) -> Counts {
        let (node, seen, expected) = (self.tree.node(at), self.seen(at), self.expected[at].flow);
        let least_share = if seen.calls > 0.0 { least_counted_share(stretch) } else { 0.0 };
        let (own, counted_share) = (all[at], all[source].counted_share.max(least_share));
        let parent = node.parent.unwrap_or(source);
        let [calls, ends] = [seen.calls, seen.ends].map(|count| ratio(count, counted_share));
        let rows_per_loop = ratio(expected.rows, expected.loops);
        let loops = match (node.role, self.tree.node(parent).operator) {
            (Role::Inner, Operator::NestedLoop) => all[source].rows,
            _ if counted_share == 0.0 || calls == 0.0 => {
                let driving = if self.repeater(parent).is_some() { parent } else { source };
                let has_run = own.has_ended
                    || node.operator.builds_bitmap()
                    || node.operator == Operator::Hash;
                let share = ratio(all[driving].loops, self.expected[driving].flow.loops);
                if has_run { expected.loops * share } else { 0.0 }
            }
            (Role::Outer | Role::Member, above)
                if self.repeater(parent).is_some() && above != Operator::Memoize =>
            {
                all[parent].loops
            }
            _ if node.has(Attribute::WantsOneRow) => calls,
            _ => ends.max(calls / (rows_per_loop + 1.0)).max(1.0),
        };
        let rows = if calls > 0.0 { calls - ends.min(loops) } else { loops * rows_per_loop };
        Counts { rows, loops, counted_share, ..own }
    }

    /// Returns the rows before the node's filter. Where nothing shows them, the filter is taken to
    /// be as selective as expected.
    fn examined(&self, at: usize, all: &[Counts]) -> f64 {
        let (node, seen, own) = (self.tree.node(at), self.seen(at), all[at]);
        let expected = self.expected[at].flow;
        match node.operator {
            _ if !node.has(Attribute::Conditions) => own.rows,
            Operator::SeqScan if self.repeater(at).is_some() => {
                own.loops * ratio(expected.examined, expected.loops)
            }
            Operator::SeqScan => {
                let position = if own.has_ended { own.loops } else { seen.position };
                position * ratio(expected.examined, expected.share)
            }
            // The server counts entries by index, and not by scan.
            Operator::IndexScan | Operator::IndexOnlyScan
                if seen.examined > 0.0 && self.scans_by_index[&node.index] == 1 =>
            {
                ratio(seen.examined, own.counted_share)
            }
            operator if operator.groups() && seen.has_all_input && own.has_ended => seen.examined,
            operator if operator.groups() && !operator.blocks() => {
                self.tree.outer(at).map_or(0.0, |outer| {
                    expected.examined * ratio(all[outer].rows, self.expected[outer].flow.rows)
                })
            }
            // The scan that makes a CTE run is as far as that is.
            Operator::CteScan
                if own.rows > 0.0
                    && self.repeater(at).is_none()
                    && node.link(Attribute::CteNode).is_some_and(|cte| !all[cte].has_ended) =>
            {
                node.link(Attribute::CteNode).map_or(0.0, |cte| all[cte].rows)
            }
            Operator::NestedLoop => self.tree.inner(at).map_or(0.0, |inner| all[inner].rows),
            Operator::SubqueryScan => self.tree.outer(at).map_or(0.0, |outer| all[outer].rows),
            _ => own.rows * ratio(expected.examined, expected.rows),
        }
    }

    /// Returns the share of its batches that a hash join has joined, when it has read `outer_share` of its
    /// outer side. A serial one joins its first batch meanwhile, and a parallel one only afterwards.
    pub fn joined_share(&self, at: usize, all: &[Counts], outer_share: f64) -> f64 {
        let (seen, batch) = (self.seen(at), 1.0 / self.seen(at).batches);
        let (processes, guess) = if self.tree.node(at).has(Attribute::ParallelAware) {
            (seen.processes.max(1.0), ratio(all[at].rows, self.expected[at].flow.rows))
        } else if seen.position == 0.0 {
            return outer_share * batch;
        } else {
            let earlier = seen.examined + all[at].rows - seen.calls;
            (
                1.0,
                if seen.examined > 0.0 {
                    seen.position * ratio(all[at].rows, earlier)
                } else {
                    seen.position + batch / 2.0
                },
            )
        };
        let [least, most] = [1.0 - processes, 1.0 - LAST_BATCH_MARGIN]
            .map(|batches| seen.position + batches * batch);
        guess.max(least).min(most).clamp(0.0, 1.0)
    }
}

/// Returns the least share of its work that a node has done since counting began, if its pipeline has run
/// `stretch` times as long as it was counted.
fn least_counted_share(stretch: f64) -> f64 {
    1.0 / (1.0 + MAX_EARLIER_SPEED_FACTOR * (stretch - 1.0))
}
