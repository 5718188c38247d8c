//! Tracks which leaf of the growing tree each row is in.
//!
//! A split relabels rows in one pass over a column, which the compiler vectorises. The pass covers
//! the rows that the tree does not see as well, so no row has to walk the finished tree.

use super::MAX_LEAVES;

/// The bit that marks a row which the tree does not see. Derived as the one bit of a byte that a
/// leaf's number leaves free.
const OUT_OF_BAG: u8 = MAX_LEAVES as u8;
/// The rows that are searched together. Derived from the bits of a mask.
const BLOCK_ROWS: usize = u64::BITS as usize;

pub struct LeafAssignment {
    /// For each row, the number of its leaf, plus [`OUT_OF_BAG`] if that applies. The last block
    /// is filled up with out-of-bag rows.
    labels: Vec<u8>,
}

impl LeafAssignment {
    pub fn new(rows: usize) -> Self {
        Self { labels: vec![OUT_OF_BAG; rows.next_multiple_of(BLOCK_ROWS)] }
    }

    /// Puts every row in leaf 0. `in_bag` says for each row whether the next tree sees it.
    pub fn reset(&mut self, in_bag: impl Iterator<Item = bool>) {
        for (label, is_in_bag) in self.labels.iter_mut().zip(in_bag) {
            *label = u8::from(!is_in_bag) * OUT_OF_BAG;
        }
    }

    /// Moves the rows of `leaf` whose bin in `column` is above `bin` to `new_leaf`.
    pub fn split(&mut self, leaf: u8, new_leaf: u8, column: &[u8], bin: u8) {
        for (label, &row_bin) in self.labels.iter_mut().zip(column) {
            let moves = (*label & !OUT_OF_BAG == leaf) & (row_bin > bin);
            *label ^= if moves { leaf ^ new_leaf } else { 0 };
        }
    }

    /// Calls `visit` with each in-bag row of `leaf`, in ascending order.
    pub fn for_each_in_bag(&self, leaf: u8, mut visit: impl FnMut(usize)) {
        for (block, labels) in self.labels.as_chunks().0.iter().enumerate() {
            let mut mask = positions_of(leaf, labels);
            while mask != 0 {
                visit(block * BLOCK_ROWS + mask.trailing_zeros() as usize);
                mask &= mask - 1;
            }
        }
    }

    /// Returns the leaf of each row, in the bag or not, followed by those of the filler rows.
    pub fn leaves(&self) -> impl Iterator<Item = usize> {
        self.labels.iter().map(|label| usize::from(label & !OUT_OF_BAG))
    }
}

/// Returns a mask with a bit set for each of `labels` that equals `wanted`.
fn positions_of(wanted: u8, labels: &[u8; BLOCK_ROWS]) -> u64 {
    /// Multiplying by this moves the lowest bit of byte `i` to bit `56 + i`. Derived as the sum of
    /// those eight shifts.
    const GATHER_BITS: u64 = 0x0102_0408_1020_4080;
    let mut matches = [0; BLOCK_ROWS];
    for (is_match, &label) in matches.iter_mut().zip(labels) {
        *is_match = u8::from(label == wanted);
    }
    let mut mask = 0;
    for (at, &bytes) in matches.as_chunks().0.iter().enumerate() {
        mask |= u64::from_le_bytes(bytes).wrapping_mul(GATHER_BITS) >> 56 << (8 * at);
    }
    mask
}
