//! Divides a process's CPU time and buffer reads among the nodes of a plan.
//!
//! One node is current at any moment, and the time between two switches is a *slice*. Slices are
//! timed in the ticks of [`clock::ticks`], which are scaled to the process's CPU time in the end.
//!
//! Reading the tick counter twice a row would double the cost of a cheap scan. So a node whose
//! slices prove short is marked *fast*, and the slices of fast nodes are timed only in a recurring
//! window. The time between windows is pooled, and is divided among the nodes in the end, by their
//! number of untimed slices and their mean timed slice. Buffer reads are always exact.

use std::ptr;

use pgrx::pg_sys;

use super::memory::MemoryTracker;
use crate::pg::ffi::{clock, compat};
use crate::pg::watch;

/// A node is tested for being fast after each run of this many exactly timed slices. Guessed.
const FAST_TEST_SLICES: u64 = 128;
/// A node is fast if the slices of such a run average under this. Guessed.
const FAST_SLICE_MICROSECONDS: u64 = 3;
/// A slice longer than this is checked against the CPU clock, in case the process slept in it.
/// Guessed.
const LONG_SLICE_MICROSECONDS: u64 = 40;

/// A slice with this many buffer reads is long, even if its node is fast. That happens when a scan
/// has passed the rows that match. Guessed.
const LONG_SLICE_READS: i64 = 8;

/// How many consecutive slices of fast nodes are timed. Guessed.
const WINDOW_SLICES: i32 = 32;
/// How many slices of fast nodes go untimed between two windows. The sum of the two numbers is
/// prime, so that the window does not keep step with the rows of a page. Guessed.
const GAP_SLICES: i32 = 1979;
/// The rate of untimed slices until a stretch of them has been timed. Guessed.
const UNMEASURED_SLICES_PER_MICROSECOND: u64 = 16;
/// A node's sampled slices stand for its untimed ones once there are this many. Until then its
/// exactly timed slices do. Guessed.
const MIN_SAMPLED_SLICES: u64 = 8;
/// The share of a slice's ticks that is kept, at the least, when the cost of timing it is
/// subtracted. Guessed.
const MIN_NET_TICKS_SHARE: f64 = 0.2;

/// The time and reads that have been charged to one node.
#[derive(Default)]
pub struct NodeCounters {
    /// Whether the node's slices are so short that only a sample of them is timed.
    is_fast: bool,
    untimed_slices: u64,
    pub reads: i64,
    pub misses: i64,
    /// The slices that stand only for themselves.
    exact: Slices,
    /// The slices that were timed in a window, and stand for the untimed ones too.
    sampled: Slices,
    /// The time of the slices that were long although the node was fast.
    long_ticks: u64,
    /// The value of `exact.ticks` when the node was last tested for being fast.
    ticks_at_last_test: u64,
    /// The time that the process spent off the CPU while the node was current.
    waited_ticks: u64,
    pub waited_ns: f64,
}

#[derive(Clone, Copy, Default)]
struct Slices {
    count: u64,
    ticks: u64,
}

impl Slices {
    /// Returns the ticks less the cost of timing, which can be most of a slice but never all.
    fn net_ticks(self) -> f64 {
        (self.ticks as f64 - self.count as f64 * clock::ticks_per_reading())
            .max(MIN_NET_TICKS_SHARE * self.ticks as f64)
    }
}

impl NodeCounters {
    /// Estimates the ticks of the untimed slices from the mean of the timed ones.
    fn untimed_ticks(&self) -> f64 {
        let timed =
            if self.sampled.count >= MIN_SAMPLED_SLICES { self.sampled } else { self.exact };
        self.untimed_slices as f64 * timed.net_ticks() / timed.count.max(1) as f64
    }

    /// Returns the share of the node's wall time that the process spent on the CPU.
    pub fn busy_share(&self) -> f64 {
        let busy = (self.exact.ticks + self.sampled.ticks + self.long_ticks) as f64;
        busy / (busy + self.waited_ticks as f64).max(1.0)
    }
}

/// How a slice is timed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Timing {
    Exact,
    /// It is a fast node's slice inside a window.
    Sampled,
    /// It is a fast node's slice between two windows.
    Untimed,
}

/// The three clocks, read at one moment.
#[derive(Clone, Copy, Default)]
struct ClockReading {
    ticks: u64,
    wall_ns: u64,
    cpu_ns: u64,
}

