//! Holds the pages of a Bitmap Heap Scan's bitmap, so that they can be read in any order. This code is
//! unguarded, as the drivers are.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, BlockNumber, OffsetNumber, TupleTableSlot};

use crate::pg::ffi::compat::{bitmap, unguarded as server};

/// One page of a bitmap.
#[derive(Clone, Copy, Default)]
pub struct Page {
    pub block: BlockNumber,
    /// The part of the bitmap's offsets that is this page's, and has not been fetched.
    next: u32,
    end: u32,
    count: u16,
    /// The bitmap has no offsets for the page, so all its rows are read.
    pub is_lossy: bool,
    pub needs_recheck: bool,
}

impl Page {
    /// Returns the share of an exact page's offsets that have not been fetched.
    pub fn unread_share(self) -> f64 {
        f64::from(self.end - self.next) / f64::from(self.count.max(1))
    }
}

/// The arrays are in the executor's memory, where a lack of it is an error and not a crash.
#[derive(Clone, Copy)]
pub struct Bitmap {
    source: *mut pg_sys::PlanState,
    pages: pg_sys::StringInfo,
    offsets: pg_sys::StringInfo,
    fetch: *mut pg_sys::IndexFetchTableData,
    snapshot: pg_sys::Snapshot,
}

impl Bitmap {
    /// # Safety
    /// `node` is a started Bitmap Heap Scan of a heap, and the current memory context lasts as long as
    /// it does.
    pub unsafe fn new(node: *mut pg_sys::ScanState) -> Self {
        // SAFETY: the node has its table open, and a heap can fetch by TID.
        unsafe {
            let table = (*node).ss_currentRelation;
            Self {
                source: (*node).ps.lefttree,
                pages: pg_sys::makeStringInfo(),
                offsets: pg_sys::makeStringInfo(),
                fetch: (*(*table).rd_tableam).index_fetch_begin.unwrap_unchecked()(table),
                snapshot: (*(*node).ps.state).es_snapshot,
            }
        }
    }

    /// Runs the node's input, and returns the number of its pages before the block `end`.
    ///
    /// # Safety
    /// The node's executor state is live, this is the first call, and no calling frame holds anything
    /// to drop.
    pub unsafe fn build(self, end: BlockNumber) -> u64 {
        // SAFETY: the input of a Bitmap Heap Scan returns a bitmap, which a serial plan does not share.
        unsafe {
            bitmap::for_each_page(
                server::MultiExecProcNode(self.source).cast(),
                |block, offsets, recheck| {
                    server::check_for_interrupts();
                    let (next, is_lossy) =
                        (length::<OffsetNumber>(self.offsets), offsets.is_none());
                    let offsets = offsets.unwrap_or_default();
                    let (count, needs_recheck) = (offsets.len() as u16, recheck || is_lossy);
                    if block < end {
                        append(self.offsets, offsets);
                        append(
                            self.pages,
                            &[Page {
                                block,
                                next,
                                end: next + u32::from(count),
                                count,
                                is_lossy,
                                needs_recheck,
                            }],
                        );
                    }
                },
            );
            u64::from(length::<Page>(self.pages))
        }
    }

    /// # Safety
    /// [`Self::build`] has returned more than `at`.
    pub unsafe fn page(self, at: u64) -> Page {
        // SAFETY: the buffer holds that many pages, and is aligned for any type.
        unsafe { *(*self.pages).data.cast::<Page>().add(at as usize) }
    }

    /// Stores the next visible row of an exact page in `slot`, and returns whether there is one.
    ///
    /// # Safety
    /// `page` is of this bitmap, `slot` is the node's scan slot, and no calling frame holds anything
    /// to drop.
    pub unsafe fn fetch(self, page: &mut Page, slot: *mut TupleTableSlot) -> bool {
        // SAFETY: the page's offsets are in the buffer. An MVCC snapshot sees at most one row of a HOT
        // chain, so there is no need to call again.
        unsafe {
            let fetch = (*(*(*self.fetch).rel).rd_tableam).index_fetch_tuple.unwrap_unchecked();
            while page.next < page.end {
                let mut tid = pg_sys::ItemPointerData {
                    ip_blkid: pg_sys::BlockIdData {
                        bi_hi: (page.block >> 16) as u16,
                        bi_lo: page.block as u16,
                    },
                    ip_posid: *(*self.offsets).data.cast::<OffsetNumber>().add(page.next as usize),
                };
                page.next += 1;
                if fetch(self.fetch, &raw mut tid, self.snapshot, slot, &mut false, null_mut()) {
                    return true;
                }
            }
            false
        }
    }
}

/// # Safety
/// `buffer` is valid, and no calling frame holds anything to drop.
unsafe fn append<T>(buffer: pg_sys::StringInfo, items: &[T]) {
    // SAFETY: the server only copies the bytes.
    unsafe {
        server::appendBinaryStringInfo(buffer, items.as_ptr().cast(), size_of_val(items) as i32)
    };
}

/// # Safety
/// `buffer` is valid.
unsafe fn length<T>(buffer: pg_sys::StringInfo) -> u32 {
    // SAFETY: this only reads a field of a valid buffer.
    unsafe { (*buffer).len as u32 / size_of::<T>() as u32 }
}
