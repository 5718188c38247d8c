//! Grows one regression tree on binned rows, always splitting the leaf with the highest gain.

use std::ops::Range;

use super::Params;
use super::bins::Bins;
use super::tree::{LEAF, Split, Tree};

/// Slots in a column's histogram. Derived from the range of a byte, which then indexes them without
/// a bounds check.
const HISTOGRAM_SLOTS: usize = 256;
/// The least weight that is divided by, as subtracted sums may come to zero or less. Guessed.
const MIN_WEIGHT: f64 = 1e-9;
/// A gain under this share of the unsplit score is taken to be rounding error. Guessed.
const MIN_GAIN_SHARE: f64 = 1e-6;

/// Sums over a set of rows, from which its leaf value and the gain of a split follow.
#[derive(Clone, Copy, Default)]
struct GradientSums {
    /// The sum of each row's negative gradient times its weight.
    neg_gradient: f64,
    weight: f32,
    rows: u32,
}

impl GradientSums {
    fn add(&mut self, other: Self) {
        self.neg_gradient += other.neg_gradient;
        self.weight += other.weight;
        self.rows += other.rows;
    }

    fn minus(self, other: Self) -> Self {
        Self {
            neg_gradient: self.neg_gradient - other.neg_gradient,
            weight: self.weight - other.weight,
            rows: self.rows - other.rows,
        }
    }

    fn penalised_weight(self, l2_penalty: f64) -> f64 {
        let weight = f64::from(self.weight) + l2_penalty;
        if weight > MIN_WEIGHT { weight } else { MIN_WEIGHT }
    }

    fn mean(self, l2_penalty: f64) -> f64 {
        self.neg_gradient / self.penalised_weight(l2_penalty)
    }

    /// Returns the fall in squared error when these rows get a value of their own.
    fn score(self, l2_penalty: f64) -> f64 {
        self.neg_gradient * self.mean(l2_penalty)
    }
}

/// The sums of a leaf's rows, by column and bin.
type Histogram = Vec<[GradientSums; HISTOGRAM_SLOTS]>;

/// A way to split a leaf: rows whose bin in `column` is at most `bin` go left.
#[derive(Clone, Copy)]
struct SplitCandidate {
    gain: f64,
    /// A position in [`Bins::columns`].
    column: usize,
    bin: u8,
    left: GradientSums,
}

/// A leaf of the tree that is being grown.
struct Leaf {
    /// Where the leaf's rows are in the slice that the tree is grown on.
    rows: Range<usize>,
    sums: GradientSums,
    histogram: Histogram,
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
    weights: &'a [f32],
    free_histograms: Vec<Histogram>,
    right_rows: Vec<u32>,
}

impl<'a> TreeGrower<'a> {
    pub fn new(bins: &'a Bins, params: &'a Params, weights: &'a [f32]) -> Self {
        Self { bins, params, weights, free_histograms: Vec::new(), right_rows: Vec::new() }
    }

    /// Fits a tree to `neg_gradients` over `rows`, which it reorders by leaf. Returns `None` if no
    /// split has a gain.
    pub fn grow(&mut self, rows: &mut [u32], neg_gradients: &[f64]) -> Option<FittedTree> {
        let histogram = self.histogram(rows, neg_gradients);
        let mut sums = GradientSums::default();
        histogram.first()?.iter().for_each(|&bin| sums.add(bin));
        let mut leaves = vec![self.leaf(0..rows.len(), sums, histogram, None)];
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
            let (column, edges) = &self.bins.columns[candidate.column];
            let threshold = edges[usize::from(candidate.bin)];
            let is_last = leaves.len() + 2 == self.params.max_leaves;
            leaves.extend(self.split_leaf(
                parent,
                candidate,
                splits.len(),
                rows,
                (!is_last).then_some(neg_gradients),
            ));
            splits.push(Split { column: *column as u8, threshold, children: [0; 2] });
        }

        let leaf_rows = leaves.iter().map(|leaf| leaf.rows.clone()).collect();
        let mut values = Vec::with_capacity(leaves.len());
        for leaf in leaves {
            if let Some((split, side)) = leaf.parent_link {
                splits[split].children[side] = LEAF + values.len() as u8;
            }
            values
                .push((leaf.sums.mean(self.params.l2_penalty) * self.params.learning_rate) as f32);
            self.free_histograms
                .extend(Some(leaf.histogram).filter(|histogram| !histogram.is_empty()));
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
        let (left, right) = (parent.rows.start..middle, middle..parent.rows.end);
        let (first, second) = match neg_gradients {
            Some(neg_gradients) if left.len() <= right.len() => {
                self.scan_and_subtract(parent.histogram, &rows[left.clone()], neg_gradients)
            }
            Some(neg_gradients) => {
                let (scanned, remainder) =
                    self.scan_and_subtract(parent.histogram, &rows[right.clone()], neg_gradients);
                (remainder, scanned)
            }
            None => {
                self.free_histograms.push(parent.histogram);
                Default::default()
            }
        };
        [
            self.leaf(left, candidate.left, first, Some((split, 0))),
            self.leaf(right, parent.sums.minus(candidate.left), second, Some((split, 1))),
        ]
    }

