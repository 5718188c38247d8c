//! The extension's blocks of shared memory. Each is an array of atomic words that start at zero.

#![allow(unexpected_cfgs, reason = "`pg_shmem_init!` names versions that we have no feature for")]

use std::ffi::CStr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering::Relaxed};

use pgrx::{PgSharedMemoryInitialization, pg_guard, pg_shmem_init, pg_sys};

/// pgrx's `PgAtomic` would build the block's megabytes on the stack, and panics when it is read in
/// a library that was not preloaded (test `without_preloading_only_measure_captures`).
pub struct Block {
    name: &'static CStr,
    /// Returns the block's size. It is called once the server knows how many backends it may have.
    size: OnceLock<fn() -> usize>,
    /// The postmaster sets these at startup and after each crash, and its children inherit them.
    start: AtomicPtr<AtomicU64>,
    words: AtomicUsize,
}

/// The capture queue, and what else is learned across backends.
pub static CAPTURE: Block = Block::new(crate::SCHEMA);
/// The statements that are running.
pub(super) static ACTIVITY: Block = Block::new(c"resource_estimator activity");

/// Requests both blocks, if the library is being preloaded.
pub fn reserve(capture_words: fn() -> usize) {
    if crate::pg::ffi::server::is_preloading()
        && CAPTURE.size.set(capture_words).is_ok()
        && ACTIVITY.size.set(super::activity::words).is_ok()
    {
        pg_shmem_init!(CAPTURE = ());
        pg_shmem_init!(ACTIVITY = ());
    }
}

impl Block {
    const fn new(name: &'static CStr) -> Self {
        Self {
            name,
            size: OnceLock::new(),
            start: AtomicPtr::new(std::ptr::null_mut()),
            words: AtomicUsize::new(0),
        }
    }

    /// Returns the words, or `None` if the library was not preloaded.
    #[inline(always)]
    pub fn get(&self) -> Option<&'static [AtomicU64]> {
        let (start, words) = (self.start.load(Relaxed), self.words.load(Relaxed));
        // SAFETY: the block has that many words, is mapped for the life of the process, and is only
        // ever accessed through atomics.
        (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start, words) })
    }

    fn bytes(&self) -> usize {
        self.size.get().map_or(0, |words| words() * size_of::<AtomicU64>())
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
            let start = pg_sys::ShmemInitStruct(self.name.as_ptr(), self.bytes(), &raw mut found);
            if !found {
                start.cast::<u8>().write_bytes(0, self.bytes());
            }
            self.words.store(self.bytes() / size_of::<AtomicU64>(), Relaxed);
            self.start.store(start.cast(), Relaxed);
        }
    }
}

/// Packs bytes into words, and pads the last word with zeros.
pub fn pack(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.chunks(8).map(|chunk| {
        let mut word = [0; 8];
        word[..chunk.len()].copy_from_slice(chunk);
        u64::from_le_bytes(word)
    })
}

/// Reverses [`pack`], but keeps the padding.
pub fn unpack(words: impl Iterator<Item = u64>) -> Vec<u8> {
    words.flat_map(u64::to_le_bytes).collect()
}
