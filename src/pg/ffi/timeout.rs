//! The server's timeouts, whose handlers run inside its handler of SIGALRM, and the cancel that a
//! signal handler may request.

use pgrx::pg_sys::{self, TimestampTz};

/// `RegisterTimeout` picks a free identifier for any value from `USER_TIMEOUT` on.
pub const ANY_USER_TIMEOUT: i32 = 1000;

// None of these raises an error, short of running out of timeouts or of the timer failing.
unsafe extern "C" {
    fn SetLatch(latch: *mut pg_sys::Latch);
    pub fn RegisterTimeout(id: i32, handler: extern "C" fn()) -> i32;
    pub fn enable_timeout_every(id: i32, first: TimestampTz, delay_ms: i32);
    pub fn disable_timeout(id: i32, keep_indicator: bool);
    pub safe fn get_timeout_indicator(id: i32, reset: bool) -> bool;
}

/// Makes the next check for interrupts raise the error of a cancel.
pub fn request_cancel() {
    // SAFETY: the server's own signal handlers set these flags and the latch in the same way.
    unsafe {
        (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
        (&raw mut pg_sys::InterruptPending).write_volatile(1);
        SetLatch(pg_sys::MyLatch);
    }
}

/// Takes back a cancel that has not been raised yet.
pub fn withdraw_cancel() {
    // SAFETY: the server clears the flag in the same way.
    unsafe { (&raw mut pg_sys::QueryCancelPending).write_volatile(0) };
}
