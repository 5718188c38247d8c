//! Sums a leaf's rows by column and bin, and finds the leaf's best split in those sums.

use super::Params;
use super::bins::{Bins, GROUP_COLUMNS};
use super::sums::{GradientSums, Weights};

/// Slots in a column's histogram. Derived from the range of a byte, which then indexes them without
/// a bounds check, plus a cache line, so that equal bins of different columns are in different
/// cache sets.
const SLOTS: usize = 256 + 4;
/// A gain under this share of the unsplit score is taken to be rounding error. Guessed.
const MIN_GAIN_SHARE: f64 = 1e-6;

/// A way to split a leaf: rows whose bin in `column` is at most `bin` go left.
#[derive(Clone, Copy)]
pub struct SplitCandidate {
    /// The fall in squared error.
    pub gain: f64,
    /// A position in [`Bins::columns`].
    pub column: usize,
    pub bin: u8,
    pub left: GradientSums,
}

/// The sums of a leaf's rows, by column and bin.
#[derive(Default)]
pub struct Histogram {
    columns: Vec<[GradientSums; SLOTS]>,
}

impl Histogram {
    /// Replaces the contents with the sums of `rows`, each of which comes with its own sums.
    pub fn fill(&mut self, bins: &Bins, rows: &[u32], row_sums: &[GradientSums]) {
        let width = bins.columns.len().next_multiple_of(GROUP_COLUMNS);
        self.columns.resize_with(width, || [GradientSums::default(); SLOTS]);
        let groups = self.columns.as_chunks_mut::<GROUP_COLUMNS>().0.iter_mut().zip(&bins.groups);
        for ((group, group_bins), columns) in groups.zip(bins.columns.chunks(GROUP_COLUMNS)) {
            for (slots, column) in group.iter_mut().zip(columns) {
                slots[..=column.edges.len()].fill(GradientSums::default());
            }
            add_rows(group, group_bins, rows, row_sums);
        }
    }

    /// Takes away `part`, which is the histogram of some of the rows.
    pub fn subtract(&mut self, bins: &Bins, part: &Self) {
        for ((whole, part), column) in self.columns.iter_mut().zip(&part.columns).zip(&bins.columns)
        {
            for (whole, &part) in whole[..=column.edges.len()].iter_mut().zip(part) {
                *whole = *whole - part;
            }
        }
    }

    /// Returns the sums of all rows.
    pub fn total(&self, bins: &Bins) -> GradientSums {
        let mut total = GradientSums::default();
        if let Some((slots, column)) = self.columns.first().zip(bins.columns.first()) {
            slots[..=column.edges.len()].iter().for_each(|&sums| total += sums);
        }
        total
    }

    /// Returns the split with the highest gain that leaves enough rows on both sides.
    ///
    /// A set of rows with gradient `g` and penalised weight `w` has the score `g² / w`. For sides
    /// of weights `l` and `r`, the two scores add up to `g² / (l + r) + (l + r) * contrast`. Here
    /// `contrast` is `excess² / (l * r)`, and `excess` is what the left gradient has above its
    /// share of `g`. Only the contrast differs between splits, and it is compared without dividing.
    pub fn best_split(
        &self,
        bins: &Bins,
        weights: &Weights,
        params: &Params,
        whole: GradientSums,
    ) -> Option<SplitCandidate> {
        let (rows, min_rows) = (weights.rows(whole.weight), params.min_leaf_rows.max(1));
        if rows / 2 < min_rows {
            return None;
        }
        let both_weights = whole.weight + 2.0 * params.l2_penalty;
        let mean = whole.neg_gradient / both_weights;
        let unsplit_score = whole.neg_gradient.powi(2) / (whole.weight + params.l2_penalty);
        // A split loses this much score, because each of its two sides carries the penalty.
        let penalty_cost = unsplit_score - whole.neg_gradient * mean;
        let mut best_contrast = (penalty_cost + unsplit_score * MIN_GAIN_SHARE) / both_weights;
        let mut best = None;
        for (column, (slots, binned)) in self.columns.iter().zip(&bins.columns).enumerate() {
            let mut left = GradientSums::default();
            for (bin, &sums) in slots[..binned.edges.len()].iter().enumerate() {
                left += sums;
                let left_weight = left.weight + params.l2_penalty;
                let weight_product = left_weight * (both_weights - left_weight);
                let excess = left.neg_gradient - mean * left_weight;
                if excess * excess > best_contrast * weight_product
                    && weights.rows(sums.weight) > 0
                    && (min_rows..=rows - min_rows).contains(&weights.rows(left.weight))
                {
                    best_contrast = excess * excess / weight_product;
                    best = Some((column, bin as u8, left));
                }
            }
        }
        let gain = best_contrast * both_weights - penalty_cost;
        best.map(|(column, bin, left)| SplitCandidate { gain, column, bin, left })
    }
}

/// Adds `rows` to the histograms of one group of columns. The slots of the columns that fill up the
/// last group are written too, but never read.
fn add_rows(
    group: &mut [[GradientSums; SLOTS]; GROUP_COLUMNS],
    bins: &[[u8; GROUP_COLUMNS]],
    rows: &[u32],
    row_sums: &[GradientSums],
) {
    for (&row, &sums) in rows.iter().zip(row_sums) {
        for (slots, bin) in group.iter_mut().zip(bins[row as usize]) {
            slots[usize::from(bin)] += sums;
        }
    }
}
