//! Blends the counts of a partial run with the row counts that were expected, from the leaves up.
//!
//! A node's *exposure* is how many complete runs' worth of input it has had. Its rows divided by
//! that are a measurement of its cardinality, which is weighed against the prior by the number of
//! clusters that the rows came from.
//!
//! - This file visits the nodes, and blends those that are counted, repeated or make groups.
//! - `sampled.rs` blends the others.
//! - `extent.rs` says which counts are exact, and which are distorted.
//! - `evidence.rs` does the weighing.

mod evidence;
mod extent;
mod sampled;

pub(crate) use extent::stops_early;

use super::planner::input_rows;
use super::{Cardinality, RowVariance};
use crate::cardinality::learned::prior::EMPTY_RESULT_ROWS;
use crate::plan::{Attribute, Inference, Operator, PlanTree, Repetition, Role, Slot};
use crate::sample::{PartialNode, PartialRun};
use crate::stats::sampled_count::distinct_bounds;
use crate::stats::{bounded, ratio};
use crate::util::named_enum;
use evidence::Evidence;
use extent::Extent;

/// A source that has not ended is taken to have at least this many times the rows that it has shown.
/// Derived from a stop being equally likely at any point, whose median is the middle.
const UNFINISHED_FACTOR: f64 = 2.0;
/// The variance of its log rows, if that is more than was expected. Guessed.
const UNFINISHED_VARIANCE: f64 = 1.0;
/// The variance of the log of a number of groups that is extrapolated from the first ones. Guessed.
const SORTED_GROUPS_VARIANCE: f64 = 0.3;
/// Rows that lie together are taken to go on for this share of those so far, once they are as many as
/// expected. Guessed.
const ORDERED_LEFT_SHARE: f64 = 0.2;
/// The expected calls of a SubPlan weigh as much as this many that were counted. Guessed.
const PRIOR_CALLS: f64 = 0.7;

named_enum! {
    /// Where a node's row count comes from.
    pub enum RowBasis {
        Guessed = "guessed",
        Sampled = "sampled",
        Counted = "counted",
    }
}

/// What a partial run shows of a node, beside its cardinality.
#[derive(Clone, Copy, Debug)]
pub struct Observed {
    pub basis: RowBasis,
    /// The cardinality is what the parent pulls, and is this share of a run to the end.
    pub pulled_share: Option<f64>,
    /// A complete run never starts the node.
    pub never_runs: bool,
    /// For a Memoize: its lookups, and the misses among them.
    pub lookups: Option<[f64; 2]>,
    /// For a Recursive Union: its iterations in one run.
    pub iterations: Option<f64>,
    /// For the top of a SubPlan: its calls for each row of the node that has it.
    pub calls_per_row: Option<f64>,
}

impl Default for Observed {
    fn default() -> Self {
        Self {
            basis: RowBasis::Guessed,
            pulled_share: None,
            never_runs: false,
            lookups: None,
            iterations: None,
            calls_per_row: None,
        }
    }
}

/// The state of the pass, which visits a node after its inputs.
pub(super) struct Blend<'a> {
    tree: &'a PlanTree<'a>,
    run: &'a PartialRun,
    extents: Vec<Extent>,
    /// The share of its true rows that each node gives a parent which reads it to the end.
    densities: Vec<f64>,
    /// The groups of the last partial aggregate, over all processes, with the variance of their log.
    partial_groups: Option<(f64, f64)>,
    pub observed: Vec<Observed>,
}

impl<'a> Blend<'a> {
    pub fn new(tree: &'a PlanTree<'a>, run: &'a PartialRun) -> Self {
        let count = run.nodes.len();
        Self {
            tree,
            run,
            extents: Extent::all(tree, run),
            densities: vec![1.0; count],
            partial_groups: None,
            observed: vec![Observed::default(); count],
        }
    }

