//! Holds back the first rows that pass a scan's filter. One such row can cause a whole round of work
//! further up, and the filter would then be judged by the few rows before it. This code is unguarded,
//! as the drivers are.

use pgrx::pg_sys::{self, ItemPointerData, TupleTableSlot};

/// With this many rows the filter is known well enough. Guessed.
const MAX_ROWS: usize = 32;

#[derive(Clone, Copy, Default)]
pub struct Deferred {
    /// Each row, with the number of its cluster.
    rows: [(ItemPointerData, u64); MAX_ROWS],
    count: usize,
    /// The rows that have been fetched again, each of which took one read.
    pub fetched: usize,
    /// More rows are held back, and none is handed on yet.
    pub is_open: bool,
}

impl Deferred {
    pub fn new(is_open: bool) -> Self {
        Self { is_open, ..Self::default() }
    }

    pub fn push(&mut self, row: ItemPointerData, cluster: u64) {
        if let Some(free) = self.rows.get_mut(self.count) {
            (*free, self.count) = ((row, cluster), self.count + 1);
        }
        self.is_open &= self.count < MAX_ROWS;
    }

    /// Stores the next row that was held back in the scan's slot, and returns its cluster.
    ///
    /// # Safety
    /// The rows came from `scan`, whose executor state is live. No calling frame holds anything to drop.
    pub unsafe fn fetch(
        &mut self,
        scan: *mut pg_sys::ScanState,
    ) -> Option<(*mut TupleTableSlot, u64)> {
        let held = self.rows.get(..self.count).filter(|_| !self.is_open)?;
        let (mut row, cluster) = *held.get(self.fetched)?;
        self.fetched += 1;
        // SAFETY: the table is a heap, and the snapshot that saw the row keeps it from being removed.
        unsafe {
            let (table, slot) = ((*scan).ss_currentRelation, (*scan).ss_ScanTupleSlot);
            let fetch = (*(*table).rd_tableam).tuple_fetch_row_version.unwrap_unchecked();
            fetch(table, &raw mut row, (*(*scan).ps.state).es_snapshot, slot)
                .then_some((slot, cluster))
        }
    }
}
