//! The extension's one block of shared memory: an array of atomic words that start at zero.

#![allow(unexpected_cfgs, reason = "`pg_shmem_init!` names versions that we have no feature for")]

use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

use pgrx::{PgSharedMemoryInitialization, pg_guard, pg_shmem_init, pg_sys};

use crate::SCHEMA;

/// pgrx's `PgAtomic` would build the block's megabytes on the stack, and panics when it is read in
/// a library that was not preloaded (test `without_preloading_only_measure_captures`).
struct Block {
    words: OnceLock<usize>,
    /// The postmaster sets this at startup and after each crash, and its children inherit it.
    start: AtomicPtr<AtomicU64>,
}

static BLOCK: Block = Block { words: OnceLock::new(), start: AtomicPtr::new(std::ptr::null_mut()) };

/// Requests the block, if the library is being preloaded.
pub fn reserve(words: usize) {
    // SAFETY: only the process's one thread writes this variable.
    let preloading = unsafe { pg_sys::process_shared_preload_libraries_in_progress };
    if preloading && BLOCK.words.set(words).is_ok() {
        pg_shmem_init!(BLOCK = ());
    }
}

/// Returns the block, or `None` if the library was not preloaded.
pub fn block() -> Option<&'static [AtomicU64]> {
    let (start, words) = (BLOCK.start.load(Relaxed), *BLOCK.words.get()?);
    // SAFETY: the block has that many words, is mapped for the life of the process, and is only
    // ever accessed through atomics.
    (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start, words) })
}

impl Block {
    fn bytes(&self) -> usize {
        self.words.get().map_or(0, |words| words * size_of::<AtomicU64>())
    }
}

impl PgSharedMemoryInitialization for Block {
    type Value = ();

    unsafe fn on_shmem_request(&'static self) {
        // SAFETY: pgrx calls this from `shmem_request_hook`, where such requests are allowed.
        unsafe { pg_sys::RequestAddinShmemSpace(self.bytes()) };
    }

    unsafe fn on_shmem_startup(&'static self, (): ()) {
        let mut found = false;
        // SAFETY: the space was requested, and the postmaster has no children yet to race with.
        unsafe {
            let start = pg_sys::ShmemInitStruct(SCHEMA.as_ptr(), self.bytes(), &raw mut found);
            if !found {
                start.cast::<u8>().write_bytes(0, self.bytes());
            }
            self.start.store(start.cast(), Relaxed);
        }
    }
}