    /// Corrects the cardinality of the node at `at`, and the variance that the node adds.
    pub fn visit(&mut self, at: usize, all: &mut [Cardinality], variance: &mut RowVariance) {
        let (node, seen, extent) = (self.tree.node(at), &self.run.nodes[at], self.extents[at]);
        let prior = all[at];
        let is_derived = Cardinality::from_input(self.tree, 0.0, at).is_some();
        self.observed[at].basis = match extent.repetition {
            _ if node.operator.is_pseudo() => RowBasis::Counted,
            _ if seen.loops() == 0.0 => {
                self.observed[at].never_runs = extent.is_settled;
                if extent.is_settled { RowBasis::Counted } else { RowBasis::Guessed }
            }
            Repetition::ForEachRowOf(source) if extent.is_faithful => {
                self.repeated(at, source, &mut all[at], variance)
            }
            _ if (node.operator == Operator::Aggregate && !node.has(Attribute::Conditions))
                || node.operator.modifies() =>
            {
                RowBasis::Counted
            }
            _ if is_derived => self.least_basis(at),
            _ if node.operator.groups() => self.grouping(at, all, variance),
            _ if extent.is_settled => {
                (all[at], *variance) = (counted(seen), RowVariance::default());
                if !seen.has_ended() {
                    self.observed[at].pulled_share = Some(ratio(seen.examined(), prior.examined));
                }
                RowBasis::Counted
            }
            // The first rows of each partition do not grow in proportion to the input.
            _ if node.inferences.has(Inference::RunConditionRows) => RowBasis::Guessed,
            _ if seen.is_ordered => self.ordered(at, all),
            _ => self.sampled(at, all, variance),
        };
        let loops_of =
            |child: Option<usize>| child.map_or(0.0, |child| self.run.nodes[child].loops());
        match node.operator {
            Operator::Memoize if seen.loops() > 0.0 => {
                self.observed[at].lookups = Some([seen.loops(), loops_of(self.tree.outer(at))]);
            }
            Operator::RecursiveUnion if loops_of(self.tree.inner(at)) > 0.0 => {
                let factor = if seen.is_cut || !seen.has_ended() { UNFINISHED_FACTOR } else { 1.0 };
                self.observed[at].iterations =
                    Some(factor * ratio(loops_of(self.tree.inner(at)), seen.loops()));
            }
            _ => {}
        }
        self.observed[at].calls_per_row = self.calls_per_row(at);
        self.densities[at] = self.density(at, all);
    }

    /// Returns how often a SubPlan is called for each row, as other conditions may come before it.
    fn calls_per_row(&self, at: usize) -> Option<f64> {
        let node = self.tree.node(at);
        let parent = node.parent.filter(|_| node.role == Role::SubPlan)?;
        let rows = match node.parent_slot() {
            Slot::Input => self.run.nodes[self.tree.outer(parent)?].rows(),
            Slot::Filter => self.run.nodes[parent].examined(),
            Slot::Output => self.run.nodes[parent].rows(),
        };
        let (expected, calls) = (node.get(Attribute::CallsPerRow), self.run.nodes[at].loops());
        (rows > 0.0 && !self.extents[parent].has_false_values)
            .then(|| expected * (calls + PRIOR_CALLS) / (expected * rows + PRIOR_CALLS))
    }

