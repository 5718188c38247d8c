//! Divides a process's time among accounts, one of which is current at any moment.
//!
//! The time between two switches is a *slice*. Reading the counter twice a row would double the
//! cost of a cheap scan, so an account whose slices prove short becomes *hot*: its slices are then
//! timed only in a recurring window. The time of the others is pooled, and shared out in the end
//! by their number and their account's mean. Buffer reads are always exact.

use std::ptr;

use pgrx::pg_sys;

use super::space::SpaceGauge;
use crate::pg::ffi::{clock, compat};

/// An account is judged after each run of this many slices.
const PROBATION: u64 = 128;
/// Of the slices of hot accounts, so many are timed and then so many skipped. Their sum is
/// prime, so that the window does not keep step with the rows of a page.
const WINDOW: i32 = 32;
const GAP: i32 = 1979;
const HOT_MICROSECONDS: u64 = 3;
/// A slice this long is checked against the CPU clock, in case the process slept in it.
const LONG_MICROSECONDS: u64 = 40;

#[derive(Default)]
pub struct Account {
    hot: bool,
    skipped_slices: u64,
    pub reads: i64,
    /// Slices that stand for themselves, and slices that stand for the skipped ones too.
    exact: Slices,
    sampled: Slices,
    ticks_at_probation: u64,
    waited_ticks: u64,
}

#[derive(Clone, Copy, Default)]
struct Slices {
    count: u64,
    ticks: u64,
}

impl Slices {
    /// Without the cost of timing them, which can account for most of a slice but not for all.
    fn net_ticks(self) -> f64 {
        (self.ticks as f64 - self.count as f64 * clock::ticks_per_reading())
            .max(0.2 * self.ticks as f64)
    }
}

impl Account {
    /// What the skipped slices took, going by the timed ones.
    fn skipped_ticks(&self) -> f64 {
        let model = if self.sampled.count >= 8 { self.sampled } else { self.exact };
        self.skipped_slices as f64 * model.net_ticks() / model.count.max(1) as f64
    }

