//! Evaluates many trees together, after QuickScorer (Lucchese et al., SIGIR 2015).
//!
//! A tree's leaves are the bits of a mask, from left to right. Each split that sends the row to the
//! right rules out the leaves of its left subtree, and the row ends in the first leaf that remains.
//! With the splits sorted by column and threshold, those that send it right are a prefix of each
//! column's list. So no step waits for the one before, and only the end of a prefix is a branch to
//! mispredict.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::tree::{Forest, LEAF, Tree};

/// The most leaves in a tree that can be scored this way. Derived from the bits of a mask.
const MAX_LEAVES: usize = u16::BITS as usize;
/// The most trees in a block. Derived from the range of a byte, which then indexes the block's
/// masks without a bounds check.
const BLOCK_TREES: usize = 256;
/// Blocks are built after this many predictions, which take about as long as building. Guessed.
const WALKS_PER_BUILD: u32 = 10;

/// One split of one tree.
#[derive(Clone, Copy, Debug)]
struct SplitTest {
    threshold: f32,
    /// The leaves that stay possible when the value is above the threshold.
    leaf_mask: u16,
    tree: u8,
    column: u8,
}

/// Up to [`BLOCK_TREES`] trees, with their splits sorted by column and threshold.
#[derive(Clone, Debug, Default)]
struct Block {
    tests: Vec<SplitTest>,
    /// Each column that is tested, with its number of tests.
    columns: Vec<(u8, u16)>,
    /// The leaf values of each tree, from left to right.
    leaves: Vec<[f32; MAX_LEAVES]>,
}

/// A cache of a forest in the layout of blocks, built once the forest has been used several times.
/// It holds nothing that the forest does not, so a clone starts empty and all scorers are equal.
#[derive(Debug, Default)]
pub struct Scorer {
    /// The predictions made so far by walking the trees.
    walks: AtomicU32,
    /// Holds `None` if a tree has too many leaves for a mask.
    blocks: OnceLock<Option<Vec<Block>>>,
}

impl Clone for Scorer {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl PartialEq for Scorer {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Scorer {
    /// Returns exactly the sum of the trees' own predictions, added in their order. `forest` must
    /// be the same in every call.
    pub fn sum(&self, forest: &Forest, row: &[f32]) -> f64 {
        let build =
            || forest.trees().collect::<Vec<_>>().chunks(BLOCK_TREES).map(Block::of).collect();
        let is_worthwhile =
            self.blocks.get().is_some() || self.walks.fetch_add(1, Relaxed) >= WALKS_PER_BUILD;
        match is_worthwhile.then(|| self.blocks.get_or_init(build)) {
            Some(Some(blocks)) => blocks.iter().fold(0.0, |sum, block| block.add_to(sum, row)),
            _ => forest.trees().fold(0.0, |sum, tree| sum + f64::from(tree.predict(row))),
        }
    }
}

impl Block {
    /// Lays the trees out, or returns `None` if one has more than [`MAX_LEAVES`] leaves.
    fn of(trees: &[Tree]) -> Option<Self> {
        let mut block = Self::default();
        for &tree in trees {
            let mut leaves = [0.0; MAX_LEAVES];
            block.lay_out(tree, 0, &mut leaves, 0)?;
            block.leaves.push(leaves);
        }
        // No value is above a NaN threshold, so such a test never rules out a leaf.
        block.tests.retain(|test| !test.threshold.is_nan());
        block.tests.sort_unstable_by(|a, b| {
            a.column.cmp(&b.column).then(a.threshold.total_cmp(&b.threshold))
        });
        let columns = block.tests.chunk_by(|a, b| a.column == b.column);
        block.columns = columns.map(|tests| (tests[0].column, tests.len() as u16)).collect();
        Some(block)
    }

    /// Adds the tests of the subtree at `at`, numbers its leaves from `first`, and returns the next
    /// free number.
    fn lay_out(
        &mut self,
        tree: Tree,
        at: u8,
        leaves: &mut [f32; MAX_LEAVES],
        first: usize,
    ) -> Option<usize> {
        if let Some(leaf) = at.checked_sub(LEAF) {
            *leaves.get_mut(first)? = tree.leaves[usize::from(leaf)];
            return Some(first + 1);
        }
        let split = tree.splits[usize::from(at)];
        let middle = self.lay_out(tree, split.children[0], leaves, first)?;
        let leaf_mask = !((1u32 << middle) - (1 << first)) as u16;
        self.tests.push(SplitTest {
            threshold: split.threshold,
            leaf_mask,
            tree: self.leaves.len() as u8,
            column: split.column,
        });
        self.lay_out(tree, split.children[1], leaves, middle)
    }

    /// Adds each tree's prediction for `row` to `sum`.
    fn add_to(&self, sum: f64, row: &[f32]) -> f64 {
        let mut masks = [u16::MAX; BLOCK_TREES];
        let mut rest = &self.tests[..];
        for &(column, count) in &self.columns {
            let (tests, value) = (
                rest.split_off(..usize::from(count)).unwrap_or_default(),
                row[usize::from(column)],
            );
            for test in tests.iter().take_while(|test| value > test.threshold) {
                masks[usize::from(test.tree)] &= test.leaf_mask;
            }
        }
        let exit_leaves = self.leaves.iter().zip(masks);
        exit_leaves.fold(sum, |sum, (leaves, mask)| {
            sum + f64::from(leaves[mask.trailing_zeros() as usize % MAX_LEAVES])
        })
    }
}