impl ClockReading {
    fn now() -> Self {
        Self { cpu_ns: clock::cpu_ns(), wall_ns: clock::wall_ns(), ticks: clock::ticks() }
    }
}

/// The timer of one plan. It is *running* between [`Timer::start`] and [`Timer::stop`].
pub struct Timer {
    /// The counters of the current node. It is valid while the timer runs, and otherwise null.
    current: *mut NodeCounters,
    /// How the current slice is timed.
    timing: Timing,
    /// The position in the sampling cycle. A positive value is the number of slices left in the
    /// gap, and from zero down it counts the slices of the window.
    countdown: i32,
    /// The copy of `countdown` that untimed switches decrement. It is at most zero while the
    /// current slice is timed, so that one test tells whether the next switch must read the clock.
    untimed_left: i32,
    /// Whether the slice that is ending has made [`LONG_SLICE_READS`].
    is_long: bool,
    /// The process's logical reads at the last switch, and the buffer misses among them.
    reads_seen: i64,
    misses_seen: i64,
    /// The ticks at the last timed switch.
    slice_start: u64,
    ticks_per_microsecond: u64,
    /// The clocks at the end of the last long slice, or else at the start.
    last_reading: ClockReading,
    started_cpu_ns: u64,
    /// The time on the clock between every start and its stop, and the part of it in which the ticks of
    /// `pg::watch` found the process waiting. While the timer runs, the readings at its start are
    /// subtracted.
    wall_ns: i64,
    sampled_wait_ns: i64,
    /// The CPU time between every start and its stop.
    cpu_ns: u64,
    /// The total of all nodes' untimed slices.
    pooled_ticks: u64,
    /// The stretches of untimed slices that did not end in a long one.
    usual: Slices,
    /// The time that JIT compilation took, which is charged to no node.
    jit_ticks: u64,
    /// The total of the JIT's own timers when `last_reading` was taken.
    jit_ns_seen: f64,
    estate: *mut pg_sys::EState,
    /// The timer polls this between two slices, where it has read the clock anyway.
    pub memory: MemoryTracker,
}

impl Timer {
    /// # Safety
    /// `estate` is valid, and the timer is not used after it has been freed.
    pub unsafe fn new(estate: *mut pg_sys::EState) -> Self {
        Self {
            current: ptr::null_mut(),
            timing: Timing::Exact,
            countdown: 0,
            untimed_left: 0,
            is_long: false,
            reads_seen: 0,
            misses_seen: 0,
            slice_start: 0,
            ticks_per_microsecond: clock::ticks_per_microsecond(),
            last_reading: ClockReading::default(),
            started_cpu_ns: 0,
            wall_ns: 0,
            sampled_wait_ns: 0,
            cpu_ns: 0,
            pooled_ticks: 0,
            usual: Slices::default(),
            jit_ticks: 0,
            jit_ns_seen: 0.0,
            estate,
            // SAFETY: an executor state is allocated in its own context, so both are freed at once.
            memory: unsafe { MemoryTracker::new((*estate).es_query_cxt) },
        }
    }

    /// Returns the counters of the current node, or null if the timer is not running.
    pub fn current(&self) -> *mut NodeCounters {
        self.current
    }

    /// Starts the timer, with `first` as the current node.
    ///
    /// # Safety
    /// `first` stays valid until the timer is stopped.
    pub unsafe fn start(&mut self, first: *mut NodeCounters, may_poll: bool) {
        self.memory.start(may_poll);
        self.jit_ns_seen = self.jit_ns();
        (self.reads_seen, self.misses_seen) = (clock::reads_so_far(), clock::misses_so_far());
        self.last_reading = ClockReading::now();
        self.started_cpu_ns = self.last_reading.cpu_ns;
        self.slice_start = self.last_reading.ticks;
        self.wall_ns -= self.last_reading.wall_ns as i64;
        self.sampled_wait_ns -= watch::waited_ns() as i64;
        (self.current, self.timing) = (first, Timing::Exact);
    }

    /// Charges the last slice, and stops the timer.
    ///
    /// # Safety
    /// The timer is running.
    pub unsafe fn stop(&mut self) {
        // SAFETY: `current` is valid while the timer runs.
        unsafe { self.switch(self.current, true) };
        self.cpu_ns += clock::cpu_ns().saturating_sub(self.started_cpu_ns);
        self.wall_ns += clock::wall_ns() as i64;
        self.sampled_wait_ns += watch::waited_ns() as i64;
        self.current = ptr::null_mut();
        self.memory.stop();
    }

