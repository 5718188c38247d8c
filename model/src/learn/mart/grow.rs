//! Grows one tree, best leaf first.

use std::ops::Range;

use super::Params;
use super::bins::Bins;
use super::tree::{LEAF, Split, Tree};

/// What a set of rows adds up to.
#[derive(Clone, Copy, Default)]
struct Sums {
    /// Weighted residuals.
    neg_gradient: f64,
    weight: f32,
    rows: u32,
}

impl Sums {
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

    fn mass(self, l2_penalty: f64) -> f64 {
        let mass = f64::from(self.weight) + l2_penalty;
        if mass > 1e-9 { mass } else { 1e-9 }
    }

    fn mean(self, l2_penalty: f64) -> f64 {
        self.neg_gradient / self.mass(l2_penalty)
    }

    /// The fall in squared error when these rows get a value of their own.
    fn score(self, l2_penalty: f64) -> f64 {
        self.neg_gradient * self.mean(l2_penalty)
    }
}

/// Sums by column and bin. 256 slots let a byte index them without a bounds check.
type Histogram = Vec<[Sums; 256]>;

#[derive(Clone, Copy)]
struct Cut {
    gain: f64,
    column: usize,
    bin: u8,
    left: Sums,
}

struct Leaf {
    rows: Range<usize>,
    sums: Sums,
    histogram: Histogram,
    cut: Option<Cut>,
    /// The split that leads here, and on which side.
    origin: Option<(usize, usize)>,
}

pub struct Grown {
    splits: Vec<Split>,
    values: Vec<f32>,
    /// For each leaf, where its rows now are among those that the tree was grown on.
    pub leaf_rows: Vec<Range<usize>>,
}

impl Grown {
    pub fn tree(&self) -> Tree<'_> {
        Tree { splits: &self.splits, leaves: &self.values }
    }
}

/// Buffers that are kept from tree to tree.
pub struct Grower<'a> {
    bins: &'a Bins,
    params: &'a Params,
    weights: &'a [f32],
    spare: Vec<Histogram>,
    right_rows: Vec<u32>,
}

impl<'a> Grower<'a> {
    pub fn new(bins: &'a Bins, params: &'a Params, weights: &'a [f32]) -> Self {
        Self { bins, params, weights, spare: Vec::new(), right_rows: Vec::new() }
    }

    /// Fits `residuals` over `rows`, which it reorders. Gives nothing when no split helps.
    pub fn grow(&mut self, rows: &mut [u32], residuals: &[f64]) -> Option<Grown> {
        let histogram = self.histogram(rows, residuals);
        let mut sums = Sums::default();
        histogram.first()?.iter().for_each(|&bin| sums.add(bin));
        let mut leaves = vec![self.leaf(0..rows.len(), sums, histogram, None)];
        let mut splits: Vec<Split> = Vec::new();

        while leaves.len() < self.params.max_leaves {
            let cuts = leaves.iter().enumerate().filter_map(|(at, leaf)| Some((at, leaf.cut?)));
            let Some((at, cut)) = cuts.max_by(|a, b| a.1.gain.total_cmp(&b.1.gain)) else { break };
            let parent = leaves.swap_remove(at);
            if let Some((split, side)) = parent.origin {
                splits[split].children[side] = splits.len() as u8;
            }
            let (column, edges) = &self.bins.columns[cut.column];
            let threshold = edges[usize::from(cut.bin)];
            let is_last = leaves.len() + 2 == self.params.max_leaves;
            leaves.extend(self.divide(
                parent,
                cut,
                splits.len(),
                rows,
                (!is_last).then_some(residuals),
            ));
            splits.push(Split { column: *column as u8, threshold, children: [0; 2] });
        }

        let leaf_rows = leaves.iter().map(|leaf| leaf.rows.clone()).collect();
        let mut values = Vec::with_capacity(leaves.len());
        for leaf in leaves {
            if let Some((split, side)) = leaf.origin {
                splits[split].children[side] = LEAF + values.len() as u8;
            }
            values
                .push((leaf.sums.mean(self.params.l2_penalty) * self.params.learning_rate) as f32);
            self.spare.extend(Some(leaf.histogram).filter(|histogram| !histogram.is_empty()));
        }
        (!splits.is_empty()).then_some(Grown { splits, values, leaf_rows })
    }

