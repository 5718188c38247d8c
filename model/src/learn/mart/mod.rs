//! MART: stochastic gradient boosting of regression trees (paper, section 4).
//!
//! This file has the boosting loop. A row here is a row of the training [`Table`], which is one
//! example.
//!
//! - `bins.rs` reduces each feature to at most 255 bins before training.
//! - `grow.rs` grows one tree on the binned rows.
//! - `assignment.rs` tracks which leaf each row is in.
//! - `histogram.rs` sums a leaf's rows by bin, and finds its best split.
//! - `sums.rs` packs a gradient, a weight and a row count into two floats.
//! - `tree.rs` stores trees, and predicts by walking one.
//! - `scorer.rs` predicts with many trees at once, which is faster.

mod assignment;
mod bins;
mod grow;
mod histogram;
mod scorer;
mod sums;
mod tree;

use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde::{Deserialize, Serialize};

use crate::error::{Result, intact};
use crate::monitor::Monitor;
use crate::stats::Loss;
use bins::Bins;
use grow::TreeGrower;
use scorer::Scorer;
use tree::Forest;

/// The most leaves in a tree. Derived from the seven bits in which a split addresses a leaf.
pub const MAX_LEAVES: usize = tree::LEAF as usize;
/// The most features in a table. Derived from the one byte in which a split stores its column.
const MAX_COLUMNS: usize = 256;

/// The default of [`Params::iterations`]. Derived from the paper, section 7.
const DEFAULT_ITERATIONS: usize = 1000;
/// The default of [`Params::max_leaves`]. Derived from the paper, section 7.
const DEFAULT_MAX_LEAVES: usize = 10;
/// The default of [`Params::learning_rate`]. Guessed.
const DEFAULT_LEARNING_RATE: f64 = 0.1;
/// The default of [`Params::subsample`]. Guessed.
const DEFAULT_SUBSAMPLE_SHARE: f64 = 0.7;
/// The default of [`Params::min_leaf_rows`]. Guessed.
const DEFAULT_MIN_LEAF_ROWS: u32 = 5;
/// The default of [`Params::early_stopping_rounds`]. Guessed.
const DEFAULT_EARLY_STOPPING_ROUNDS: usize = 20;

/// The held-out loss has to fall by this share of its best value to count as progress. Guessed.
const MIN_PROGRESS_SHARE: f64 = 1e-2;
/// Gradient steps from the median towards the constant with the least loss. Guessed.
const CONSTANT_FIT_STEPS: usize = 20;

/// The hyperparameters of boosting.
#[derive(Clone, Debug)]
pub struct Params {
    /// The most boosting rounds, each of which adds at most one tree.
    pub iterations: usize,
    /// The most leaves in a tree, up to [`MAX_LEAVES`].
    pub max_leaves: usize,
    /// The factor that shrinks each tree's output.
    pub learning_rate: f64,
    /// The share of the training rows that each tree sees.
    pub subsample: f64,
    /// The fewest training rows in a leaf.
    pub min_leaf_rows: u32,
    /// Weight added to every leaf, which shrinks the values of small leaves towards zero.
    pub l2_penalty: f64,
    /// Training stops after this many rounds without progress on the held-out rows.
    pub early_stopping_rounds: usize,
    pub loss: Loss,
    pub seed: u64,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            iterations: DEFAULT_ITERATIONS,
            max_leaves: DEFAULT_MAX_LEAVES,
            learning_rate: DEFAULT_LEARNING_RATE,
            subsample: DEFAULT_SUBSAMPLE_SHARE,
            min_leaf_rows: DEFAULT_MIN_LEAF_ROWS,
            l2_penalty: 0.0,
            early_stopping_rounds: DEFAULT_EARLY_STOPPING_ROUNDS,
            loss: Loss::Squared,
            seed: 0,
        }
    }
}

/// A training set: one row of features, a target and a weight for each example.
pub struct Table {
    width: usize,
    cells: Vec<f32>,
    targets: Vec<f64>,
    weights: Vec<f32>,
    held_out: Vec<bool>,
}

impl Table {
    /// Returns an empty table of `width` features, which is at most 256.
    pub fn new(width: usize) -> Self {
        assert!(width <= MAX_COLUMNS, "a split stores its column in one byte");
        Self { width, cells: vec![], targets: vec![], weights: vec![], held_out: vec![] }
    }

