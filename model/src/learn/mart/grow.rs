//! Grows one regression tree on binned rows, always splitting the leaf with the highest gain.

use super::assignment::LeafAssignment;
use super::bins::Bins;
use super::histogram::{Histogram, SplitCandidate};
use super::sums::{GradientSums, Weights};
use super::tree::{LEAF, Split, Tree};
use super::{MAX_LEAVES, Params};

/// A leaf of the tree that is being grown.
struct Leaf {
    /// The leaf's label in the [`LeafAssignment`]. A left child takes over that of its parent.
    number: u8,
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
    assignment: LeafAssignment,
    free_histograms: Vec<Histogram>,
    /// These two buffers hold the rows of the leaf that is being scanned, and the sums of each.
    rows: Vec<u32>,
    row_sums: Vec<GradientSums>,
}

impl<'a> TreeGrower<'a> {
    pub fn new(bins: &'a Bins, params: &'a Params, weights: &[f32]) -> Self {
        Self {
            bins,
            params,
            weights: Weights::of(weights),
            assignment: LeafAssignment::new(weights.len()),
            free_histograms: Vec::new(),
            rows: vec![0; weights.len()],
            row_sums: vec![GradientSums::default(); weights.len()],
        }
    }

    /// Fits a tree to the `residuals` of the rows that are `in_bag`, and subtracts its predictions
    /// from the residuals of all rows. Returns `None` if no split has a gain.
    pub fn grow(
        &mut self,
        in_bag: impl Iterator<Item = bool>,
        residuals: &mut [f64],
    ) -> Option<FittedTree> {
        self.assignment.reset(in_bag);
        let histogram = self.histogram(0, residuals);
        let mut leaves = vec![self.leaf(0, histogram.total(self.bins), Some(histogram), None)];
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
            leaves.extend(self.split_leaf(parent, candidate, splits.len(), residuals));
            let column = &self.bins.columns[candidate.column];
            let threshold = column.edges[usize::from(candidate.bin)];
            splits.push(Split { column: column.position as u8, threshold, children: [0; 2] });
        }

        let mut values = Vec::with_capacity(leaves.len());
        let mut value_by_number = [0.0; MAX_LEAVES];
        for leaf in leaves {
            if let Some((split, side)) = leaf.parent_link {
                splits[split].children[side] = LEAF + values.len() as u8;
            }
            let mean = leaf.sums.neg_gradient / (leaf.sums.weight + self.params.l2_penalty);
            let value = (mean * self.params.learning_rate) as f32;
            values.push(value);
            value_by_number[usize::from(leaf.number)] = f64::from(value);
            self.free_histograms.extend(leaf.histogram);
        }
        if splits.is_empty() {
            return None;
        }
        for (residual, number) in residuals.iter_mut().zip(self.assignment.leaves()) {
            *residual -= value_by_number[number];
        }
        Some(FittedTree { splits, values })
    }

    /// Splits `parent` into its left and right child. `split` is the position of the new split.
    ///
    /// Only the smaller child's rows are scanned; the larger child's histogram is the remainder.
    fn split_leaf(
        &mut self,
        parent: Leaf,
        candidate: SplitCandidate,
        split: usize,
        residuals: &[f64],
    ) -> [Leaf; 2] {
        let numbers = [parent.number, split as u8 + 1];
        let sums = [candidate.left, parent.sums - candidate.left];
        let column = &self.bins.columns[candidate.column];
        self.assignment.split(numbers[0], numbers[1], &column.bins, candidate.bin);

        let is_last = split + 2 == self.params.max_leaves;
        let mut histograms = [None, None];
        match parent.histogram {
            Some(mut remainder) if !is_last => {
                let [left_rows, right_rows] = sums.map(|side| self.weights.rows(side.weight));
                let smaller = usize::from(right_rows < left_rows);
                let scanned = self.histogram(numbers[smaller], residuals);
                remainder.subtract(self.bins, &scanned);
                histograms[smaller] = Some(scanned);
                histograms[1 - smaller] = Some(remainder);
            }
            unused => self.free_histograms.extend(unused),
        }
        [0, 1].map(|side| {
            self.leaf(numbers[side], sums[side], histograms[side].take(), Some((split, side)))
        })
    }

    /// Returns the histogram of the in-bag rows of the leaf with this number.
    fn histogram(&mut self, number: u8, residuals: &[f64]) -> Histogram {
        let (rows, row_sums) = (&mut self.rows[..], &mut self.row_sums[..]);
        let (loss, mut count) = (self.params.loss, 0);
        self.assignment.for_each_in_bag(number, |row| {
            rows[count] = row as u32;
            row_sums[count] = self.weights.sums(row, loss.neg_gradient(residuals[row]));
            count += 1;
        });
        let mut histogram = self.free_histograms.pop().unwrap_or_default();
        histogram.fill(self.bins, &rows[..count], &row_sums[..count]);
        histogram
    }

    fn leaf(
        &self,
        number: u8,
        sums: GradientSums,
        histogram: Option<Histogram>,
        parent_link: Option<(usize, usize)>,
    ) -> Leaf {
        let candidate = histogram.as_ref().and_then(|histogram| {
            histogram.best_split(self.bins, &self.weights, self.params, sums)
        });
        Leaf { number, sums, histogram, candidate, parent_link }
    }
}
