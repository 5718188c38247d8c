//! Reduces feature values to ordered bins, so that the search for a split is a histogram scan.

use super::Table;

/// The most bins for one feature. Derived from the one byte that stores a bin's number.
const MAX_BINS: usize = 255;

/// The binned form of the columns of a [`Table`] that vary.
pub struct Bins {
    /// For each such column, its position in the table and the upper edges of all bins but the
    /// last.
    pub columns: Vec<(usize, Vec<f32>)>,
    /// The bin numbers in row-major order, one for each entry of `columns`.
    cells: Vec<u8>,
}

impl Bins {
    /// Chooses the edges from the `training` rows, and bins every row of the table.
    pub fn of(table: &Table, training: &[u32]) -> Self {
        let columns: Vec<(usize, Vec<f32>)> = (0..table.width)
            .map(|column| {
                let values = training.iter().map(|&row| table.row(row as usize)[column]);
                (column, edges(values.collect()))
            })
            .filter(|(_, edges)| !edges.is_empty())
            .collect();
        let cells = (0..table.len())
            .flat_map(|row| {
                columns.iter().map(move |(column, edges)| {
                    let value = table.row(row)[*column];
                    edges.partition_point(|&edge| edge < value) as u8
                })
            })
            .collect();
        Self { columns, cells }
    }

    pub fn row(&self, row: u32) -> &[u8] {
        let width = self.columns.len();
        &self.cells[row as usize * width..][..width]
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
