//! Blends the counts of a partial run with the row counts that were expected, from the leaves up.
//!
//! A node's *exposure* is how many complete runs' worth of input it has had. Its rows divided by
//! that are a measurement of its cardinality, which is weighed against the prior by the number of
//! clusters that the rows came from. `extent.rs` says which counts are exact, and which are distorted.

mod extent;

pub(crate) use extent::stops_early;

use super::planner::{filters_its_input, input_rows};
use super::{Cardinality, RowVariance};
use crate::cardinality::learned::prior::EMPTY_RESULT_ROWS;
use crate::plan::{Attribute, JoinKind, Operator, PlanTree, Repetition, Role, Slot};
use crate::sample::{PartialNode, PartialRun};
use crate::stats::correction::LogEstimate;
use crate::stats::sampled_count::{after_measurement, after_no_event, distinct_bounds};
use crate::stats::{bounded, ratio};
use crate::util::named_enum;
use extent::Extent;

/// A source that has not ended is taken to have at least this many times the rows that it has shown.
/// Derived from a stop being equally likely at any point, whose median is the middle.
const UNFINISHED_FACTOR: f64 = 2.0;
/// The variance of its log rows, if that is more than was expected. Guessed.
const UNFINISHED_VARIANCE: f64 = 1.0;
/// A sample's spread misses the rare large clusters. This much is added to the square of their
/// coefficient of variation. Guessed.
const UNSEEN_SPREAD: f64 = 0.3;

/// The variance that is added to the log of the matches between two samples. Tables that are stored in
/// the order of their keys match only in a few pairs of blocks. Guessed.
const JOINED_SAMPLES_VARIANCE: f64 = 1.0;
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

/// One count of a sample.
struct Evidence {
    seen: f64,
    /// The sum over the clusters of the square of their part of `seen`.
    squares: f64,
    exposure: f64,
    /// The number of equally large clusters that the input amounts to.
    input_clusters: f64,
    /// The share of a complete run's input that the sample had.
    input_share: f64,
    /// How many rows are likely to lie together, for judging a sample that has none.
    rows_per_cluster: f64,
    bias_variance: f64,
}

