//! The state of capture and the last background error, for the `status` view.

use std::cell::RefCell;

use super::ring::Ring;
use super::shared::SharedState;
use crate::pg::ffi::server;

#[derive(Default)]
pub struct Status {
    /// Whether the library is in `shared_preload_libraries`, without which nothing is captured.
    pub preloaded: bool,
    /// The samples of this database that wait in the queue.
    pub queued: u64,
    /// The samples that the whole server has lost since it started.
    pub dropped: u64,
    /// The whole server's last error, or this backend's if the library is not preloaded.
    pub last_error: Option<String>,
}

thread_local! {
    /// The last error, when there is no shared memory to keep it in.
    static LOCAL_ERROR: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Records a failure that no client is told of, as `status.last_error`.
pub fn record_error(text: &str) {
    match SharedState::get() {
        Some(shared) => shared.record_error(text),
        None => LOCAL_ERROR.set(Some(text.to_owned())),
    }
}

pub fn status() -> Status {
    let Some(shared) = SharedState::get() else {
        return Status { last_error: LOCAL_ERROR.with_borrow(Clone::clone), ..Status::default() };
    };
    Status {
        preloaded: true,
        queued: shared.rings_of(server::database_id()).map(Ring::queued).sum(),
        dropped: shared.dropped(),
        last_error: shared.last_error(),
    }
}
