//! The counters that the meter reads: the processor's ticks, the CPU and wall clocks, and the
//! backend's buffer reads.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use pgrx::pg_sys;

/// The rate of the time-stamp counter, which x86-64 offers no simple way to read. Guessed.
#[cfg(target_arch = "x86_64")]
const X86_TICKS_PER_MICROSECOND: u64 = 2500;

/// The cost of reading the tick counter is taken from bursts of this many readings. Guessed.
const READINGS_PER_BURST: u64 = 16;
/// The fastest of this many bursts counts, because any one may be interrupted. Guessed.
const BURSTS: usize = 8;

/// Returns a count that rises steadily with wall time, and is cheap to read. Its unit does not
/// matter, because ticks are scaled to CPU time in the end.
#[inline(always)]
pub fn ticks() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction.
    return unsafe { std::arch::x86_64::_rdtsc() };

    #[cfg(target_arch = "aarch64")]
    {
        let count: u64;
        // SAFETY: the kernel lets every process read the counter register.
        unsafe { std::arch::asm!("mrs {}, cntvct_el0", out(reg) count, options(nomem, nostack)) };
        return count;
    }

    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    return wall_ns();
}

/// Returns the rough rate of [`ticks`], which is used only for thresholds.
pub fn ticks_per_microsecond() -> u64 {
    #[cfg(target_arch = "x86_64")]
    return X86_TICKS_PER_MICROSECOND;

    #[cfg(target_arch = "aarch64")]
    {
        let hertz: u64;
        // SAFETY: the kernel lets every process read the counter's frequency register.
        unsafe { std::arch::asm!("mrs {}, cntfrq_el0", out(reg) hertz, options(nomem, nostack)) };
        return (hertz / 1_000_000).max(1);
    }

    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    return 1000;
}

/// Returns what one call of [`ticks`] adds to the time that it measures. It is measured once in
/// each process.
pub fn ticks_per_reading() -> f64 {
    static COST: std::sync::LazyLock<f64> = std::sync::LazyLock::new(|| {
        let burst = |_| {
            let start = ticks();
            (0..READINGS_PER_BURST)
                .fold(start, |_, _| std::hint::black_box(ticks()))
                .saturating_sub(start)
        };
        (0..BURSTS).map(burst).min().unwrap_or(0) as f64 / READINGS_PER_BURST as f64
    });
    *COST
}

/// Returns the backend's user plus system time. This takes a system call, which costs some twenty
/// times as much as [`ticks`].
pub fn cpu_ns() -> u64 {
    read(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// Returns the monotonic wall clock.
pub fn wall_ns() -> u64 {
    read(libc::CLOCK_MONOTONIC)
}

fn read(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable. Both clocks exist on every platform that the server runs on.
    unsafe { libc::clock_gettime(clock, &raw mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// Returns the accesses to shared and local buffers, whether they were hits or reads.
#[inline(always)]
pub fn logical_reads(usage: &pg_sys::BufferUsage) -> i64 {
    usage.shared_blks_hit + usage.shared_blks_read + usage.local_blks_hit + usage.local_blks_read
}

/// Returns the logical reads of this process so far.
#[inline(always)]
pub fn reads_so_far() -> i64 {
    let usage = &raw const pg_sys::pgBufferUsage;
    // This runs twice a row. The reads are volatile to keep the compiler from vectorising them,
    // which is slower.
    // SAFETY: only the backend's one thread uses the counters.
    unsafe {
        (&raw const (*usage).shared_blks_hit).read_volatile()
            + (&raw const (*usage).shared_blks_read).read_volatile()
            + (&raw const (*usage).local_blks_hit).read_volatile()
            + (&raw const (*usage).local_blks_read).read_volatile()
    }
}

/// Returns how many of this process's logical reads so far did not find their page in a buffer.
#[inline(always)]
pub fn misses_so_far() -> i64 {
    // SAFETY: only the backend's one thread uses the counters.
    unsafe { pg_sys::pgBufferUsage.shared_blks_read + pg_sys::pgBufferUsage.local_blks_read }
}

/// The logical reads when the outermost [`uncounted`] in progress began, or else -1.
static READS_BEFORE_UNCOUNTED: AtomicI64 = AtomicI64::new(-1);

/// Returns [`reads_so_far`] without those that [`uncounted`] is about to take back. A signal handler has
/// to use this.
pub fn counted_reads() -> i64 {
    let before = READS_BEFORE_UNCOUNTED.load(SeqCst);
    if before < 0 { reads_so_far() } else { before }
}

/// Runs `work` without its buffer reads showing in the figures of EXPLAIN or of other extensions.
pub fn uncounted<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(pg_sys::BufferUsage, i64);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: only the backend's one thread uses the counters, and any value is valid.
            unsafe { pg_sys::pgBufferUsage = self.0 };
            READS_BEFORE_UNCOUNTED.store(self.1, SeqCst);
        }
    }
    // SAFETY: only the backend's one thread uses the counters.
    let _restore = Restore(
        unsafe { pg_sys::pgBufferUsage },
        READS_BEFORE_UNCOUNTED.swap(counted_reads(), SeqCst),
    );
    work()
}
