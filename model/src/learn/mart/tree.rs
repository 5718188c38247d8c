//! The stored form of regression trees, and prediction by walking one.

use serde::{Deserialize, Serialize};

use crate::error::{Result, intact};

/// Rows whose value in `column` is at most `threshold` go to `children[0]`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Split {
    pub column: u8,
    pub threshold: f32,
    /// Each child is the position of a later split, or [`LEAF`] plus the position of a leaf.
    pub children: [u8; 2],
}

/// The bit that marks a child as a leaf.
pub const LEAF: u8 = 0x80;

/// A regression tree with at least one split. The first split is its root.
#[derive(Clone, Copy)]
pub struct Tree<'a> {
    pub splits: &'a [Split],
    /// The leaf values, of which there is one more than there are splits.
    pub leaves: &'a [f32],
}

/// Many trees in three flat arrays. Every new connection decodes thousands of trees, and this
/// layout saves an allocation for each.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Forest {
    /// The number of splits in each tree.
    sizes: Vec<u8>,
    splits: Vec<Split>,
    leaves: Vec<f32>,
}

impl Forest {
    pub fn len(&self) -> usize {
        self.sizes.len()
    }

    pub fn push(&mut self, tree: Tree) {
        self.sizes.push(tree.splits.len() as u8);
        self.splits.extend(tree.splits);
        self.leaves.extend(tree.leaves);
    }

    pub fn truncate(&mut self, trees: usize) {
        self.sizes.truncate(trees);
        self.splits.truncate(self.split_count());
        self.leaves.truncate(self.splits.len() + self.sizes.len());
    }

    pub fn trees(&self) -> impl Iterator<Item = Tree<'_>> {
        let (mut splits, mut leaves) = (&self.splits[..], &self.leaves[..]);
        self.sizes.iter().map(|&size| usize::from(size)).map_while(move |size| {
            Some(Tree { splits: splits.split_off(..size)?, leaves: leaves.split_off(..=size)? })
        })
    }

    pub fn validate(&self, width: usize) -> Result<()> {
        let splits = self.split_count();
        intact(
            self.splits.len() == splits && self.leaves.len() == splits + self.len(),
            "a tree is incomplete",
        )?;
        self.trees().try_for_each(|tree| tree.validate(width))
    }

    fn split_count(&self) -> usize {
        self.sizes.iter().map(|&size| usize::from(size)).sum()
    }
}

impl Tree<'_> {
    pub fn predict(self, row: &[f32]) -> f32 {
        let mut at = 0;
        while at < LEAF {
            let split = &self.splits[usize::from(at)];
            at = split.children[usize::from(row[usize::from(split.column)] > split.threshold)];
        }
        self.leaves[usize::from(at - LEAF)]
    }

    /// Checks what `predict` needs in order to terminate, and to stay inside a row of `width`
    /// columns.
    fn validate(self, width: usize) -> Result<()> {
        intact(!self.splits.is_empty(), "a tree has no root")?;
        intact(self.leaves.iter().all(|leaf| leaf.is_finite()), "a leaf is not a number")?;
        for (at, split) in self.splits.iter().enumerate() {
            intact(usize::from(split.column) < width, "a tree uses an unknown feature")?;
            let is_valid_child = |&child: &u8| match child.checked_sub(LEAF) {
                Some(leaf) => usize::from(leaf) < self.leaves.len(),
                None => (at + 1..self.splits.len()).contains(&usize::from(child)),
            };
            intact(split.children.iter().all(is_valid_child), "a tree has a broken branch")?;
        }
        Ok(())
    }
}