    /// Returns the histogram of `rows`, and what is left of `whole` without them.
    fn scan_and_subtract(
        &mut self,
        mut whole: Histogram,
        rows: &[u32],
        neg_gradients: &[f64],
    ) -> (Histogram, Histogram) {
        let scanned = self.histogram(rows, neg_gradients);
        for ((whole, part), (_, edges)) in whole.iter_mut().zip(&scanned).zip(&self.bins.columns) {
            for (whole, part) in whole[..=edges.len()].iter_mut().zip(part) {
                *whole = whole.minus(*part);
            }
        }
        (scanned, whole)
    }

    /// Moves the rows that go left to the front, keeping their order, and returns their number.
    fn partition(&mut self, rows: &mut [u32], candidate: SplitCandidate) -> usize {
        self.right_rows.resize(rows.len(), 0);
        let (mut left, mut right) = (0, 0);
        for at in 0..rows.len() {
            let row = rows[at];
            let goes_left = self.bins.row(row)[candidate.column] <= candidate.bin;
            rows[left] = row;
            self.right_rows[right] = row;
            left += usize::from(goes_left);
            right += usize::from(!goes_left);
        }
        rows[left..].copy_from_slice(&self.right_rows[..right]);
        left
    }

    fn histogram(&mut self, rows: &[u32], neg_gradients: &[f64]) -> Histogram {
        let columns = &self.bins.columns;
        let mut histogram = self
            .free_histograms
            .pop()
            .unwrap_or_else(|| vec![[GradientSums::default(); HISTOGRAM_SLOTS]; columns.len()]);
        for (sums, (_, edges)) in histogram.iter_mut().zip(columns) {
            sums[..=edges.len()].fill(GradientSums::default());
        }
        for &row in rows {
            let weight = self.weights[row as usize];
            let one = GradientSums {
                neg_gradient: neg_gradients[row as usize] * f64::from(weight),
                weight,
                rows: 1,
            };
            for (sums, &bin) in histogram.iter_mut().zip(self.bins.row(row)) {
                sums[usize::from(bin)].add(one);
            }
        }
        histogram
    }

    fn leaf(
        &self,
        rows: Range<usize>,
        sums: GradientSums,
        histogram: Histogram,
        parent_link: Option<(usize, usize)>,
    ) -> Leaf {
        let candidate = self.best_split(&histogram, sums);
        Leaf { rows, sums, histogram, candidate, parent_link }
    }

    /// Returns the split with the highest gain that leaves enough rows on both sides.
    fn best_split(&self, histogram: &Histogram, whole: GradientSums) -> Option<SplitCandidate> {
        let Params { min_leaf_rows, l2_penalty, .. } = *self.params;
        if whole.rows < 2 * min_leaf_rows {
            return None;
        }
        let unsplit_score = whole.score(l2_penalty);
        let mut best_score = unsplit_score * (1.0 + MIN_GAIN_SHARE);
        let mut best = None;
        for (column, (sums, (_, edges))) in histogram.iter().zip(&self.bins.columns).enumerate() {
            let mut left = GradientSums::default();
            for (bin, &sums) in sums[..edges.len()].iter().enumerate() {
                left.add(sums);
                // The two scores are added as one fraction, so that only a new best is divided.
                let right = whole.minus(left);
                let [left_weight, right_weight] =
                    [left, right].map(|side| side.penalised_weight(l2_penalty));
                let numerator = left.neg_gradient * left.neg_gradient * right_weight
                    + right.neg_gradient * right.neg_gradient * left_weight;
                if numerator > best_score * left_weight * right_weight
                    && sums.rows > 0
                    && left.rows.min(right.rows) >= min_leaf_rows
                {
                    best_score = numerator / (left_weight * right_weight);
                    best = Some(SplitCandidate {
                        gain: best_score - unsplit_score,
                        column,
                        bin: bin as u8,
                        left,
                    });
                }
            }
        }
        best
    }
}
