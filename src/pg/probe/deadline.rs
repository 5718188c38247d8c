//! Interrupts a probe whose time is up, wherever the server checks for interrupts.
//!
//! A timeout requests a cancel, and the probe catches the error. A real cancel raises the same error.
//! It always comes as SIGINT, from statement_timeout and lock_timeout too, so that signal is watched
//! meanwhile.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use pgrx::pg_sys;

use crate::pg::ffi::server;
use crate::pg::ffi::timeout::{
    ANY_USER_TIMEOUT, RegisterTimeout, disable_timeout, enable_timeout_every,
    get_timeout_indicator, request_cancel, withdraw_cancel,
};

/// The first values of `TimeoutId` are the same in all versions.
const LOCK_TIMEOUT: i32 = 2;
const STATEMENT_TIMEOUT: i32 = 3;
/// A function may catch the cancel, so it is repeated at this interval.
const REPEAT_MS: i32 = 1;

static HAS_FIRED: AtomicBool = AtomicBool::new(false);
static SAW_SIGINT: AtomicBool = AtomicBool::new(false);
/// The address of the server's handler of SIGINT.
static SERVER_HANDLER: AtomicUsize = AtomicUsize::new(libc::SIG_IGN);

// SAFETY: a process that runs statements has initialised its timeouts.
static TIMEOUT: LazyLock<i32> =
    LazyLock::new(|| unsafe { RegisterTimeout(ANY_USER_TIMEOUT, on_timeout) });

/// A deadline, which holds until this is dropped.
pub struct Deadline {
    server_action: libc::sigaction,
}

impl Deadline {
    pub fn set(after_ms: f64) -> Self {
        HAS_FIRED.store(false, SeqCst);
        SAW_SIGINT.store(false, SeqCst);
        // SAFETY: all zeros is a valid `sigaction`, and `on_sigint` is safe to run at any moment.
        unsafe {
            let mut server_action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(libc::SIGINT, std::ptr::null(), &raw mut server_action);
            SERVER_HANDLER.store(server_action.sa_sigaction, SeqCst);
            let ours =
                libc::sigaction { sa_sigaction: on_sigint as *const () as usize, ..server_action };
            libc::sigaction(libc::SIGINT, &raw const ours, std::ptr::null_mut());
            // A cancel may have come just before.
            if (&raw const pg_sys::QueryCancelPending).read_volatile() != 0 {
                SAW_SIGINT.store(true, SeqCst);
            }
            enable_timeout_every(*TIMEOUT, server::now() + (after_ms * 1e3) as i64, REPEAT_MS);
            Self { server_action }
        }
    }

    pub fn saw_cancel(&self) -> bool {
        SAW_SIGINT.load(SeqCst)
    }

    /// Returns whether a cancel that was raised is the deadline's. A timeout that fired while that
    /// error was on its way has not been reported yet. It stays pending, and gets its own message.
    pub fn has_raised_cancel(&self) -> bool {
        let is_unreported = |timeout| get_timeout_indicator(timeout, false);
        HAS_FIRED.load(SeqCst)
            && (!self.saw_cancel()
                || is_unreported(LOCK_TIMEOUT)
                || is_unreported(STATEMENT_TIMEOUT))
    }
}

impl Drop for Deadline {
    fn drop(&mut self) {
        // SAFETY: the timeout is ours, and the action is the one that `set` replaced.
        unsafe {
            disable_timeout(*TIMEOUT, false);
            if HAS_FIRED.load(SeqCst) {
                // In this order, a real cancel that comes at any moment stays pending.
                withdraw_cancel();
                if self.saw_cancel() {
                    request_cancel();
                }
            }
            libc::sigaction(libc::SIGINT, &raw const self.server_action, std::ptr::null_mut());
        }
    }
}

extern "C" fn on_timeout() {
    HAS_FIRED.store(true, SeqCst);
    request_cancel();
}

extern "C" fn on_sigint(signal: i32) {
    SAW_SIGINT.store(true, SeqCst);
    let handler = SERVER_HANDLER.load(SeqCst);
    if handler != libc::SIG_IGN && handler != libc::SIG_DFL {
        // SAFETY: the server installs its handlers without `SA_SIGINFO`, so they take one argument.
        unsafe { std::mem::transmute::<usize, extern "C" fn(i32)>(handler)(signal) };
    }
}
