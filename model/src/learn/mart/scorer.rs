//! Evaluates many trees together, after QuickScorer (Lucchese et al., SIGIR 2015).
//!
//! A tree's leaves are the bits of a mask. Each split has a *usual* side, whose leaves come first.
//! A split that sends the row to the other side rules those leaves out, and the row ends in the
//! first leaf that remains. With the splits of a column sorted by threshold, those that do so are a
//! single range of the list. So no step waits for the one before, and only the end of a range is a
//! branch to mispredict.
//!
//! The usual side is the one that a reference row takes, so the range holds the thresholds between
//! that row's value and the scored row's. Rows that one model sees are much alike, which keeps it
//! short. The reference is the row at which the blocks are built, and it affects only the speed.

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
    /// The leaves that stay possible when the row does not take the usual side.
    leaf_mask: u16,
    tree: u8,
    column: u8,
}

/// The tests of one column, as positions in [`Block::tests`].
#[derive(Clone, Debug)]
struct ColumnTests {
    column: u8,
    /// The tests whose threshold is below the reference row's value end at `middle`, where the
    /// others start.
    start: u16,
    middle: u16,
    end: u16,
}

/// Up to [`BLOCK_TREES`] trees, with their splits sorted by column and threshold.
#[derive(Clone, Debug, Default)]
struct Block {
    tests: Vec<SplitTest>,
    columns: Vec<ColumnTests>,
    /// The leaf values of each tree, in the order of the bits of its mask.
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
        let build = || {
            let trees: Vec<Tree> = forest.trees().collect();
            trees.chunks(BLOCK_TREES).map(|trees| Block::of(trees, row)).collect()
        };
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
    fn of(trees: &[Tree], reference: &[f32]) -> Option<Self> {
        let mut block = Self::default();
        for &tree in trees {
            let mut leaves = [0.0; MAX_LEAVES];
            block.lay_out(tree, reference, 0, &mut leaves, 0)?;
            block.leaves.push(leaves);
        }
        // No value is above a NaN threshold, so such a test never rules out a leaf.
        block.tests.retain(|test| !test.threshold.is_nan());
        block.tests.sort_unstable_by(|a, b| {
            a.column.cmp(&b.column).then(a.threshold.total_cmp(&b.threshold))
        });
        let mut start = 0;
        for tests in block.tests.chunk_by(|a, b| a.column == b.column) {
            let column = tests[0].column;
            let below =
                tests.partition_point(|test| reference[usize::from(column)] > test.threshold);
            let (middle, end) = (start + below as u16, start + tests.len() as u16);
            block.columns.push(ColumnTests { column, start, middle, end });
            start = end;
        }
        Some(block)
    }

    /// Adds the tests of the subtree at `at`, numbers its leaves from `first`, and returns the next
    /// free number.
    fn lay_out(
        &mut self,
        tree: Tree,
        reference: &[f32],
        at: u8,
        leaves: &mut [f32; MAX_LEAVES],
        first: usize,
    ) -> Option<usize> {
        if let Some(leaf) = at.checked_sub(LEAF) {
            *leaves.get_mut(first)? = tree.leaves[usize::from(leaf)];
            return Some(first + 1);
        }
        let split = tree.splits[usize::from(at)];
        let usual = usize::from(reference[usize::from(split.column)] > split.threshold);
        let middle = self.lay_out(tree, reference, split.children[usual], leaves, first)?;
        let leaf_mask = !((1u32 << middle) - (1 << first)) as u16;
        self.tests.push(SplitTest {
            threshold: split.threshold,
            leaf_mask,
            tree: self.leaves.len() as u8,
            column: split.column,
        });
        self.lay_out(tree, reference, split.children[1 - usual], leaves, middle)
    }

    /// Adds each tree's prediction for `row` to `sum`.
    fn add_to(&self, sum: f64, row: &[f32]) -> f64 {
        let mut masks = [u16::MAX; BLOCK_TREES];
        let mut rule_out = |test: &SplitTest| masks[usize::from(test.tree)] &= test.leaf_mask;
        for &ColumnTests { column, start, middle, end } in &self.columns {
            let value = row[usize::from(column)];
            let goes_right = |test: &&SplitTest| value > test.threshold;
            let below = &self.tests[usize::from(start)..usize::from(middle)];
            below.iter().rev().take_while(|test| !goes_right(test)).for_each(&mut rule_out);
            let above = &self.tests[usize::from(middle)..usize::from(end)];
            above.iter().take_while(goes_right).for_each(&mut rule_out);
        }
        let exit_leaves = self.leaves.iter().zip(&masks);
        exit_leaves.fold(sum, |sum, (leaves, mask)| {
            sum + f64::from(leaves[mask.trailing_zeros() as usize % MAX_LEAVES])
        })
    }
}
