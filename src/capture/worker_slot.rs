//! A word of shared memory that says who, if anyone, is doing one background job.

use std::ffi::CStr;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::pg::ffi::server;
use crate::pg::ipc::worker;

/// A worker that has not started by then is asked for again.
const REQUEST_MS: u64 = 1000;

/// What every worker of ours runs under.
pub const WORKER_SETTINGS: &[(&CStr, &CStr)] = &[
    // Under deadlock_timeout, so that in any deadlock it is the worker that gives way.
    (c"lock_timeout", c"100ms"),
    // A sample is not worth waiting for a standby.
    (c"synchronous_commit", c"local"),
    // Without a query identifier, our statements stay out of pg_stat_statements.
    (c"compute_query_id", c"off"),
    (c"default_transaction_isolation", c"read committed"),
    (c"default_transaction_read_only", c"off"),
    (c"max_parallel_workers_per_gather", c"0"),
    (c"jit", c"off"),
];

/// Zero when vacant. An odd word is a request with its time, and an even one the holder's address.
#[derive(Clone, Copy)]
pub struct WorkerSlot(pub &'static AtomicU64);

impl WorkerSlot {
    pub fn is_vacant(self) -> bool {
        self.0.load(SeqCst) == 0
    }

    /// Whether a worker holds it, or has just been asked for.
    pub fn is_filled(self) -> bool {
        is_filled(self.0.load(SeqCst))
    }

    /// True if it now falls to the caller to launch a worker.
    pub fn request(self) -> bool {
        self.0
            .fetch_update(SeqCst, SeqCst, |word| (!is_filled(word)).then(|| now_ms() << 1 | 1))
            .is_ok()
    }

    /// For a worker that has just started. False if another has been quicker.
    pub fn take(self) -> bool {
        let own = u64::from(worker::own_address()) << 1;
        self.0.fetch_update(SeqCst, SeqCst, |word| (word & 1 == 1).then_some(own)).is_ok()
    }

    pub fn vacate(self) {
        self.0.store(0, SeqCst);
    }

    pub fn wake_holder(self) {
        let word = self.0.load(SeqCst);
        if word & 1 == 0 {
            worker::wake((word >> 1) as u32);
        }
    }
}

fn is_filled(word: u64) -> bool {
    if word & 1 == 1 { now_ms().abs_diff(word >> 1) < REQUEST_MS } else { word != 0 }
}

fn now_ms() -> u64 {
    server::now() as u64 / 1000
}
