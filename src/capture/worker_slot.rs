//! A word of shared memory that says which background worker, if any, has one job.
//!
//! Each ring has a slot for its writer, and the server has one for the trainer. A process requests
//! the slot and launches a worker, which claims the slot when it starts and releases it on exit.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::pg::ffi::server;
use crate::pg::ipc::worker;

/// A request lapses after this long, so that a worker that never started is launched again.
/// Guessed.
const REQUEST_TIMEOUT_MS: u64 = 1000;

/// The word is zero when the slot is free. Otherwise its lowest bit is set for a request, and the
/// other bits hold the time of the request, or else one more than the worker's PGPROC number.
#[derive(Clone, Copy)]
pub struct WorkerSlot(pub &'static AtomicU64);

impl WorkerSlot {
    /// Returns whether the slot has no worker and no request, not even one that has lapsed.
    pub fn is_free(self) -> bool {
        self.0.load(SeqCst) == 0
    }

    /// Returns whether a worker holds the slot, or has recently been requested.
    pub fn is_active(self) -> bool {
        is_active(self.0.load(SeqCst))
    }

    /// Requests a worker, unless the slot is active. If it returns true, the caller must launch
    /// one.
    pub fn request(self) -> bool {
        self.0
            .fetch_update(SeqCst, SeqCst, |word| (!is_active(word)).then(|| now_ms() << 1 | 1))
            .is_ok()
    }

    /// Claims the slot for a worker that has just started. Returns false if there is no request to
    /// answer, as when another worker got there first.
    pub fn claim(self) -> bool {
        let own = u64::from(worker::own_proc_number() + 1) << 1;
        self.0.fetch_update(SeqCst, SeqCst, |word| is_request(word).then_some(own)).is_ok()
    }

    pub fn release(self) {
        self.0.store(0, SeqCst);
    }

    /// Sets the latch of the worker that holds the slot, if there is one.
    pub fn wake_worker(self) {
        if let Some(proc_number) = self.proc_number() {
            worker::set_latch(proc_number);
        }
    }

    /// Returns the PGPROC number of the worker that holds the slot, if there is one.
    pub fn proc_number(self) -> Option<u32> {
        let word = self.0.load(SeqCst);
        (word != 0 && !is_request(word)).then(|| (word >> 1) as u32 - 1)
    }
}

fn is_request(word: u64) -> bool {
    word & 1 == 1
}

fn is_active(word: u64) -> bool {
    if is_request(word) { now_ms().abs_diff(word >> 1) < REQUEST_TIMEOUT_MS } else { word != 0 }
}

fn now_ms() -> u64 {
    server::now() as u64 / 1000
}