    /// Blends a node that is started many times, each time with its true input.
    fn repeated(
        &mut self,
        at: usize,
        source: usize,
        own: &mut Cardinality,
        variance: &mut RowVariance,
    ) -> RowBasis {
        let (seen, extent, prior) = (&self.run.nodes[at], self.extents[at], *own);
        if self.run.is_interrupted && seen.loops() == 1.0 && !seen.has_ended() && !extent.is_settled
        {
            raise_to_unfinished(seen.examined(), own, variance);
            own.rows = own.rows.max(UNFINISHED_FACTOR * seen.rows());
            return RowBasis::Guessed;
        }
        let evidence = |count: f64, squares: f64, exposure: f64| Evidence {
            seen: count,
            squares,
            exposure,
            input_clusters: self.clusters_of(source).min(seen.loops()),
            input_share: if extent.is_settled { 1.0 } else { 0.0 },
            rows_per_cluster: [1.0; 2],
            bias_variance: if extent.is_settled { 0.0 } else { self.extents[source].bias_variance },
        };
        let selectivity = prior.selectivity();
        // The loop that was interrupted is taken to be half done.
        let is_mid_loop = self.run.is_interrupted && !seen.has_ended() && !extent.is_settled;
        let loops = seen.loops() - if is_mid_loop { 0.5 } else { 0.0 };
        evidence(seen.examined(), seen.examined_squares, loops)
            .update(&mut own.examined, &mut variance.examined);
        own.rows = selectivity * own.examined;
        if self.tree.node(at).has(Attribute::Conditions) || seen.passed() < seen.examined() {
            evidence(seen.passed(), seen.passed_squares, ratio(seen.examined(), own.examined))
                .update(&mut own.rows, &mut variance.selectivity);
        } else {
            (own.rows, variance.selectivity) = (own.examined, 0.0);
        }
        // The variance of the rows that only pass through is that of the input.
        if self.tree.outer(at).is_some() {
            *variance = RowVariance::default();
        }
        self.observed[at].pulled_share =
            Some(if seen.has_ended() { 1.0 } else { ratio(own.examined, prior.examined) });
        if extent.is_settled { RowBasis::Counted } else { RowBasis::Sampled }
    }

    /// Keeps the expected rows of a node whose rows lie together, as far as the rest of its input allows.
    fn ordered(&self, at: usize, all: &mut [Cardinality]) -> RowBasis {
        let (seen, prior) = (&self.run.nodes[at], all[at]);
        let (input, input_seen) = match self.tree.outer(at) {
            Some(outer) => (all[outer].rows, self.run.nodes[outer].rows()),
            None => (prior.examined, seen.examined()),
        };
        let (rows, unread) = (seen.passed(), (input - input_seen).max(0.0));
        let at_same_rate = unread * ratio(rows, input_seen);
        // The further the rows have passed what was expected, the less that counts.
        let least = at_same_rate.min(ORDERED_LEFT_SHARE * rows * rows / prior.rows.max(1.0));
        let left = (prior.rows - rows).min(unread.max(at_same_rate)).max(least);
        let rows = bounded(rows + left);
        let examined =
            if self.tree.outer(at).is_some() { ratio(rows, prior.selectivity()) } else { input };
        all[at] = Cardinality { rows, examined: bounded(examined).max(rows) };
        RowBasis::Sampled
    }