    /// The share of the account's wall time that the process spent on the processor.
    pub fn busy_share(&self) -> f64 {
        let busy = (self.exact.ticks + self.sampled.ticks) as f64;
        busy / (busy + self.waited_ticks as f64).max(1.0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Timing {
    Exact,
    Sampled,
    Skipped,
}

/// The three clocks at one moment.
#[derive(Clone, Copy, Default)]
struct Moment {
    ticks: u64,
    wall_ns: u64,
    cpu_ns: u64,
}

impl Moment {
    fn now() -> Self {
        Self { cpu_ns: clock::cpu_ns(), wall_ns: clock::wall_ns(), ticks: clock::ticks() }
    }
}

pub struct Stopwatch {
    /// Null while stopped.
    current: *mut Account,
    timing: Timing,
    /// Slices left in the gap; from zero down, slices into the window.
    countdown: i32,
    /// The countdown while the current slice is skipped, and otherwise no more than zero.
    skips_left: i32,
    reads_seen: i64,
    slice_start: u64,
    ticks_per_microsecond: u64,
    checkpoint: Moment,
    started_cpu_ns: u64,
    cpu_ns: u64,
    pooled_ticks: u64,
    jit_ticks: u64,
    jit_ns_seen: f64,
    estate: *mut pg_sys::EState,
    /// Read between two slices, where the time is known anyway.
    pub space: SpaceGauge,
}

impl Stopwatch {
    /// # Safety
    /// The executor state is valid.
    pub unsafe fn new(estate: *mut pg_sys::EState) -> Self {
        Self {
            current: ptr::null_mut(),
            timing: Timing::Exact,
            countdown: 0,
            skips_left: 0,
            reads_seen: 0,
            slice_start: 0,
            ticks_per_microsecond: clock::ticks_per_microsecond(),
            checkpoint: Moment::default(),
            started_cpu_ns: 0,
            cpu_ns: 0,
            pooled_ticks: 0,
            jit_ticks: 0,
            jit_ns_seen: 0.0,
            estate,
            // SAFETY: the caller's promise.
            space: SpaceGauge::new(unsafe { (*estate).es_query_cxt }),
        }
    }

    pub fn current(&self) -> *mut Account {
        self.current
    }

    /// # Safety
    /// `account`, every account switched to and the executor state stay valid until `stop`.
    pub unsafe fn start(&mut self, account: *mut Account) {
        // SAFETY: the caller's promise.
        self.jit_ns_seen = unsafe {
            self.space.start();
            self.jit_ns()
        };
        self.reads_seen = clock::reads_so_far();
        self.checkpoint = Moment::now();
        (self.started_cpu_ns, self.slice_start) = (self.checkpoint.cpu_ns, self.checkpoint.ticks);
        (self.current, self.timing) = (account, Timing::Exact);
    }

    /// # Safety
    /// The stopwatch is running.
    pub unsafe fn stop(&mut self) {
        // SAFETY: the caller's promise.
        unsafe { self.switch(self.current, true) };
        self.cpu_ns += clock::cpu_ns().saturating_sub(self.started_cpu_ns);
        self.current = ptr::null_mut();
        // SAFETY: the caller's promise.
        unsafe { self.space.stop() };
    }

    /// Makes `to` current. `exact` has its next slice timed even if it is hot.
    ///
    /// # Safety
    /// The stopwatch is running, and `to` is valid.
    #[inline(always)]
    pub unsafe fn switch(&mut self, to: *mut Account, exact: bool) {
        // SAFETY: the caller's promise.
        unsafe {
            let reads = clock::reads_so_far();
            (*self.current).reads += reads - std::mem::replace(&mut self.reads_seen, reads);
            if exact || !self.skip_to(to) {
                self.timed_switch(to, exact);
                self.current = to;
            }
        }
    }

    /// Makes `to` current if that takes no more than counting its slice, and says whether it did.
    ///
    /// # Safety
    /// As for `switch`.
    #[inline(always)]
    pub unsafe fn skip_to(&mut self, to: *mut Account) -> bool {
        // SAFETY: the caller's promise.
        let account = unsafe { &mut *to };
        if !account.hot || clock::reads_so_far() != self.reads_seen {
            return false;
        }
        self.skips_left -= 1;
        if self.skips_left < 0 {
            return false;
        }
        account.skipped_slices += 1;
        self.current = to;
        true
    }

    /// # Safety
    /// As for `switch`.
    #[inline(never)]
    unsafe fn timed_switch(&mut self, to: *mut Account, exact: bool) {
        let now = clock::ticks();
        let mut ticks = now.saturating_sub(self.slice_start);
        self.slice_start = now;
        // SAFETY: the caller's promise. `from` and `to` may be one account, and are used in turn.
        unsafe {
            if ticks > LONG_MICROSECONDS * self.ticks_per_microsecond {
                ticks = self.own_part(ticks);
            }
            if now > self.space.due_at_ticks {
                self.slice_start = self.space.probe();
            }
            if self.timing == Timing::Skipped {
                self.countdown = self.skips_left.max(0);
            }
            let from = self.current;
            self.charge(&mut *from, ticks);
            self.timing = if exact || !(*to).hot {
                Timing::Exact
            } else {
                self.countdown =
                    if self.countdown <= 1 - WINDOW { GAP } else { self.countdown - 1 };
                if self.countdown > 0 { Timing::Skipped } else { Timing::Sampled }
            };
            let is_skipped = self.timing == Timing::Skipped;
            self.skips_left = if is_skipped { self.countdown } else { 0 };
            (*to).skipped_slices += u64::from(is_skipped);
        }
    }

    fn charge(&mut self, account: &mut Account, ticks: u64) {
        let short = HOT_MICROSECONDS * self.ticks_per_microsecond;
        match self.timing {
            Timing::Skipped => self.pooled_ticks += ticks,
            // One long slice must not stand for sixty others, and suggests that more will come.
            Timing::Sampled if ticks <= LONG_MICROSECONDS * self.ticks_per_microsecond => {
                account.sampled.count += 1;
                account.sampled.ticks += ticks;
            }
            timing => {
                account.hot &= timing == Timing::Exact;
                account.exact.count += 1;
                account.exact.ticks += ticks;
                if account.exact.count.is_multiple_of(PROBATION) {
                    account.hot |=
                        account.exact.ticks - account.ticks_at_probation < PROBATION * short;
                    account.ticks_at_probation = account.exact.ticks;
                }
            }
        }
    }

    /// Takes waiting and compiling out of a long slice. What the process did not spend on the
    /// processor since the last checkpoint it waited, and it did so here: no slice since was long.
    ///
    /// # Safety
    /// The stopwatch is running.
    #[cold]
    unsafe fn own_part(&mut self, ticks: u64) -> u64 {
        let (before, now) = (self.checkpoint, Moment::now());
        (self.checkpoint, self.slice_start) = (now, now.ticks);
        let wall_ns = now.wall_ns.saturating_sub(before.wall_ns).max(1) as f64;
        let ticks_per_ns = now.ticks.saturating_sub(before.ticks) as f64 / wall_ns;
        let waited_ns = (wall_ns - now.cpu_ns.saturating_sub(before.cpu_ns) as f64).max(0.0);
        let busy = ticks.saturating_sub((waited_ns * ticks_per_ns) as u64);

        // SAFETY: the caller's promise.
        let jit_ns = unsafe {
            (*self.current).waited_ticks += ticks - busy;
            self.jit_ns()
        };
        // The compiler's timers are wall clocks, so they have their part of any wait.
        let jit_share = ((jit_ns - self.jit_ns_seen) * ticks_per_ns / ticks as f64).clamp(0.0, 1.0);
        let compiling = ((busy as f64 * jit_share) as u64).min(busy);
        self.jit_ns_seen = jit_ns;
        self.jit_ticks += compiling;
        busy - compiling
    }

    /// # Safety
    /// The executor state is valid.
    unsafe fn jit_ns(&self) -> f64 {
        // SAFETY: the caller's promise; `es_jit` is null until something is compiled.
        unsafe { (*self.estate).es_jit.as_ref() }.map_or(0.0, |jit| {
            let timers = &jit.instr;
            [
                timers.generation_counter,
                timers.inlining_counter,
                timers.optimization_counter,
                timers.emission_counter,
            ]
            .map(compat::nanoseconds)
            .iter()
            .sum()
        })
    }

    /// Shares out the CPU time of all runs: nanoseconds for each account, and for compiling.
    pub fn apportion<'a>(
        &self,
        accounts: impl Iterator<Item = &'a Account> + Clone,
    ) -> (Vec<f64>, f64) {
        let pool_rate = self.pooled_ticks as f64
            / accounts.clone().map(Account::skipped_ticks).sum::<f64>().max(1.0);
        let ticks: Vec<f64> = accounts
            .map(|account| {
                account.exact.net_ticks()
                    + account.sampled.net_ticks()
                    + account.skipped_ticks() * pool_rate
            })
            .collect();
        let ns_per_tick =
            self.cpu_ns as f64 / (ticks.iter().sum::<f64>() + self.jit_ticks as f64).max(1.0);
        (
            ticks.iter().map(|ticks| ticks * ns_per_tick).collect(),
            self.jit_ticks as f64 * ns_per_tick,
        )
    }
}