    /// Ends the current slice, and makes `to` current. With `exact`, the new slice is timed even if
    /// the node is fast.
    ///
    /// # Safety
    /// The timer is running, and `to` stays valid until it is stopped.
    #[inline(always)]
    pub unsafe fn switch(&mut self, to: *mut NodeCounters, exact: bool) {
        // SAFETY: `current` is valid while the timer runs, and `to` stays valid for as long.
        unsafe {
            let (reads, misses) = (clock::reads_so_far(), clock::misses_so_far());
            let own_reads = reads - std::mem::replace(&mut self.reads_seen, reads);
            (*self.current).reads += own_reads;
            (*self.current).misses += misses - std::mem::replace(&mut self.misses_seen, misses);
            self.is_long = own_reads >= LONG_SLICE_READS;
            if exact || self.is_long || !self.try_switch_untimed(to) {
                self.switch_timed(to, exact);
                self.current = to;
            }
        }
    }

    /// Makes `to` current if there is no clock to read and no buffer read to charge. Returns
    /// whether it did.
    ///
    /// # Safety
    /// The timer is running, and `to` stays valid until it is stopped.
    #[inline(always)]
    pub unsafe fn try_switch_untimed(&mut self, to: *mut NodeCounters) -> bool {
        // SAFETY: `to` is valid, and no reference to a node's counters outlasts a call of the
        // timer.
        let counters = unsafe { &mut *to };
        if !counters.is_fast || clock::reads_so_far() != self.reads_seen {
            return false;
        }
        self.untimed_left -= 1;
        if self.untimed_left < 0 {
            return false;
        }
        counters.untimed_slices += 1;
        self.current = to;
        true
    }

    /// Reads the clock, charges the slice that ends, and decides how the slice of `to` is timed.
    ///
    /// # Safety
    /// The timer is running, and `to` is valid.
    #[inline(never)]
    unsafe fn switch_timed(&mut self, to: *mut NodeCounters, exact: bool) {
        let now = clock::ticks();
        let mut ticks = now.saturating_sub(self.slice_start);
        self.slice_start = now;
        // SAFETY: `current` is valid while the timer runs. It may equal `to`, but the reference to
        // it ends before `to` is used.
        unsafe {
            if ticks > LONG_SLICE_MICROSECONDS * self.ticks_per_microsecond {
                ticks = self.subtract_waits_and_jit(ticks);
            }
            if now > self.memory.due_at_ticks {
                self.slice_start = self.memory.poll();
            }
            let from = self.current;
            if self.timing == Timing::Untimed {
                let left = self.untimed_left.max(0);
                let slices = 1 + (std::mem::replace(&mut self.countdown, left) - left) as u64;
                self.pool(&mut *from, ticks, slices);
            } else {
                self.charge(&mut *from, ticks);
            }
            self.timing = if exact || !(*to).is_fast {
                Timing::Exact
            } else {
                self.countdown = if self.countdown <= 1 - WINDOW_SLICES {
                    GAP_SLICES
                } else {
                    self.countdown - 1
                };
                if self.countdown > 0 { Timing::Untimed } else { Timing::Sampled }
            };
            let is_untimed = self.timing == Timing::Untimed;
            self.untimed_left = if is_untimed { self.countdown } else { 0 };
            (*to).untimed_slices += u64::from(is_untimed);
        }
    }

    /// Pools the ticks of a stretch of untimed slices, of which `node` had the last. If that was
    /// long, the node gets what the stretch took beyond the usual.
    fn pool(&mut self, node: &mut NodeCounters, ticks: u64, slices: u64) {
        if self.is_long {
            let mean = match self.usual.count {
                0 => self.ticks_per_microsecond / UNMEASURED_SLICES_PER_MICROSECOND,
                count => self.usual.ticks / count,
            };
            let pooled = ticks.min(slices * mean);
            node.long_ticks += ticks - pooled;
            self.pooled_ticks += pooled;
        } else {
            self.usual =
                Slices { count: self.usual.count + slices, ticks: self.usual.ticks + ticks };
            self.pooled_ticks += ticks;
        }
    }

