//! The two timers of a watched process, whose signal handler is [`tick::on_tick`].
//!
//! The server's own timeouts would set the process's latch at every tick. That would repeat the log line
//! of each lock wait, and shorten the waits that count their wake-ups. A signal of our own interrupts
//! only a sleep that does not start again by itself. So a process that may be in one is ticked by its CPU
//! time, which stands still until it wakes.

use std::ptr::null_mut;

use super::cell::SignalCell;
use super::tick;

/// The server makes no use of this signal, and debuggers pass it on without stopping.
const SIGNAL: i32 = libc::SIGVTALRM;

static TIMERS: SignalCell<[libc::timer_t; 2]> = SignalCell::new([null_mut(); 2]);
/// The time that the timer on the clock was set to, until it has fired.
static PERIOD_MS: SignalCell<i32> = SignalCell::new(i32::MAX);
static IS_CPU_TIMER_SET: SignalCell<bool> = SignalCell::new(false);

/// When the next tick comes: after this much time on the clock or this much CPU time, whichever is first.
#[derive(Clone, Copy)]
pub struct Due {
    pub wall_ms: Option<i32>,
    pub cpu_ms: Option<i32>,
}

impl Due {
    pub fn after(ms: i32) -> Self {
        Self { wall_ms: Some(ms), cpu_ms: None }
    }
}

/// Installs the handler, and returns whether the system had the timers to give.
pub fn create() -> bool {
    extern "C" fn on_signal(_: i32) {
        // SAFETY: the location is this thread's own.
        let errno = unsafe { *libc::__errno_location() };
        PERIOD_MS.set(i32::MAX);
        if let Some(due) = tick::on_tick() {
            set(due);
        }
        // SAFETY: the location is this thread's own.
        unsafe { *libc::__errno_location() = errno };
    }
    let mut timers = [null_mut(); 2];
    // SAFETY: all zeros is a valid value of both structs. No other handler runs inside ours, and the
    // signal goes to this thread even if a library has started others.
    let is_created = unsafe {
        let (mut action, mut event): (libc::sigaction, libc::sigevent) = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) =
            (on_signal as *const () as usize, libc::SA_RESTART);
        libc::sigfillset(&raw mut action.sa_mask);
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, SIGNAL);
        event.sigev_notify_thread_id = libc::getpid();
        let mut clocks =
            [libc::CLOCK_MONOTONIC, libc::CLOCK_THREAD_CPUTIME_ID].into_iter().zip(&mut timers);
        clocks.all(|(clock, timer)| libc::timer_create(clock, &raw mut event, timer) == 0)
            && libc::sigaction(SIGNAL, &raw const action, null_mut()) == 0
    };
    TIMERS.set(timers);
    is_created
}

/// Returns whether a tick comes within this time on the clock. A statement leaves the timer running when
/// it ends, so that on a busy connection most find it set.
#[inline(always)]
pub fn ticks_within(ms: i32) -> bool {
    PERIOD_MS.get() <= ms
}

pub fn set(due: Due) {
    let start = |timer: libc::timer_t, ms: Option<i32>| {
        let ms = i64::from(ms.map_or(0, |ms| ms.max(1)));
        let it_value = libc::timespec { tv_sec: ms / 1000, tv_nsec: ms % 1000 * 1_000_000 };
        let once =
            libc::itimerspec { it_value, it_interval: libc::timespec { tv_sec: 0, tv_nsec: 0 } };
        // SAFETY: `create` made the timer. A time of zero stops it.
        unsafe { libc::timer_settime(timer, 0, &raw const once, null_mut()) };
    };
    let [wall, cpu] = TIMERS.get();
    if IS_CPU_TIMER_SET.replace(due.cpu_ms.is_some()) || due.cpu_ms.is_some() {
        start(cpu, due.cpu_ms);
    }
    PERIOD_MS.set(due.wall_ms.unwrap_or(i32::MAX));
    start(wall, due.wall_ms);
}
