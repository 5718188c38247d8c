//! This process's part in watching: its entry in shared memory, its usage, and its timer.

use pgrx::pg_sys::{self, BackendType};
use resource_model::Usage;

use super::cell::SignalCell;
use super::tick;
use crate::pg::ffi::compat::unguarded;
use crate::pg::ffi::{clock, timeout};
use crate::pg::ipc::activity::{Backend, Field};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Undecided,
    /// It serves a client.
    Leader,
    /// It is a parallel worker, and adds to its leader's figures.
    Worker,
    /// It is any other process, such as autovacuum or a replication worker, and is never watched.
    Exempt,
}

/// CPU time and logical reads, in the units of the counters.
#[derive(Clone, Copy, Default)]
pub struct Used {
    pub cpu_ns: u64,
    pub reads: u64,
}

impl Used {
    pub const NONE: Self = Self { cpu_ns: 0, reads: 0 };

    /// Returns what this process has used since it began.
    pub fn own() -> Self {
        Self { cpu_ns: clock::cpu_ns(), reads: clock::reads_so_far() as u64 }
    }

    /// Adds what this backend's workers have used.
    #[inline(always)]
    pub fn with_workers(self) -> Self {
        self.plus(Self {
            cpu_ns: entry().get(Field::WorkersCpu),
            reads: entry().get(Field::WorkersReads),
        })
    }

    #[inline(always)]
    pub fn plus(self, other: Self) -> Self {
        Self {
            cpu_ns: self.cpu_ns.wrapping_add(other.cpu_ns),
            reads: self.reads.wrapping_add(other.reads),
        }
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            cpu_ns: self.cpu_ns.saturating_sub(earlier.cpu_ns),
            reads: self.reads.saturating_sub(earlier.reads),
        }
    }

    pub fn max(self, other: Self) -> Self {
        Self { cpu_ns: self.cpu_ns.max(other.cpu_ns), reads: self.reads.max(other.reads) }
    }

    pub fn to_usage(self) -> Usage {
        Usage { cpu_ms: self.cpu_ns as f64 / 1e6, logical_reads: self.reads as f64 }
    }
}

static ROLE: SignalCell<Role> = SignalCell::new(Role::Undecided);
static ENTRY: SignalCell<Backend> = SignalCell::new(Backend::PRIVATE);
static TIMEOUT: SignalCell<i32> = SignalCell::new(0);
/// The delay that the timer was last set to.
static PERIOD_MS: SignalCell<i32> = SignalCell::new(0);

#[inline(always)]
pub fn role() -> Role {
    ROLE.get()
}

/// Returns the entry of this backend, or in a worker that of its leader.
#[inline(always)]
pub fn entry() -> Backend {
    ENTRY.get()
}

/// Decides the role, when the process runs its first statement.
#[cold]
pub fn initialise() {
    extern "C" fn on_exit(_code: i32, _argument: pg_sys::Datum) {
        tick::withdraw();
    }
    // SAFETY: a process that runs statements has a PGPROC and has initialised its timeouts. A worker's
    // leader outlives it. The callback runs while the PGPROC and shared memory are still ours.
    unsafe {
        let (role, process) = match pg_sys::MyBackendType {
            _ if pg_sys::ParallelWorkerNumber >= 0 => {
                (Role::Worker, (*pg_sys::MyProc).lockGroupLeader)
            }
            BackendType::B_BACKEND => (Role::Leader, pg_sys::MyProc),
            _ => return ROLE.set(Role::Exempt),
        };
        let number = process.addr().wrapping_sub((*pg_sys::ProcGlobal).allProcs.addr())
            / size_of::<pg_sys::PGPROC>();
        ENTRY.set(Backend::of(number).unwrap_or(Backend::PRIVATE));
        TIMEOUT.set(timeout::RegisterTimeout(timeout::ANY_USER_TIMEOUT, tick::on_tick));
        unguarded::on_shmem_exit(on_exit, pg_sys::Datum::null());
        ROLE.set(role);
    }
}

/// Returns whether a tick comes within this time. A statement leaves the timer running when it ends, so
/// that most find it set. The server stops it after an error.
#[inline(always)]
pub fn ticks_within(ms: i32) -> bool {
    // SAFETY: the timeout is registered.
    PERIOD_MS.get() <= ms && unsafe { timeout::get_timeout_active(TIMEOUT.get()) }
}

/// Sets the timer. A tick may call this, as the server's handler takes up its list of timeouts anew
/// after each.
pub fn tick_after(ms: i32) {
    PERIOD_MS.set(ms);
    // SAFETY: the timeout is registered.
    unsafe { timeout::enable_timeout_after(TIMEOUT.get(), ms) };
}