    /// Charges a timed slice, and updates whether the node is fast.
    fn charge(&mut self, node: &mut NodeCounters, ticks: u64) {
        let fast_ticks = FAST_SLICE_MICROSECONDS * self.ticks_per_microsecond;
        match self.timing {
            // One long slice among short ones must not stand for the untimed slices.
            _ if self.is_long && node.is_fast => node.long_ticks += ticks,
            Timing::Sampled if ticks <= LONG_SLICE_MICROSECONDS * self.ticks_per_microsecond => {
                node.sampled.count += 1;
                node.sampled.ticks += ticks;
            }
            timing => {
                // A long slice in a window must not stand for the untimed ones, so it counts as
                // exact. More are likely to follow, so the node stops being fast.
                node.is_fast &= timing == Timing::Exact;
                node.exact.count += 1;
                node.exact.ticks += ticks;
                if node.exact.count.is_multiple_of(FAST_TEST_SLICES) {
                    node.is_fast |=
                        node.exact.ticks - node.ticks_at_last_test < FAST_TEST_SLICES * fast_ticks;
                    node.ticks_at_last_test = node.exact.ticks;
                }
            }
        }
    }

    /// Returns the ticks of a long slice without its waiting and its JIT compilation.
    ///
    /// The wall time since the last long slice that was not CPU time was spent waiting. The wait
    /// must have been in this slice, because no other since then was long.
    ///
    /// # Safety
    /// The timer is running.
    #[cold]
    unsafe fn subtract_waits_and_jit(&mut self, ticks: u64) -> u64 {
        let (before, now) = (self.last_reading, ClockReading::now());
        (self.last_reading, self.slice_start) = (now, now.ticks);
        let wall_ns = now.wall_ns.saturating_sub(before.wall_ns).max(1) as f64;
        let ticks_per_ns = now.ticks.saturating_sub(before.ticks) as f64 / wall_ns;
        let waited_ns = (wall_ns - now.cpu_ns.saturating_sub(before.cpu_ns) as f64).max(0.0);
        let busy = ticks.saturating_sub((waited_ns * ticks_per_ns) as u64);
        // SAFETY: `current` is valid while the timer runs.
        unsafe {
            (*self.current).waited_ticks += ticks - busy;
            (*self.current).waited_ns += waited_ns;
        }

        // The JIT's timers measure wall time, so they include their share of any wait.
        let jit_ns = self.jit_ns();
        let jit_share = ((jit_ns - self.jit_ns_seen) * ticks_per_ns / ticks as f64).clamp(0.0, 1.0);
        let compiling = ((busy as f64 * jit_share) as u64).min(busy);
        self.jit_ns_seen = jit_ns;
        self.jit_ticks += compiling;
        busy - compiling
    }

    /// Returns the total of the JIT's own timers for this plan.
    fn jit_ns(&self) -> f64 {
        // SAFETY: `new` requires `estate` to be valid whenever the timer is used. `es_jit` is null
        // until something is compiled, and then lasts as long as `estate`.
        unsafe { (*self.estate).es_jit.as_ref() }.map_or(0.0, |jit| compat::jit_ns(&jit.instr))
    }

    /// Returns the time on the clock of all runs, without waits for locks and the client. `waited_ns` is
    /// the time off the CPU in the nodes that lock rows or send them. A wait elsewhere counts as one
    /// for a lock only if a tick has found it so.
    pub fn elapsed_ns(&self, waited_ns: f64) -> f64 {
        (self.wall_ns as f64 - waited_ns.max(self.sampled_wait_ns as f64)).max(self.cpu_ns as f64)
    }

    /// Divides the CPU time of all runs in proportion to ticks. Returns the nanoseconds of each
    /// node, and those of JIT compilation.
    pub fn divide_cpu_ns<'a>(
        &self,
        nodes: impl Iterator<Item = &'a NodeCounters> + Clone,
    ) -> (Vec<f64>, f64) {
        let pool_factor = self.pooled_ticks as f64
            / nodes.clone().map(NodeCounters::untimed_ticks).sum::<f64>().max(1.0);
        let ticks: Vec<f64> = nodes
            .map(|node| {
                node.long_ticks as f64
                    + node.exact.net_ticks()
                    + node.sampled.net_ticks()
                    + node.untimed_ticks() * pool_factor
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
