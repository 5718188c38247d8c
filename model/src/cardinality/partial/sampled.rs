//! Blends a scan, a join or a filter that has seen only a part of its input.

use super::evidence::Evidence;
use super::{Blend, RowBasis, raise_to_unfinished};
use crate::cardinality::planner::{filters_its_input, input_rows};
use crate::cardinality::{Cardinality, RowVariance};
use crate::plan::{Attribute, Inference, JoinKind, Operator};
use crate::stats::{bounded, ratio};

/// The variance that is added to the log of the matches between two samples. Tables that are stored in
/// the order of their keys match only in a few pairs of blocks. Guessed.
const JOINED_SAMPLES_VARIANCE: f64 = 2.0;

impl Blend<'_> {
    /// Blends a node that has seen a part of its input.
    pub(super) fn sampled(
        &self,
        at: usize,
        all: &mut [Cardinality],
        variance: &mut RowVariance,
    ) -> RowBasis {
        let seen = &self.run.nodes[at];
        let Some((mut own, has_evidence)) = self.with_examined(at, all, variance) else {
            return RowBasis::Guessed;
        };
        let has_evidence = self.update_rows(at, &mut own, variance, has_evidence);
        own.rows = own.rows.min(own.examined);
        if let Some(inner) = self.tree.inner(at) {
            own = self.as_join(at, inner, own, all, variance);
        }
        all[at] = own;
        let has_seen_all = self.is_leaf(at) && seen.examined() >= own.examined && !seen.is_cut;
        match has_evidence {
            true if has_seen_all => RowBasis::Counted,
            true => RowBasis::Sampled,
            false => RowBasis::Guessed,
        }
    }

    /// Returns a node's cardinality with its rows before the filter revised, and whether there was evidence
    /// for those. Returns `None` if the run tells nothing of this node.
    fn with_examined(
        &self,
        at: usize,
        all: &[Cardinality],
        variance: &mut RowVariance,
    ) -> Option<(Cardinality, bool)> {
        let (tree, seen, extent) = (self.tree, &self.run.nodes[at], self.extents[at]);
        let (node, is_leaf) = (tree.node(at), self.is_leaf(at));
        let (mut prior, mut own, mut has_evidence) = (all[at], all[at], false);
        let all_seen = seen.examined() + seen.skipped_rows;
        let evidence = |exposure| self.evidence(at, all_seen, seen.examined_squares, exposure);
        let scattered_share = seen.block_share.filter(|_| seen.is_scattered);
        if let Some(share) = scattered_share.filter(|_| node.operator == Operator::BitmapHeapScan) {
            // Dead rows and lossy pages make these rows differ from the bitmap's.
            own.examined = input_rows(tree, all, at);
            evidence(share).update(&mut own.examined, &mut variance.examined);
            has_evidence = true;
        } else if let Some(pairs) = self.pairs(at, all) {
            // The planner does not tell the pairs before a join filter from those after it.
            prior = Cardinality {
                rows: if node.has(Attribute::Conditions) { prior.rows.min(pairs) } else { pairs },
                examined: pairs,
            };
            *variance = RowVariance {
                examined: 0.0,
                selectivity: variance.examined + variance.selectivity,
            };
            own = prior;
            has_evidence = self.least_basis(at) != RowBasis::Guessed;
        } else if filters_its_input(tree, at) {
            own.examined = input_rows(tree, all, at).max(ratio(all_seen, seen.loops()));
            has_evidence = self.least_basis(at) != RowBasis::Guessed;
        } else if is_leaf && seen.uses_partial_value && node.operator != Operator::SeqScan {
            return None;
        } else if is_leaf && (seen.is_counted || (seen.has_ended() && !seen.is_cut)) {
            (own.examined, variance.examined) = (all_seen / seen.loops(), 0.0);
            has_evidence = true;
        } else if let Some(share) = scattered_share {
            has_evidence = evidence(share).update(&mut own.examined, &mut variance.examined);
        } else if is_leaf && node.operator != Operator::SeqScan {
            raise_to_unfinished(all_seen / seen.loops(), &mut own, variance);
        } else if !is_leaf {
            let exposure = self.exposure(at, all)?;
            let mut evidence = evidence(exposure);
            // A few rows of a sampled inner side may have most of the matches.
            if let Some(inner) = tree.inner(at).filter(|_| self.inner_density(at) < 1.0) {
                evidence.input_clusters =
                    evidence.input_clusters.min(self.clusters_of(inner).max(1.0));
                evidence.bias_variance +=
                    (1.0 - self.densities[inner]) / self.clusters_of(inner).max(1.0);
            }
            if extent.joins_samples {
                evidence.bias_variance += JOINED_SAMPLES_VARIANCE;
            }
            has_evidence = evidence.update(&mut own.examined, &mut variance.examined);
        }
        own.rows = own.examined * prior.selectivity();
        Some((own, has_evidence))
    }

    /// Revises the rows that pass a node's filter, and returns whether there is evidence for them.
    /// `knows_examined` says whether there was any for the rows before the filter.
    fn update_rows(
        &self,
        at: usize,
        own: &mut Cardinality,
        variance: &mut RowVariance,
        knows_examined: bool,
    ) -> bool {
        let (node, seen) = (self.tree.node(at), &self.run.nodes[at]);
        if !node.has(Attribute::Conditions) && seen.passed() == seen.examined() {
            if seen.examined() > 0.0 || knows_examined {
                (own.rows, variance.selectivity) = (own.examined, 0.0);
            }
            return knows_examined;
        }
        // A sample's mean is near the true one. Its sum is not, and tends to let all rows pass or none.
        let splits_rows = 0.0 < seen.passed() && seen.passed() < seen.examined();
        if self.extents[at].has_false_values && !(seen.uses_partial_value && splits_rows) {
            return false;
        }
        // A run that is interrupted on a row's way up has stopped because that row passed.
        let is_in_flight = self.run.is_interrupted
            && !seen.has_ended()
            && seen.rows() > 0.0
            && seen.withheld_rows == 0.0
            && !seen.is_counted;
        let [passed, examined] =
            [seen.passed(), seen.examined()].map(|rows| rows - f64::from(u8::from(is_in_flight)));
        let mut evidence =
            self.evidence(at, passed, seen.passed_squares, ratio(examined, own.examined));
        if seen.is_scattered {
            let together = node.get(Attribute::FilterCorrelation).powi(2);
            // The few extreme values of a column often lie together, whatever its correlation is. Matches of
            // several columns are more often missing because those exclude each other.
            let most =
                if node.inferences.has(Inference::FiltersOneColumn) { 1.0 } else { together };
            evidence.rows_per_cluster = [together, most]
                .map(|share| 1.0 + share * seen.examined() / evidence.input_clusters);
        }
        evidence.update(&mut own.rows, &mut variance.selectivity)
    }

    fn evidence(&self, at: usize, count: f64, squares: f64, exposure: f64) -> Evidence {
        let clusters = self.run.nodes[at].clusters;
        Evidence {
            seen: count,
            squares,
            exposure,
            input_clusters: match self.source(at) {
                Some(source) if clusters == 0.0 => self.clusters_of(source),
                _ => clusters.max(1.0),
            },
            input_share: exposure.min(1.0),
            rows_per_cluster: [1.0; 2],
            bias_variance: self.extents[at].bias_variance,
        }
    }

    /// Returns the node that gives this one its rows.
    fn source(&self, at: usize) -> Option<usize> {
        self.tree.outer(at).or(self.tree.node(at).link(Attribute::CteNode))
    }

    fn is_leaf(&self, at: usize) -> bool {
        self.source(at).is_none() || self.tree.node(at).operator == Operator::RecursiveUnion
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
    pub(super) fn inner_density(&self, at: usize) -> f64 {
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
}
