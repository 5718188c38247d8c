//! One block of shared memory, as an array of atomic words that start at zero.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

use crate::SCHEMA;

struct Reservation {
    words: usize,
    previous_request: pg_sys::shmem_request_hook_type,
    previous_startup: pg_sys::shmem_startup_hook_type,
}

static RESERVATION: OnceLock<Reservation> = OnceLock::new();
/// Set in the postmaster, anew after each crash, and inherited by its children.
static BLOCK: AtomicPtr<AtomicU64> = AtomicPtr::new(std::ptr::null_mut());

/// Asks for the block, if the library is being preloaded.
pub fn reserve(words: usize) {
    // SAFETY: called while the library loads, when nothing else touches the hook variables.
    unsafe {
        if pg_sys::process_shared_preload_libraries_in_progress {
            RESERVATION.get_or_init(|| Reservation {
                words,
                previous_request: (&raw mut pg_sys::shmem_request_hook).replace(Some(request)),
                previous_startup: (&raw mut pg_sys::shmem_startup_hook).replace(Some(startup)),
            });
        }
    }
}

/// `None` unless the library was preloaded.
pub fn block() -> Option<&'static [AtomicU64]> {
    let (start, words) = (BLOCK.load(Relaxed), RESERVATION.get()?.words);
    // SAFETY: the block has that many words, is mapped for the life of the process, and is only
    // ever used through atomics.
    (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start, words) })
}

#[pg_guard]
unsafe extern "C-unwind" fn request() {
    let Some(reservation) = RESERVATION.get() else { return };
    // SAFETY: this is the moment for such requests.
    unsafe {
        if let Some(previous) = reservation.previous_request {
            pg_guard_ffi_boundary(|| previous());
        }
        pg_sys::RequestAddinShmemSpace(reservation.words * size_of::<AtomicU64>());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn startup() {
    let Some(reservation) = RESERVATION.get() else { return };
    // SAFETY: the space was requested, and the postmaster has no children yet to race with.
    unsafe {
        if let Some(previous) = reservation.previous_startup {
            pg_guard_ffi_boundary(|| previous());
        }
        let mut found = false;
        let start = pg_sys::ShmemInitStruct(
            SCHEMA.as_ptr(),
            reservation.words * size_of::<AtomicU64>(),
            &raw mut found,
        )
        .cast::<AtomicU64>();
        if !found {
            start.write_bytes(0, reservation.words);
        }
        BLOCK.store(start, Relaxed);
    }
}
