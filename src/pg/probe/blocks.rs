//! Reads a heap one block at a time, from its start or in an order that covers it evenly. The blocks
//! are all of the table's, or those of a bitmap.

use pgrx::pg_sys::{self, ScanDirection, ScanOptions, TupleTableSlot};
use resource_model::stats::even_stride;

use super::bitmap::{Bitmap, Page};
use crate::pg::ffi::compat::unguarded as server;

/// A scan of its own beside that of a Seq Scan or a Bitmap Heap Scan, which the node never begins.
#[derive(Clone, Copy)]
pub struct Blocks {
    scan: pg_sys::TableScanDesc,
    bitmap: Option<Bitmap>,
    /// The current page of the bitmap.
    page: Option<Page>,
    start_share: Option<f64>,
    /// The number of blocks to read, once the scan has been opened.
    count: Option<u64>,
    stride: u64,
    next: u64,
    /// The blocks that have been begun, and the rows that the last of them has given.
    begun: u64,
    rows_of_block: u32,
    is_in_block: bool,
}

impl Blocks {
    /// Returns `None` for a table that is not a heap. `start_share` places the first block of a
    /// scattered scan, and without it the blocks are read in order.
    ///
    /// # Safety
    /// `node` is a started Seq Scan or Bitmap Heap Scan, and the current memory context lasts as long as it does.
    pub unsafe fn begin(node: *mut pg_sys::ScanState, start_share: Option<f64>) -> Option<Self> {
        // A TID range scan may have limits, and does not count as a sequential scan in the statistics.
        let flags = ScanOptions::SO_TYPE_TIDRANGESCAN
            | ScanOptions::SO_ALLOW_PAGEMODE
            | ScanOptions::SO_ALLOW_STRAT;
        // SAFETY: the node has its table open and locked, and its snapshot is registered.
        let (scan, bitmap) = unsafe {
            let (table, snapshot) = ((*node).ss_currentRelation, (*(*node).ps.state).es_snapshot);
            if (*table).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                return None;
            }
            let scan = pg_sys::heap_beginscan(
                table,
                snapshot,
                0,
                std::ptr::null_mut(),
                std::ptr::null_mut(),
                flags,
            );
            // The server sets this only when it reads a page.
            (*scan.cast::<pg_sys::HeapScanDescData>()).rs_ntuples = 0;
            let has_bitmap = (*node).ps.type_ == pg_sys::NodeTag::T_BitmapHeapScanState;
            (scan, has_bitmap.then(|| Bitmap::new(node)))
        };
        Some(Self {
            scan,
            bitmap,
            page: None,
            start_share,
            count: None,
            stride: 1,
            next: 0,
            begun: 0,
            rows_of_block: 0,
            is_in_block: false,
        })
    }

    /// Builds the bitmap, if there is one, and chooses the order. Returns false if that was done before.
    ///
    /// # Safety
    /// The node's executor state is live, and no calling frame holds anything to drop.
    pub unsafe fn open(&mut self) -> bool {
        if self.count.is_some() {
            return false;
        }
        // SAFETY: the scan is a heap's, and the bitmap has not been built.
        let count = unsafe {
            let end = (*self.scan.cast::<pg_sys::HeapScanDescData>()).rs_nblocks;
            self.bitmap.map_or(u64::from(end), |bitmap| bitmap.build(end))
        };
        self.stride = if self.start_share.is_some() { even_stride(count) } else { 1 };
        self.next = (self.start_share.unwrap_or(0.0) * count as f64) as u64 % count.max(1);
        self.count = Some(count);
        true
    }

    /// Moves to the next block, and returns whether there is one.
    ///
    /// # Safety
    /// The node's executor state is live, and no calling frame holds anything to drop.
    pub unsafe fn advance(&mut self) -> bool {
        let Some(count) = self.count.filter(|&count| self.begun < count) else { return false };
        // SAFETY: the block exists, because a table that is locked is not truncated.
        unsafe {
            self.page = self.bitmap.map(|bitmap| bitmap.page(self.next));
            if self.page.is_none_or(|page| page.is_lossy) {
                let block = self.page.map_or(self.next as u32, |page| page.block);
                server::heap_rescan(self.scan, std::ptr::null_mut(), false, false, false, false);
                server::heap_setscanlimits(self.scan, block, 1);
            }
        }
        self.next = (self.next + self.stride).checked_rem(count).unwrap_or(0);
        (self.begun, self.rows_of_block, self.is_in_block) = (self.begun + 1, 0, true);
        true
    }

    /// Stores the next row of the current block in `slot`, and returns whether there is one.
    ///
    /// # Safety
    /// `slot` is the node's scan slot, and no calling frame holds anything to drop.
    pub unsafe fn fetch(&mut self, slot: *mut TupleTableSlot) -> bool {
        // SAFETY: `advance` has chosen a page of the bitmap, or has limited the scan to one block whose
        // end it has not yet reported.
        let found = self.is_in_block
            && unsafe {
                match (self.bitmap, &mut self.page) {
                    (Some(bitmap), Some(page)) if !page.is_lossy => bitmap.fetch(page, slot),
                    _ => server::heap_getnextslot(
                        self.scan,
                        ScanDirection::ForwardScanDirection,
                        slot,
                    ),
                }
            };
        (self.is_in_block, self.rows_of_block) = (found, self.rows_of_block + u32::from(found));
        found
    }

    /// Returns whether the index conditions have to be checked on the rows of the current block.
    pub fn needs_recheck(&self) -> bool {
        self.page.is_some_and(|page| page.needs_recheck)
    }

    /// Returns the share of the blocks that has been read, once their number is known.
    ///
    /// # Safety
    /// The node's executor state is live.
    pub unsafe fn share(&self) -> Option<f64> {
        // SAFETY: the scan is allocated in the executor's context.
        let visible =
            f64::from(unsafe { (*self.scan.cast::<pg_sys::HeapScanDescData>()).rs_ntuples });
        let unread = match self.page {
            _ if !self.is_in_block => 0.0,
            Some(page) if !page.is_lossy => page.unread_share(),
            _ => 1.0 - (f64::from(self.rows_of_block) / visible.max(1.0)).min(1.0),
        };
        self.count
            .map(|count| if count == 0 { 1.0 } else { (self.begun as f64 - unread) / count as f64 })
    }
}
