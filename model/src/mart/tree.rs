use serde::{Deserialize, Serialize};

use crate::error::{Result, intact};

/// Rows whose value in `column` is at most `threshold` go to `children[0]`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Split {
    pub column: u8,
    pub threshold: f32,
    /// A later split by its position, or [`LEAF`] plus the position of a leaf.
    pub children: [u8; 2],
}

pub const LEAF: u8 = 0x80;

/// A regression tree with at least one split; the first is its root.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tree {
    pub splits: Vec<Split>,
    pub leaves: Vec<f32>,
}

impl Tree {
    pub fn predict(&self, row: &[f32]) -> f32 {
        let mut at = 0;
        while at < LEAF {
            let split = &self.splits[usize::from(at)];
            at = split.children[usize::from(row[usize::from(split.column)] > split.threshold)];
        }
        self.leaves[usize::from(at - LEAF)]
    }

    /// Checks what `predict` relies on to end, and to stay inside a row of `width` columns.
    pub fn validate(&self, width: usize) -> Result<()> {
        intact(!self.splits.is_empty(), "a tree has no root")?;
        intact(self.leaves.iter().all(|leaf| leaf.is_finite()), "a leaf is not a number")?;
        for (at, split) in self.splits.iter().enumerate() {
            intact(usize::from(split.column) < width, "a tree uses an unknown feature")?;
            let leads_on = |&child: &u8| match child.checked_sub(LEAF) {
                Some(leaf) => usize::from(leaf) < self.leaves.len(),
                None => (at + 1..self.splits.len()).contains(&usize::from(child)),
            };
            intact(split.children.iter().all(leads_on), "a tree has a broken branch")?;
        }
        Ok(())
    }
}
