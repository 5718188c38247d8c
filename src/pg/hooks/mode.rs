//! Changes what the hooks do inside EXPLAIN and inside the extension's own functions.
//!
//! While any [`HookMode`] is set, no statement is captured passively: EXPLAIN's timers distort what
//! they measure, and the extension's own SQL is not part of the workload.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::nesting::{self, NestingLevel};
use crate::pg::instrument::recording::{self, Recipient};

/// How the hooks treat the statements that start inside [`with_mode`].
#[derive(Clone, Copy, Default)]
pub struct HookMode {
    /// Admission limits do not apply.
    pub unlimited: bool,
    /// Statements that start at this level are captured for this recipient.
    pub capture_request: Option<(NestingLevel, Recipient)>,
    /// Statements that start at this level are the subject of an `EXPLAIN (RESOURCES)`.
    pub explained_level: Option<NestingLevel>,
}

thread_local! {
    static MODE: Cell<HookMode> = Cell::default();
}

/// Whether [`MODE`] applies. Every statement reads this, and a static is cheaper to read than a
/// thread-local.
static IS_SET: AtomicBool = AtomicBool::new(false);

pub fn is_set() -> bool {
    IS_SET.load(Relaxed)
}

pub fn current() -> Option<HookMode> {
    is_set().then(|| MODE.get())
}

/// Runs `work` with `change` applied to the hook mode. A destructor restores the mode and the
/// nesting depth, after an error too, so the caller must be guarded.
pub fn with_mode<T>(change: impl FnOnce(&mut HookMode), work: impl FnOnce() -> T) -> T {
    struct Restore {
        mode: Option<HookMode>,
        depth: u32,
    }
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_SET.store(self.mode.is_some(), Relaxed);
            MODE.set(self.mode.unwrap_or_default());
            nesting::restore_depth(self.depth);
        }
    }
    let restore = Restore { mode: current(), depth: nesting::depth() };
    let mut mode = restore.mode.unwrap_or_default();
    change(&mut mode);
    MODE.set(mode);
    IS_SET.store(true, Relaxed);
    work()
}

/// Runs one of the extension's SQL functions or background workers. Neither the statements that
/// it runs nor the statement that called it become samples of the workload.
pub fn in_own_function<T>(work: impl FnOnce() -> T) -> T {
    recording::invalidate_running();
    let reset =
        |mode: &mut HookMode| *mode = HookMode { unlimited: mode.unlimited, ..HookMode::default() };
    with_mode(reset, work)
}

/// Captures the statements that `work` starts, but not those that they start in turn.
pub(in crate::pg) fn capturing<T>(recipient: Recipient, work: impl FnOnce() -> T) -> T {
    with_mode(|mode| mode.capture_request = Some((NestingLevel::current(), recipient)), work)
}

/// Runs a probe. The statements that its functions run are nested, and neither captured nor limited.
pub(in crate::pg) fn probing<T>(work: impl FnOnce() -> T) -> T {
    let reset = |mode: &mut HookMode| *mode = HookMode { unlimited: true, ..HookMode::default() };
    with_mode(reset, || nesting::nested(work))
}

/// Runs `work` without admission limits, which must not refuse the extension's own SQL.
pub fn unlimited<T>(work: impl FnOnce() -> T) -> T {
    with_mode(|mode| mode.unlimited = true, work)
}
