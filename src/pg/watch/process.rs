//! This process's part in watching: its role, its entry in shared memory, and its usage.

use pgrx::pg_sys::{self, BackendType, panic::pgrx_extern_c_guard};
use resource_model::Usage;

use super::cell::SignalCell;
use super::{tick, timer};
use crate::error::Failure;
use crate::pg::ffi::clock;
use crate::pg::ffi::compat::unguarded;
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
        Self { cpu_ns: clock::cpu_ns(), reads: clock::counted_reads() as u64 }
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
    // SAFETY: a process that runs statements has a PGPROC, and no calling frame holds anything to drop. A worker's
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
        if !timer::create() {
            ROLE.set(Role::Exempt);
            return pgrx_extern_c_guard(|| Failure::no_timer().warn());
        }
        unguarded::on_shmem_exit(on_exit, pg_sys::Datum::null());
        ROLE.set(role);
    }
}

/// The part of `wait_event_info` that holds the class.
const WAIT_CLASS_BITS: u32 = 0xFF00_0000;

/// Returns the class of the event that this process is waiting for, or zero.
pub fn wait_class() -> u32 {
    // SAFETY: the pointer always leads to this process's own word.
    WAIT_CLASS_BITS & unsafe { pg_sys::my_wait_event_info.read_volatile() }
}

/// The clocks at one moment.
#[derive(Clone, Copy)]
pub struct Reading {
    pub ticks: u64,
    pub wall_ns: u64,
    pub own: Used,
    pub wait_class: u32,
}

impl Reading {
    pub const NONE: Self = Self { ticks: 0, wall_ns: 0, own: Used::NONE, wait_class: 0 };

    pub fn now() -> Self {
        Self {
            own: Used::own(),
            wall_ns: clock::wall_ns(),
            ticks: clock::ticks(),
            wait_class: wait_class(),
        }
    }

    /// Returns whether the process was waiting for a lock or for its client.
    pub fn is_waiting(self) -> bool {
        [pg_sys::PG_WAIT_LOCK, pg_sys::PG_WAIT_CLIENT].contains(&self.wait_class)
    }
}