    /// Only the smaller half is scanned; the larger one's histogram is what remains. Without
    /// `residuals`, the halves are final and get none.
    fn divide(
        &mut self,
        parent: Leaf,
        cut: Cut,
        split: usize,
        rows: &mut [u32],
        residuals: Option<&[f64]>,
    ) -> [Leaf; 2] {
        let middle = parent.rows.start + self.partition(&mut rows[parent.rows.clone()], cut);
        let (left, right) = (parent.rows.start..middle, middle..parent.rows.end);
        let (first, second) = match residuals {
            Some(residuals) if left.len() <= right.len() => {
                self.halve(parent.histogram, &rows[left.clone()], residuals)
            }
            Some(residuals) => {
                let (scanned, remains) =
                    self.halve(parent.histogram, &rows[right.clone()], residuals);
                (remains, scanned)
            }
            None => {
                self.spare.push(parent.histogram);
                Default::default()
            }
        };
        [
            self.leaf(left, cut.left, first, Some((split, 0))),
            self.leaf(right, parent.sums.minus(cut.left), second, Some((split, 1))),
        ]
    }

    /// The histogram of `rows`, and what is left of `whole` without them.
    fn halve(
        &mut self,
        mut whole: Histogram,
        rows: &[u32],
        residuals: &[f64],
    ) -> (Histogram, Histogram) {
        let scanned = self.histogram(rows, residuals);
        for ((whole, part), (_, edges)) in whole.iter_mut().zip(&scanned).zip(&self.bins.columns) {
            for (whole, part) in whole[..=edges.len()].iter_mut().zip(part) {
                *whole = whole.minus(*part);
            }
        }
        (scanned, whole)
    }

    /// Moves the left rows to the front, keeping their order, and counts them.
    fn partition(&mut self, rows: &mut [u32], cut: Cut) -> usize {
        self.right_rows.resize(rows.len(), 0);
        let (mut left, mut right) = (0, 0);
        for at in 0..rows.len() {
            let row = rows[at];
            let goes_left = self.bins.row(row)[cut.column] <= cut.bin;
            rows[left] = row;
            self.right_rows[right] = row;
            left += usize::from(goes_left);
            right += usize::from(!goes_left);
        }
        rows[left..].copy_from_slice(&self.right_rows[..right]);
        left
    }

    fn histogram(&mut self, rows: &[u32], residuals: &[f64]) -> Histogram {
        let columns = &self.bins.columns;
        let mut histogram =
            self.spare.pop().unwrap_or_else(|| vec![[Sums::default(); 256]; columns.len()]);
        for (sums, (_, edges)) in histogram.iter_mut().zip(columns) {
            sums[..=edges.len()].fill(Sums::default());
        }
        for &row in rows {
            let weight = self.weights[row as usize];
            let one =
                Sums { neg_gradient: residuals[row as usize] * f64::from(weight), weight, rows: 1 };
            for (sums, &bin) in histogram.iter_mut().zip(self.bins.row(row)) {
                sums[usize::from(bin)].add(one);
            }
        }
        histogram
    }

    fn leaf(
        &self,
        rows: Range<usize>,
        sums: Sums,
        histogram: Histogram,
        origin: Option<(usize, usize)>,
    ) -> Leaf {
        let cut = self.best_cut(&histogram, sums);
        Leaf { rows, sums, histogram, cut, origin }
    }

    fn best_cut(&self, histogram: &Histogram, whole: Sums) -> Option<Cut> {
        let Params { min_leaf_rows, l2_penalty, .. } = *self.params;
        if whole.rows < 2 * min_leaf_rows {
            return None;
        }
        let uncut = whole.score(l2_penalty);
        // A gain within rounding error of the score is no gain.
        let mut to_beat = uncut * (1.0 + 1e-6);
        let mut best = None;
        for (column, (sums, (_, edges))) in histogram.iter().zip(&self.bins.columns).enumerate() {
            let mut left = Sums::default();
            for (bin, &sums) in sums[..edges.len()].iter().enumerate() {
                left.add(sums);
                // The sum of the two scores as one fraction, as dividing is slow and seldom needed.
                let right = whole.minus(left);
                let [left_mass, right_mass] = [left, right].map(|side| side.mass(l2_penalty));
                let above = left.neg_gradient * left.neg_gradient * right_mass
                    + right.neg_gradient * right.neg_gradient * left_mass;
                if above > to_beat * left_mass * right_mass
                    && sums.rows > 0
                    && left.rows.min(right.rows) >= min_leaf_rows
                {
                    to_beat = above / (left_mass * right_mass);
                    best = Some(Cut { gain: to_beat - uncut, column, bin: bin as u8, left });
                }
            }
        }
        best
    }
}
