//! Iteration over a TID bitmap, whose functions and result changed in 18. Like the probe's drivers,
//! this is unguarded.

use pgrx::pg_sys::{BlockNumber, OffsetNumber, TBMIterateResult, TIDBitmap};

/// An iterator, whose type differs between the versions and is never looked into.
type Iterator = *mut std::ffi::c_void;

unsafe extern "C-unwind" {
    #[cfg_attr(feature = "pg18", link_name = "tbm_begin_private_iterate")]
    fn tbm_begin_iterate(bitmap: *mut TIDBitmap) -> Iterator;
    #[cfg(not(feature = "pg18"))]
    fn tbm_iterate(iterator: Iterator) -> *mut TBMIterateResult;
    #[cfg(feature = "pg18")]
    fn tbm_private_iterate(iterator: Iterator, page: *mut TBMIterateResult) -> bool;
    #[cfg(feature = "pg18")]
    fn tbm_extract_page_tuple(
        page: *mut TBMIterateResult,
        into: *mut OffsetNumber,
        most: u32,
    ) -> i32;
}

/// Calls `visit` with each page's number, its offsets unless it is lossy, and whether its rows have to
/// be rechecked.
///
/// # Safety
/// `bitmap` is complete and not shared, and no calling frame holds anything to drop.
pub unsafe fn for_each_page(
    bitmap: *mut TIDBitmap,
    mut visit: impl FnMut(BlockNumber, Option<&[OffsetNumber]>, bool),
) {
    // SAFETY: a result is valid until the next call, and has as many offsets as it says.
    unsafe {
        let iterator = tbm_begin_iterate(bitmap);
        #[cfg(not(feature = "pg18"))]
        while let Some(page) = tbm_iterate(iterator).as_ref() {
            let offsets =
                usize::try_from(page.ntuples).ok().map(|count| page.offsets.as_slice(count));
            visit(page.blockno, offsets, page.recheck);
        }
        #[cfg(feature = "pg18")]
        {
            // No tuple takes less than 24 bytes.
            const MOST: usize = pgrx::pg_sys::BLCKSZ as usize / 24;
            let (mut page, mut all) = (TBMIterateResult::default(), [0; MOST]);
            while tbm_private_iterate(iterator, &raw mut page) {
                let count = (!page.lossy)
                    .then(|| tbm_extract_page_tuple(&raw mut page, all.as_mut_ptr(), MOST as u32));
                visit(
                    page.blockno,
                    count.and_then(|count| all.get(..count as usize)),
                    page.recheck,
                );
            }
        }
    }
}