impl Evidence {
    /// Replaces a count and the variance of its log, and returns whether there was any evidence.
    fn update(&self, count: &mut f64, variance: &mut f64) -> bool {
        if self.exposure <= 0.0 || (self.seen == 0.0 && *count == 0.0) {
            return false;
        }
        let unseen_share = (1.0 - self.input_share).max(0.0);
        let clusters = self.input_clusters.max(1.0);
        let prior = |least: f64| LogEstimate { mean: count.max(least).ln(), variance: *variance };
        let posterior = if self.seen > 0.0 {
            let concentration = (self.squares / self.seen.powi(2)).clamp(1.0 / self.seen, 1.0);
            let spread = (concentration - 1.0 / clusters).max(0.0) + UNSEEN_SPREAD * concentration;
            // This is the variance of the log of a Poisson rate after `1 / spread` events.
            let sampling = unseen_share * spread * (1.0 + spread / 2.0);
            let measured = LogEstimate {
                mean: (self.seen / self.exposure).ln(),
                variance: sampling + self.bias_variance,
            };
            after_measurement(prior(EMPTY_RESULT_ROWS.min(self.seen / self.exposure)), measured)
        } else if unseen_share == 0.0 && self.bias_variance == 0.0 {
            (*count, *variance) = (0.0, 0.0);
            return true;
        } else {
            let events = (*count * self.exposure / self.rows_per_cluster).min(clusters);
            after_no_event(prior(0.0), 1.0 / (unseen_share / events + self.bias_variance))
        };
        let least =
            if self.bias_variance == 0.0 { self.seen / self.exposure.max(1.0) } else { 0.0 };
        let least = if self.exposure < 1.0 { least } else { 0.0 };
        (*count, *variance) = (bounded(posterior.mean.exp()).max(least), posterior.variance);
        true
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
            rows_per_cluster: 1.0,
            bias_variance: if extent.is_settled { 0.0 } else { self.extents[source].bias_variance },
        };
        let selectivity = if prior.examined > 0.0 { prior.rows / prior.examined } else { 1.0 };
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
        } else if prior.examined > 0.0 {
            prior.rows / prior.examined
        } else {
            1.0
        };
        all[at] = Cardinality { rows: selectivity * examined, examined };
        if node.has(Attribute::Conditions) && extent.has_false_values {
            RowBasis::Guessed
        } else {
            basis
        }
    }

    /// Blends a node that has seen a part of its input.
    fn sampled(&self, at: usize, all: &mut [Cardinality], variance: &mut RowVariance) -> RowBasis {
        let (tree, seen, extent) = (self.tree, &self.run.nodes[at], self.extents[at]);
        let (node, prior) = (tree.node(at), all[at]);
        let source = tree.outer(at).or(node.link(Attribute::CteNode));
        let input_clusters = match source {
            Some(source) if seen.clusters == 0.0 => self.clusters_of(source),
            _ => seen.clusters.max(1.0),
        };
        let evidence = |count: f64, squares: f64, exposure: f64| Evidence {
            seen: count,
            squares,
            exposure,
            input_clusters,
            input_share: exposure.min(1.0),
            rows_per_cluster: 1.0,
            bias_variance: extent.bias_variance,
        };
        let mut own = prior;
        let mut has_evidence = false;
        let all_seen = seen.examined() + seen.skipped_rows;
        let is_leaf = source.is_none() || node.operator == Operator::RecursiveUnion;
        let scattered_share = seen.block_share.filter(|_| seen.is_scattered);
        if let Some(share) = scattered_share.filter(|_| node.operator == Operator::BitmapHeapScan) {
            // Dead rows and lossy pages make these rows differ from the bitmap's.
            own.examined = input_rows(tree, all, at);
            evidence(all_seen, seen.examined_squares, share)
                .update(&mut own.examined, &mut variance.examined);
            has_evidence = true;
        } else if let Some(pairs) = self.pairs(at, all) {
            (own.examined, variance.examined) = (pairs, 0.0);
            has_evidence = self.least_basis(at) != RowBasis::Guessed;
        } else if filters_its_input(tree, at) {
            own.examined = input_rows(tree, all, at).max(ratio(all_seen, seen.loops()));
            has_evidence = self.least_basis(at) != RowBasis::Guessed;
        } else if is_leaf && seen.uses_partial_value && node.operator != Operator::SeqScan {
            return RowBasis::Guessed;
        } else if is_leaf && (seen.is_counted || (seen.has_ended() && !seen.is_cut)) {
            (own.examined, variance.examined) = (all_seen / seen.loops(), 0.0);
            has_evidence = true;
        } else if let Some(share) = scattered_share {
            has_evidence = evidence(all_seen, seen.examined_squares, share)
                .update(&mut own.examined, &mut variance.examined);
        } else if is_leaf && node.operator != Operator::SeqScan {
            raise_to_unfinished(all_seen / seen.loops(), &mut own, variance);
        } else if !is_leaf {
            let Some(exposure) = self.exposure(at, all) else { return RowBasis::Guessed };
            let mut evidence = evidence(all_seen, seen.examined_squares, exposure);
            // A few rows of a sampled inner side may have most of the matches.
            if let Some(inner) = tree.inner(at).filter(|_| self.inner_density(at) < 1.0) {
                evidence.input_clusters = input_clusters.min(self.clusters_of(inner).max(1.0));
                evidence.bias_variance +=
                    (1.0 - self.densities[inner]) / self.clusters_of(inner).max(1.0);
            }
            if extent.joins_samples {
                evidence.bias_variance += JOINED_SAMPLES_VARIANCE;
            }
            has_evidence = evidence.update(&mut own.examined, &mut variance.examined);
        }
        own.rows =
            own.examined * if prior.examined > 0.0 { prior.rows / prior.examined } else { 1.0 };
        // A sample's mean is near the true one. Its sum is not, and tends to let all rows pass or none.
        let splits_rows = 0.0 < seen.passed() && seen.passed() < seen.examined();
        if !node.has(Attribute::Conditions) && seen.passed() == seen.examined() {
            if seen.examined() > 0.0 || has_evidence {
                (own.rows, variance.selectivity) = (own.examined, 0.0);
            }
        } else if extent.has_false_values && !(seen.uses_partial_value && splits_rows) {
            has_evidence = false;
        } else {
            // A run that is interrupted on a row's way up has stopped because that row passed.
            let is_in_flight = self.run.is_interrupted && !seen.has_ended() && seen.passed() > 0.0;
            let [passed, examined] = [seen.passed(), seen.examined()]
                .map(|rows| rows - f64::from(u8::from(is_in_flight)));
            let mut evidence = evidence(passed, seen.passed_squares, ratio(examined, own.examined));
            if seen.is_scattered {
                let together = node.get(Attribute::FilterCorrelation).powi(2);
                evidence.rows_per_cluster += together * seen.examined() / input_clusters;
            }
            has_evidence = evidence.update(&mut own.rows, &mut variance.selectivity);
        }
        own.rows = own.rows.min(own.examined);
        if let Some(inner) = tree.inner(at) {
            own = self.as_join(at, inner, own, all, variance);
        }
        all[at] = own;
        match has_evidence {
            true if is_leaf && seen.examined() >= own.examined && !seen.is_cut => RowBasis::Counted,
            true => RowBasis::Sampled,
            false => RowBasis::Guessed,
        }
    }

    /// Returns the pairs that an inner nested loop examines, which follow from the rows of its inputs.
    fn pairs(&self, at: usize, all: &[Cardinality]) -> Option<f64> {
        let (node, outer, inner) = (self.tree.node(at), self.tree.outer(at)?, self.tree.inner(at)?);
        let is_read_whole = !node.has(Attribute::InnerUnique) || !node.has(Attribute::Conditions);
        (node.operator == Operator::NestedLoop
            && node.join_kind() == JoinKind::Inner
            && is_read_whole)
            .then(|| bounded(all[outer].rows * all[inner].rows))
    }

    /// Returns the share of its inner side that a join had.
    fn inner_density(&self, at: usize) -> f64 {
        let inner = self.tree.inner(at).filter(|_| !self.run.nodes[at].is_looked_up);
        inner.map_or(1.0, |inner| self.densities[inner])
    }

    /// Completes the cardinality of a join.
    fn as_join(
        &self,
        at: usize,
        inner: usize,
        own: Cardinality,
        all: &[Cardinality],
        variance: &mut RowVariance,
    ) -> Cardinality {
        let node = self.tree.node(at);
        // The inner side's rows for each loop carry the same uncertainty already.
        if node.operator == Operator::NestedLoop && self.observed[inner].pulled_share.is_some() {
            variance.examined =
                if node.join_kind() == JoinKind::Anti { variance.examined } else { 0.0 };
        }
        // A sample of the outer side leaves out the inner rows that have no match.
        if node.join_kind() == JoinKind::Right && own.examined < all[inner].rows {
            let unmatched = all[inner].rows - own.examined;
            return Cardinality { rows: own.rows + unmatched, examined: all[inner].rows };
        }
        own
    }

    /// Returns the exposure of a node that has inputs, or `None` if its rows do not grow in
    /// proportion to the part of them that it had.
    fn exposure(&self, at: usize, all: &[Cardinality]) -> Option<f64> {
        let (node, seen) = (self.tree.node(at), &self.run.nodes[at]);
        let outer = self.tree.outer(at)?;
        // A merge join ends with either side, and leaves the rest of the other one unread.
        let outer_share = if seen.has_ended() && !self.run.nodes[outer].has_ended() {
            self.densities[outer] * seen.loops()
        } else {
            ratio(self.run.nodes[outer].rows(), all[outer].rows)
        };
        let Some(inner) = self.tree.inner(at) else {
            return (!node.operator.builds_bitmap()).then_some(outer_share);
        };
        let is_proportional = match node.join_kind() {
            JoinKind::Inner | JoinKind::Right => true,
            JoinKind::Left | JoinKind::Semi | JoinKind::Anti => {
                seen.is_looked_up || self.extents[inner].is_faithful
            }
            JoinKind::Full | JoinKind::RightSemi | JoinKind::RightAnti => false,
        };
        is_proportional.then_some(outer_share * self.inner_density(at))
    }

    fn density(&self, at: usize, all: &[Cardinality]) -> f64 {
        let (node, seen, extent) = (self.tree.node(at), &self.run.nodes[at], self.extents[at]);
        let sources = || self.tree.inputs(at).chain(node.link(Attribute::CteNode));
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
        let sources = self.tree.inputs(at).chain(self.tree.node(at).link(Attribute::CteNode));
        sources.map(|source| self.observed[source].basis).min().unwrap_or(RowBasis::Counted)
    }
}

fn counted(seen: &PartialNode) -> Cardinality {
    Cardinality { rows: seen.rows() / seen.loops(), examined: seen.examined() / seen.loops() }
}

/// Raises the cardinality of a source that has shown `examined` rows and has not ended.
fn raise_to_unfinished(examined: f64, own: &mut Cardinality, variance: &mut RowVariance) {
    if examined > own.examined {
        let selectivity = if own.examined > 0.0 { own.rows / own.examined } else { 1.0 };
        own.examined = UNFINISHED_FACTOR * examined;
        (own.rows, variance.examined) = (selectivity * own.examined, UNFINISHED_VARIANCE);
    }
}
