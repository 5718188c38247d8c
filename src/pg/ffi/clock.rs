//! The cycle counter, the process's CPU clock and its count of buffer reads.

use pgrx::pg_sys;

/// A count that rises steadily with wall time, in a unit that is never needed.
#[inline(always)]
pub fn ticks() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction.
    return unsafe { std::arch::x86_64::_rdtsc() };

    #[cfg(target_arch = "aarch64")]
    {
        let count: u64;
        // SAFETY: reads a register that the kernel makes readable to every process.
        unsafe { std::arch::asm!("mrs {}, cntvct_el0", out(reg) count, options(nomem, nostack)) };
        return count;
    }

    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    return wall_ns();
}

/// Roughly; it only sets thresholds.
pub fn ticks_per_microsecond() -> u64 {
    #[cfg(target_arch = "x86_64")]
    return 2500;

    #[cfg(target_arch = "aarch64")]
    {
        let hertz: u64;
        // SAFETY: as in `ticks`.
        unsafe { std::arch::asm!("mrs {}, cntfrq_el0", out(reg) hertz, options(nomem, nostack)) };
        return (hertz / 1_000_000).max(1);
    }

    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    return 1000;
}

/// What one reading of the counter adds to the time that it measures.
pub fn ticks_per_reading() -> f64 {
    const READINGS: u64 = 16;
    static COST: std::sync::LazyLock<f64> = std::sync::LazyLock::new(|| {
        let burst = |_| {
            let start = ticks();
            (0..READINGS).fold(start, |_, _| std::hint::black_box(ticks())).saturating_sub(start)
        };
        (0..8).map(burst).min().unwrap_or(0) as f64 / READINGS as f64
    });
    *COST
}

/// User plus system time. This is a system call, some twenty times dearer than `ticks`.
pub fn cpu_ns() -> u64 {
    read(libc::CLOCK_THREAD_CPUTIME_ID)
}

pub fn wall_ns() -> u64 {
    read(libc::CLOCK_MONOTONIC)
}

fn read(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable. Both clocks exist on every platform that the server runs on.
    unsafe { libc::clock_gettime(clock, &raw mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

#[inline(always)]
pub fn logical_reads(usage: &pg_sys::BufferUsage) -> i64 {
    usage.shared_blks_hit + usage.shared_blks_read + usage.local_blks_hit + usage.local_blks_read
}

/// The logical reads of this process so far.
#[inline(always)]
pub fn reads_so_far() -> i64 {
    let usage = &raw const pg_sys::pgBufferUsage;
    // SAFETY: counters that only this thread writes. Volatile, as the vector code that the compiler
    // would make of this is slower, and it runs twice a row.
    unsafe {
        (&raw const (*usage).shared_blks_hit).read_volatile()
            + (&raw const (*usage).shared_blks_read).read_volatile()
            + (&raw const (*usage).local_blks_hit).read_volatile()
            + (&raw const (*usage).local_blks_read).read_volatile()
    }
}

/// Runs `work` without its buffer reads showing in the figures of EXPLAIN or of other extensions.
pub fn uncounted<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: a plain copy of a counter that only this thread uses.
    let before = unsafe { pg_sys::pgBufferUsage };
    let result = work();
    // SAFETY: as above.
    unsafe { pg_sys::pgBufferUsage = before };
    result
}