    /// Blends a node that makes groups.
    fn grouping(
        &mut self,
        at: usize,
        all: &mut [Cardinality],
        variance: &mut RowVariance,
    ) -> RowBasis {
        let (node, seen, prior) = (self.tree.node(at), &self.run.nodes[at], all[at]);
        let (input, extent) = (input_rows(self.tree, all, at), self.extents[at]);
        let input_seen: f64 = self.tree.inputs(at).map(|input| self.run.nodes[input].rows()).sum();
        let has_all_input = self.tree.inputs(at).all(|input| self.extents[input].is_faithful);
        let groups_seen = seen.examined() + seen.skipped_rows;
        let is_known =
            seen.is_counted || (!seen.is_cut && (seen.has_ended() || !node.operator.blocks()));
        let copies =
            if node.has(Attribute::PartialAggregate) { self.tree.sharers(at) } else { 1.0 };
        let (groups, basis) = match self.partial_groups {
            _ if has_all_input && is_known && (seen.has_ended() || seen.is_counted) => {
                variance.examined = 0.0;
                (groups_seen, RowBasis::Counted)
            }
            // Sorted input has its groups one after another, so they grow in step with it.
            _ if has_all_input
                && !node.operator.blocks()
                && groups_seen > 1.0
                && input_seen > 0.0 =>
            {
                variance.examined =
                    variance.examined.min(SORTED_GROUPS_VARIANCE + 1.0 / groups_seen);
                (groups_seen * (input / input_seen).max(1.0), RowBasis::Sampled)
            }
            Some((groups, own_variance)) if node.has(Attribute::CombinesAggregates) => {
                variance.examined = own_variance;
                (groups, RowBasis::Sampled)
            }
            _ if is_known && input_seen > 0.0 && !node.has(Attribute::GroupingSets) => {
                let [low, high] = distinct_bounds(groups_seen, input_seen, input).map(f64::ln);
                // This is the variance of a uniform distribution between the bounds.
                variance.examined = variance.examined.min((high - low).powi(2) / 12.0);
                ((prior.examined / copies).ln().max(low).min(high).exp(), RowBasis::Sampled)
            }
            _ => ((prior.examined / copies).max(groups_seen), RowBasis::Guessed),
        };
        if node.has(Attribute::PartialAggregate) {
            self.partial_groups =
                (basis != RowBasis::Guessed).then_some((groups, variance.examined));
        }
        let examined = bounded(groups * copies).min(input.max(groups));
        let selectivity = if seen.examined() > 0.0
            && !extent.has_false_values
            && (has_all_input || node.operator.is_aggregate())
        {
            variance.selectivity *= 1.0 - ratio(seen.examined(), groups).min(1.0);
            let all_seen = seen.examined() >= groups;
            seen.passed().max(if all_seen { 0.0 } else { EMPTY_RESULT_ROWS }) / seen.examined()
        } else {
            prior.selectivity()
        };
        all[at] = Cardinality { rows: selectivity * examined, examined };
        if node.has(Attribute::Conditions) && extent.has_false_values {
            RowBasis::Guessed
        } else {
            basis
        }
    }

    fn density(&self, at: usize, all: &[Cardinality]) -> f64 {
        let (node, seen, extent) = (self.tree.node(at), &self.run.nodes[at], self.extents[at]);
        let sources = || self.tree.sources(at);
        if node.operator.blocks() && seen.loops() == 0.0 {
            0.0
        } else if extent.is_faithful {
            1.0
        } else if seen.has_ended() || seen.is_cut || sources().next().is_none() {
            ratio(seen.rows(), seen.loops() * all[at].rows).min(1.0)
        } else if node.operator.is_join() {
            self.tree.outer(at).map_or(1.0, |outer| self.densities[outer]) * self.inner_density(at)
        } else {
            let available = sources().map(|source| self.densities[source] * all[source].rows).sum();
            ratio(available, input_rows(self.tree, all, at))
        }
    }

    /// Returns the number of equally large clusters that the node's rows amount to.
    fn clusters_of(&self, at: usize) -> f64 {
        // A blocking node returns its rows in clusters that have nothing to do with the sample's.
        let chain = std::iter::successors(Some(at), |&at| self.tree.outer(at));
        let counted = chain.map(|at| &self.run.nodes[at]).filter(|seen| seen.passed_squares > 0.0);
        let clusters = counted.take(2).map(|seen| seen.passed().powi(2) / seen.passed_squares);
        clusters.reduce(f64::min).unwrap_or(1.0)
    }

    /// Returns the least certain basis among the node's inputs.
    fn least_basis(&self, at: usize) -> RowBasis {
        let sources = self.tree.sources(at);
        sources.map(|source| self.observed[source].basis).min().unwrap_or(RowBasis::Counted)
    }
}

fn counted(seen: &PartialNode) -> Cardinality {
    Cardinality { rows: seen.rows() / seen.loops(), examined: seen.examined() / seen.loops() }
}

/// Raises the cardinality of a source that has shown `examined` rows and has not ended.
fn raise_to_unfinished(examined: f64, own: &mut Cardinality, variance: &mut RowVariance) {
    if examined > own.examined {
        let selectivity = own.selectivity();
        own.examined = UNFINISHED_FACTOR * examined;
        (own.rows, variance.examined) = (selectivity * own.examined, UNFINISHED_VARIANCE);
    }
}
