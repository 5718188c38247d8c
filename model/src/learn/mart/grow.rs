//! Grows one regression tree on binned rows, always splitting the leaf with the highest gain.

use std::ops::Range;

use super::Params;
use super::bins::Bins;
use super::histogram::{Histogram, SplitCandidate};
use super::sums::{GradientSums, Weights};
use super::tree::{LEAF, Split, Tree};

/// A leaf of the tree that is being grown.
struct Leaf {
    /// Where the leaf's rows are in the slice that the tree is grown on.
    rows: Range<usize>,
    sums: GradientSums,
    /// The children of a tree's last split have no histogram.
    histogram: Option<Histogram>,
    /// The leaf's best split, if any has a gain.
    candidate: Option<SplitCandidate>,
    /// The position of the split that leads here, and which of its children this is.
    parent_link: Option<(usize, usize)>,
}

pub struct FittedTree {
    splits: Vec<Split>,
    values: Vec<f32>,
    /// For each leaf, where its rows are in the reordered slice that the tree was grown on.
    pub leaf_rows: Vec<Range<usize>>,
}

impl FittedTree {
    pub fn tree(&self) -> Tree<'_> {
        Tree { splits: &self.splits, leaves: &self.values }
    }
}

/// Grows trees one after the other, and reuses its buffers between them.
pub struct TreeGrower<'a> {
    bins: &'a Bins,
    params: &'a Params,
    weights: Weights,
    row_sums: Vec<GradientSums>,
    free_histograms: Vec<Histogram>,
    right_rows: Vec<u32>,
}

impl<'a> TreeGrower<'a> {
    pub fn new(bins: &'a Bins, params: &'a Params, weights: &[f32]) -> Self {
        Self {
            bins,
            params,
            weights: Weights::of(weights),
            row_sums: Vec::new(),
            free_histograms: Vec::new(),
            right_rows: Vec::new(),
        }
    }

    /// Fits a tree to `neg_gradients` over `rows`, which it reorders by leaf. Returns `None` if no
    /// split has a gain.
    pub fn grow(&mut self, rows: &mut [u32], neg_gradients: &[f64]) -> Option<FittedTree> {
        let histogram = self.histogram(rows, neg_gradients);
        let sums = histogram.total(self.bins);
        let mut leaves = vec![self.leaf(0..rows.len(), sums, Some(histogram), None)];
        let mut splits: Vec<Split> = Vec::new();

        while leaves.len() < self.params.max_leaves {
            let candidates =
                leaves.iter().enumerate().filter_map(|(at, leaf)| Some((at, leaf.candidate?)));
            let Some((at, candidate)) = candidates.max_by(|a, b| a.1.gain.total_cmp(&b.1.gain))
            else {
                break;
            };
            let parent = leaves.swap_remove(at);
            if let Some((split, side)) = parent.parent_link {
                splits[split].children[side] = splits.len() as u8;
            }
            let column = &self.bins.columns[candidate.column];
            let threshold = column.edges[usize::from(candidate.bin)];
            let is_last = leaves.len() + 2 == self.params.max_leaves;
            leaves.extend(self.split_leaf(
                parent,
                candidate,
                splits.len(),
                rows,
                (!is_last).then_some(neg_gradients),
            ));
            splits.push(Split { column: column.position as u8, threshold, children: [0; 2] });
        }

        let leaf_rows = leaves.iter().map(|leaf| leaf.rows.clone()).collect();
        let mut values = Vec::with_capacity(leaves.len());
        for leaf in leaves {
            if let Some((split, side)) = leaf.parent_link {
                splits[split].children[side] = LEAF + values.len() as u8;
            }
            let mean = leaf.sums.neg_gradient / (leaf.sums.weight + self.params.l2_penalty);
            values.push((mean * self.params.learning_rate) as f32);
            self.free_histograms.extend(leaf.histogram);
        }
        (!splits.is_empty()).then_some(FittedTree { splits, values, leaf_rows })
    }

    /// Splits `parent` into its left and right child.
    ///
    /// Only the smaller child's rows are scanned; the larger child's histogram is the remainder.
    /// Without `neg_gradients`, the children will not be split again and get no histograms.
    fn split_leaf(
        &mut self,
        parent: Leaf,
        candidate: SplitCandidate,
        split: usize,
        rows: &mut [u32],
        neg_gradients: Option<&[f64]>,
    ) -> [Leaf; 2] {
        let middle = parent.rows.start + self.partition(&mut rows[parent.rows.clone()], candidate);
        let ranges = [parent.rows.start..middle, middle..parent.rows.end];
        let sums = [candidate.left, parent.sums - candidate.left];
        let mut histograms = [None, None];
        match (parent.histogram, neg_gradients) {
            (Some(mut remainder), Some(neg_gradients)) => {
                let smaller = usize::from(ranges[1].len() < ranges[0].len());
                let scanned = self.histogram(&rows[ranges[smaller].clone()], neg_gradients);
                remainder.subtract(self.bins, &scanned);
                histograms[smaller] = Some(scanned);
                histograms[1 - smaller] = Some(remainder);
            }
            (unused, _) => self.free_histograms.extend(unused),
        }
        [0, 1].map(|side| {
            self.leaf(
                ranges[side].clone(),
                sums[side],
                histograms[side].take(),
                Some((split, side)),
            )
        })
    }

    /// Moves the rows that go left to the front, keeping their order, and returns their number.
    fn partition(&mut self, rows: &mut [u32], candidate: SplitCandidate) -> usize {
        self.right_rows.resize(rows.len(), 0);
        let (mut left, mut right) = (0, 0);
        for at in 0..rows.len() {
            let row = rows[at];
            let goes_left = self.bins.columns[candidate.column].bins[row as usize] <= candidate.bin;
            rows[left] = row;
            self.right_rows[right] = row;
            left += usize::from(goes_left);
            right += usize::from(!goes_left);
        }
        rows[left..].copy_from_slice(&self.right_rows[..right]);
        left
    }

    fn histogram(&mut self, rows: &[u32], neg_gradients: &[f64]) -> Histogram {
        let sums = |&row: &u32| self.weights.sums(row as usize, neg_gradients[row as usize]);
        self.row_sums.clear();
        self.row_sums.extend(rows.iter().map(sums));
        let mut histogram = self.free_histograms.pop().unwrap_or_default();
        histogram.fill(self.bins, rows, &self.row_sums);
        histogram
    }

    fn leaf(
        &self,
        rows: Range<usize>,
        sums: GradientSums,
        histogram: Option<Histogram>,
        parent_link: Option<(usize, usize)>,
    ) -> Leaf {
        let candidate = histogram.as_ref().and_then(|histogram| {
            histogram.best_split(self.bins, &self.weights, self.params, sums)
        });
        Leaf { rows, sums, histogram, candidate, parent_link }
    }
}
