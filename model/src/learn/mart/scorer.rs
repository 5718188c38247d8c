//! Evaluates many trees together, after QuickScorer (Lucchese et al., SIGIR 2015).
//!
//! A tree's leaves are the bits of a mask, from left to right. Each split that sends the row to
//! the right rules out the leaves on its left, and the row ends in the first leaf that remains.
//! With the splits sorted by column and threshold, those are a prefix of each column's list: no
//! step waits for the one before, and only the end of a prefix is a branch to mispredict.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::tree::{Forest, LEAF, Tree};

const MAX_LEAVES: usize = u16::BITS as usize;
/// A byte indexes a block's masks without a bounds check.
const BLOCK_TREES: usize = 256;
/// Laying the trees out takes about as long as walking them this often.
const WALKS_PER_BUILD: u32 = 10;

#[derive(Clone, Copy, Debug)]
struct Test {
    threshold: f32,
    /// The leaves that stay possible above the threshold.
    keeps: u16,
    tree: u8,
    column: u8,
}

#[derive(Clone, Debug, Default)]
struct Block {
    tests: Vec<Test>,
    /// Each column that is tested, with its number of tests.
    columns: Vec<(u8, u16)>,
    leaves: Vec<[f32; MAX_LEAVES]>,
}

/// Made once its forest has proved to be in use. It says nothing that the forest does not, so it
/// is neither copied nor compared.
#[derive(Debug, Default)]
pub struct Scorer {
    walks: AtomicU32,
    /// `None` if a tree has too many leaves.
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
    /// Exactly the sum of the trees' own predictions, in their order. `forest` is the same in every call.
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
    fn of(trees: &[Tree]) -> Option<Self> {
        let mut block = Self::default();
        for &tree in trees {
            let mut leaves = [0.0; MAX_LEAVES];
            block.lay_out(tree, 0, &mut leaves, 0)?;
            block.leaves.push(leaves);
        }
        // Nothing is above a threshold that is not a number.
        block.tests.retain(|test| !test.threshold.is_nan());
        block.tests.sort_unstable_by(|a, b| {
            a.column.cmp(&b.column).then(a.threshold.total_cmp(&b.threshold))
        });
        let columns = block.tests.chunk_by(|a, b| a.column == b.column);
        block.columns = columns.map(|tests| (tests[0].column, tests.len() as u16)).collect();
        Some(block)
    }

    /// Numbers the leaves below `at` from `first`, and returns the next free number.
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
        let keeps = !((1u32 << middle) - (1 << first)) as u16;
        self.tests.push(Test {
            threshold: split.threshold,
            keeps,
            tree: self.leaves.len() as u8,
            column: split.column,
        });
        self.lay_out(tree, split.children[1], leaves, middle)
    }

    fn add_to(&self, sum: f64, row: &[f32]) -> f64 {
        let mut masks = [u16::MAX; BLOCK_TREES];
        let mut rest = &self.tests[..];
        for &(column, count) in &self.columns {
            let (tests, value) = (
                rest.split_off(..usize::from(count)).unwrap_or_default(),
                row[usize::from(column)],
            );
            for test in tests.iter().take_while(|test| value > test.threshold) {
                masks[usize::from(test.tree)] &= test.keeps;
            }
        }
        let exits = self.leaves.iter().zip(masks);
        exits.fold(sum, |sum, (leaves, mask)| {
            sum + f64::from(leaves[mask.trailing_zeros() as usize % MAX_LEAVES])
        })
    }
}