    /// Adds an example, whose weight must be positive. A held-out example shapes no tree; it only
    /// decides when to stop.
    pub fn push(&mut self, features: &[f32], target: f64, weight: f32, held_out: bool) {
        assert_eq!(features.len(), self.width);
        self.cells.extend_from_slice(features);
        self.targets.push(target);
        self.weights.push(weight);
        self.held_out.push(held_out);
    }

    fn len(&self) -> usize {
        self.targets.len()
    }

    fn row(&self, row: usize) -> &[f32] {
        &self.cells[row * self.width..][..self.width]
    }

    fn weighted_mean(&self, rows: &[u32], value: impl Fn(usize) -> f64) -> f64 {
        let (sum, weight) = rows.iter().fold((0.0, 0.0), |(sum, total), &row| {
            let weight = f64::from(self.weights[row as usize]);
            (sum + weight * value(row as usize), total + weight)
        });
        crate::stats::ratio(sum, weight)
    }

    /// Returns the constant prediction with the least loss over `rows`.
    fn best_constant(&self, rows: &[u32], loss: Loss) -> f64 {
        let median = crate::stats::median(rows.iter().map(|&row| self.targets[row as usize]));
        (0..CONSTANT_FIT_STEPS).fold(median.unwrap_or(0.0), |constant, _| {
            constant
                + self.weighted_mean(rows, |row| loss.neg_gradient(self.targets[row] - constant))
        })
    }
}

/// A constant plus a sum of trees.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mart {
    base: f64,
    forest: Forest,
    #[serde(skip)]
    scorer: Scorer,
}

impl Mart {
    /// Fits a model, and drops the trees that came after the last progress on held-out rows.
    ///
    /// The same table and parameters always give the same model. `monitor` is asked before every
    /// tree whether to go on.
    pub fn fit(table: &Table, params: &Params, monitor: &mut dyn Monitor) -> Result<Self> {
        let (held_out, training): (Vec<u32>, Vec<u32>) =
            (0..table.len() as u32).partition(|&row| table.held_out[row as usize]);
        let base = table.best_constant(&training, params.loss);
        let bins = Bins::of(table, &training);
        let mut grower = TreeGrower::new(&bins, params, &table.weights);
        let mut random = Pcg64Mcg::seed_from_u64(params.seed);
        let mut residuals: Vec<f64> = table.targets.iter().map(|target| target - base).collect();
        let held_out_loss = |residuals: &[f64]| {
            table.weighted_mean(&held_out, |row| params.loss.of(residuals[row]))
        };

        let mut forest = Forest::default();
        let (mut best_loss, mut best_count, mut rounds_without_progress) =
            (held_out_loss(&residuals), 0, 0);
        let in_bag_limit = (params.subsample * u64::MAX as f64) as u64;
        for _ in 0..params.iterations {
            monitor.checkpoint()?;
            let in_bag = (table.held_out.iter())
                .map(|&is_held_out| !is_held_out && random.next_u64() <= in_bag_limit);
            rounds_without_progress += 1;
            if let Some(fitted) = grower.grow(in_bag, &mut residuals) {
                forest.push(fitted.tree());
                let loss = held_out_loss(&residuals);
                if held_out.is_empty() || loss < best_loss * (1.0 - MIN_PROGRESS_SHARE) {
                    (best_loss, best_count, rounds_without_progress) = (loss, forest.len(), 0);
                }
            }
            if rounds_without_progress >= params.early_stopping_rounds || monitor.is_out_of_time() {
                break;
            }
        }
        forest.truncate(best_count);
        Ok(Self { base, forest, scorer: Scorer::default() })
    }

    /// Returns a model that predicts the sum of the two models.
    #[must_use]
    pub fn plus(mut self, other: Self) -> Self {
        other.forest.trees().for_each(|tree| self.forest.push(tree));
        Self { base: self.base + other.base, forest: self.forest, scorer: Scorer::default() }
    }

    pub fn predict(&self, row: &[f32]) -> f64 {
        self.base + self.scorer.sum(&self.forest, row)
    }

    /// Returns the number of trees.
    pub fn trees(&self) -> usize {
        self.forest.len()
    }

    pub(crate) fn validate(&self, width: usize) -> Result<()> {
        intact(self.base.is_finite(), "a model's constant is not a number")?;
        self.forest.validate(width)
    }
}
