//! MART: stochastic gradient boosting of regression trees (paper, section 4).

mod bins;
mod grow;
mod scorer;
mod tree;

use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde::{Deserialize, Serialize};

use crate::error::{Result, intact};
use crate::monitor::Monitor;
use crate::stats::Loss;
use bins::Bins;
use grow::Grower;
use scorer::Scorer;
use tree::Forest;

/// The most leaves that a tree can address.
pub const MAX_LEAVES: usize = tree::LEAF as usize;

#[derive(Clone, Debug)]
pub struct Params {
    pub iterations: usize,
    /// At most [`MAX_LEAVES`].
    pub max_leaves: usize,
    pub learning_rate: f64,
    /// The share of the training rows that each tree sees.
    pub subsample: f64,
    pub min_leaf_rows: u32,
    /// Weight added to every leaf, which draws small leaves towards zero.
    pub l2_penalty: f64,
    /// Stop after this many trees without progress on the held-out rows.
    pub patience: usize,
    pub loss: Loss,
    pub seed: u64,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            iterations: 1000,
            max_leaves: 10,
            learning_rate: 0.1,
            subsample: 0.7,
            min_leaf_rows: 5,
            l2_penalty: 0.0,
            patience: 20,
            loss: Loss::Squared,
            seed: 0,
        }
    }
}

/// Rows to learn from, of up to 256 features each.
pub struct Table {
    width: usize,
    cells: Vec<f32>,
    targets: Vec<f64>,
    weights: Vec<f32>,
    held_out: Vec<bool>,
}

impl Table {
    pub fn new(width: usize) -> Self {
        assert!(width <= 256, "a split stores its column in one byte");
        Self { width, cells: vec![], targets: vec![], weights: vec![], held_out: vec![] }
    }

    /// A held-out row shapes no tree; it only decides when to stop.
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

    /// The constant with the least loss.
    fn centre(&self, rows: &[u32], loss: Loss) -> f64 {
        let median = crate::stats::median(rows.iter().map(|&row| self.targets[row as usize]));
        (0..20).fold(median.unwrap_or(0.0), |centre, _| {
            centre + self.weighted_mean(rows, |row| loss.neg_gradient(self.targets[row] - centre))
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
    /// The same table and parameters always give the same model. `monitor` is asked before
    /// every tree whether to go on.
    pub fn fit(table: &Table, params: &Params, monitor: &mut dyn Monitor) -> Result<Self> {
        // Held-out loss has to fall by this share to count as progress.
        const PROGRESS: f64 = 1e-2;

        let (held_out, training): (Vec<u32>, Vec<u32>) =
            (0..table.len() as u32).partition(|&row| table.held_out[row as usize]);
        let base = table.centre(&training, params.loss);
        let bins = Bins::of(table, &training);
        let mut grower = Grower::new(&bins, params, &table.weights);
        let mut random = Pcg64Mcg::seed_from_u64(params.seed);
        let mut residuals: Vec<f64> = table.targets.iter().map(|target| target - base).collect();
        let mut neg_gradients = vec![0.0; table.len()];
        let held_out_loss = |residuals: &[f64]| {
            table.weighted_mean(&held_out, |row| params.loss.of(residuals[row]))
        };

        let mut forest = Forest::default();
        let (mut best_loss, mut best_count, mut idle) = (held_out_loss(&residuals), 0, 0);
        let mut drawn = training.clone();
        for _ in 0..params.iterations {
            monitor.checkpoint()?;
            let (chosen, spared) = draw(&training, params.subsample, &mut random, &mut drawn);
            for &row in &*chosen {
                neg_gradients[row as usize] = params.loss.neg_gradient(residuals[row as usize]);
            }
            idle += 1;
            if let Some(grown) = grower.grow(chosen, &neg_gradients) {
                let tree = grown.tree();
                for (rows, &value) in grown.leaf_rows.iter().zip(tree.leaves) {
                    chosen[rows.clone()]
                        .iter()
                        .for_each(|&row| residuals[row as usize] -= f64::from(value));
                }
                for &row in spared.iter().rev().chain(&held_out) {
                    residuals[row as usize] -= f64::from(tree.predict(table.row(row as usize)));
                }
                forest.push(tree);
                let loss = held_out_loss(&residuals);
                if held_out.is_empty() || loss < best_loss * (1.0 - PROGRESS) {
                    (best_loss, best_count, idle) = (loss, forest.len(), 0);
                }
            }
            if idle >= params.patience || monitor.is_out_of_time() {
                break;
            }
        }
        forest.truncate(best_count);
        Ok(Self { base, forest, scorer: Scorer::default() })
    }

    /// A model that predicts the sum of the two.
    #[must_use]
    pub fn plus(mut self, other: Self) -> Self {
        other.forest.trees().for_each(|tree| self.forest.push(tree));
        Self { base: self.base + other.base, forest: self.forest, scorer: Scorer::default() }
    }

    pub fn predict(&self, row: &[f32]) -> f64 {
        self.base + self.scorer.sum(&self.forest, row)
    }

    pub fn trees(&self) -> usize {
        self.forest.len()
    }

    pub(crate) fn validate(&self, width: usize) -> Result<()> {
        intact(self.base.is_finite(), "a model's constant is not a number")?;
        self.forest.validate(width)
    }
}

/// Divides `rows` at random into about `share` of them and the rest, without a branch to mispredict.
fn draw<'a>(
    rows: &[u32],
    share: f64,
    random: &mut Pcg64Mcg,
    into: &'a mut [u32],
) -> (&'a mut [u32], &'a mut [u32]) {
    let (limit, mut front, mut back) = ((share * u64::MAX as f64) as u64, 0, rows.len());
    for &row in rows {
        let is_chosen = random.next_u64() <= limit;
        (into[front], into[back - 1]) = (row, row);
        front += usize::from(is_chosen);
        back -= usize::from(!is_chosen);
    }
    into.split_at_mut(front)
}
