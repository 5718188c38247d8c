//! Reduces feature values to ordered bins, so that the search for a split is a histogram scan.

use super::Table;

/// The most bins for one feature. Derived from the one byte that stores a bin's number.
const MAX_BINS: usize = 255;
/// The columns whose histograms are filled in one pass over the rows. Derived from a first-level
/// cache of 32 kB, half of which four histograms take.
pub const GROUP_COLUMNS: usize = 4;

/// A column of a [`Table`] that varies.
pub struct Column {
    /// The column's position in the table.
    pub position: usize,
    /// The upper edges of all bins but the last.
    pub edges: Vec<f32>,
    /// The bin of each row.
    pub bins: Vec<u8>,
}

/// The binned form of the columns of a [`Table`] that vary.
pub struct Bins {
    pub columns: Vec<Column>,
    /// The same bins by row, for each [`GROUP_COLUMNS`] columns. Zeros fill up the last group.
    pub groups: Vec<Vec<[u8; GROUP_COLUMNS]>>,
}

impl Bins {
    /// Chooses the edges from the `training` rows, and bins every row of the table.
    pub fn of(table: &Table, training: &[u32]) -> Self {
        let columns: Vec<Column> =
            (0..table.width).filter_map(|position| Column::of(table, training, position)).collect();
        let by_row = |group: &[Column]| {
            let bin = |row: usize, at: usize| group.get(at).map_or(0, |column| column.bins[row]);
            (0..table.len()).map(|row| std::array::from_fn(|at| bin(row, at))).collect()
        };
        let groups = columns.chunks(GROUP_COLUMNS).map(by_row).collect();
        Self { columns, groups }
    }
}

impl Column {
    /// Returns `None` if the column has the same value in all `training` rows.
    fn of(table: &Table, training: &[u32], position: usize) -> Option<Self> {
        let value = |row: usize| table.row(row)[position];
        let edges = edges(training.iter().map(|&row| value(row as usize)).collect());
        if edges.is_empty() {
            return None;
        }
        let bin = |value: f32| edges.partition_point(|&edge| edge < value) as u8;
        let bins = (0..table.len()).map(value).map(bin).collect();
        Some(Self { position, edges, bins })
    }
}

/// Returns edges between neighbouring values, spaced so that the bins hold about equally many rows.
/// Each distinct value gets its own bin while there are enough bins left.
fn edges(mut values: Vec<f32>) -> Vec<f32> {
    values.sort_unstable_by(f32::total_cmp);
    let mut distinct = values.chunk_by(|a, b| a == b).count();
    let mut edges = Vec::new();
    let mut start = 0;
    for next in 1..values.len() {
        let (below, above) = (values[next - 1], values[next]);
        if below == above {
            continue;
        }
        let bins_left = MAX_BINS - edges.len();
        if bins_left > 1
            && (distinct <= bins_left || (next - start) * bins_left >= values.len() - start)
        {
            let middle = below / 2.0 + above / 2.0;
            edges.push(if middle < above { middle } else { below });
            start = next;
        }
        distinct -= 1;
    }
    edges
}
