//! The slots for which statements wait under `over_limit = queue`.
//!
//! Each slot is a lock in the server's lock manager. So a wait shows in `pg_locks`, can be
//! cancelled and takes part in deadlock detection, and a slot is freed on error and on exit. The
//! locks are of type `userlock`, which no SQL function can take, unlike advisory locks.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, LOCKTAG, LockTagType::LOCKTAG_USERLOCK};

use crate::error::{Failure, Result};
use crate::pg::ffi::{memory, server};

/// The `classid` of the locks in `pg_locks`, which spells "RESQ". Their `objid` is the number of a
/// slot, from 1, or [`QUEUE_HEAD`].
const LOCK_CLASS: u32 = 0x5245_5351;
/// The lock of the backend that is next to get a slot. The others wait for this lock, which the
/// lock manager grants in order of arrival.
const QUEUE_HEAD: u32 = 0;
const LOCK_MODE: pg_sys::LOCKMODE = pg_sys::ExclusiveLock as pg_sys::LOCKMODE;

/// How often the backend at the head of the queue looks for a free slot. Guessed.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Waits for one of the server's `count` slots, and returns its number. `may_hold_one` says that
/// another statement of this process has been given a slot.
///
/// If this process, its leader or a parallel worker of its group holds a slot, it locks that one
/// again, because a second slot could be waiting for the first. The members of a lock group do not
/// conflict with each other.
pub fn acquire(count: u32, may_hold_one: bool) -> Result<u32> {
    // SAFETY: the function only reads this backend's transaction state.
    let own = (may_hold_one || unsafe { pg_sys::IsInParallelMode() })
        .then(|| Queue::read().holders.into_iter().find(|&(_, pid)| pid == group_leader_pid()));
    if let Some(slot) = own.flatten().map(|(slot, _)| slot).or((count == 1).then_some(1)) {
        return Ok(wait_for(slot));
    }
    let began = Instant::now();
    loop {
        wait_for(QUEUE_HEAD);
        let slot = poll_for_slot(count, began)?;
        release(QUEUE_HEAD);
        if let Some(slot) = slot {
            return Ok(slot);
        }
    }
}

/// Locks the first slot that becomes free, and returns its number.
///
/// The lock manager cannot wait for any one of several locks, so this polls. The server's deadlock
/// detection cannot see that wait, so this looks for a deadlock itself. Returns `None` if the cause
/// of one is further back in the queue, and has to come to its head to find out.
fn poll_for_slot(count: u32, began: Instant) -> Result<Option<u32>> {
    // SAFETY: only the backend's one thread uses the settings.
    let [deadlock_timeout, lock_timeout] =
        unsafe { [pg_sys::DeadlockTimeout, pg_sys::LockTimeout] }
            .map(|ms| Duration::from_millis(ms as u64));
    let mut next_check = Instant::now();
    loop {
        if let Some(slot) = (1..=count).find(|&slot| lock(slot, false)) {
            return Ok(Some(slot));
        }
        if !lock_timeout.is_zero() && began.elapsed() >= lock_timeout {
            return Err(Failure::no_slot_in_time());
        }
        server::wait_latch_as(pg_sys::PG_WAIT_LOCK | LOCKTAG_USERLOCK, POLL_INTERVAL);
        if Instant::now() >= next_check {
            let Queue { holders, waiters } = Queue::read();
            let is_stuck =
                |slot| holders.iter().any(|&(held, pid)| held == slot && waits_for_us(pid, &[]));
            if (1..=count).all(is_stuck) {
                let is_cause = holders.iter().any(|&(_, pid)| waits_for_us(pid, &waiters));
                return if is_cause { Err(Failure::deadlock_in_queue()) } else { Ok(None) };
            }
            next_check = Instant::now() + deadlock_timeout;
        }
    }
}

/// Returns whether a process waits for a lock of this one's group, directly or through processes
/// other than those in `except`.
fn waits_for_us(pid: i32, except: &[i32]) -> bool {
    let (mut pending, mut seen) = (vec![pid], HashSet::new());
    while let Some(pid) = pending.pop() {
        // SAFETY: the function takes an integer and returns an array of them, which is copied.
        let blockers = memory::in_scratch_memory(|| unsafe {
            pgrx::direct_function_call::<Vec<i32>>(pg_sys::pg_blocking_pids, &[Some(pid.into())])
        });
        let blockers = blockers.into_iter().flatten();
        pending
            .extend(blockers.filter(|blocker| seen.insert(*blocker) && !except.contains(blocker)));
    }
    seen.contains(&group_leader_pid())
}

fn group_leader_pid() -> i32 {
    // SAFETY: a backend has a PGPROC, and a leader's is not reused while its group has members.
    unsafe {
        (*pg_sys::MyProc).lockGroupLeader.as_ref().map_or(pg_sys::MyProcPid, |leader| leader.pid)
    }
}

/// The queue as the lock table shows it. A process is named by the PID of its group's leader.
struct Queue {
    /// The slots that are held, each with its holder.
    holders: Vec<(u32, i32)>,
    /// The processes that wait for [`QUEUE_HEAD`].
    waiters: Vec<i32>,
}

impl Queue {
    fn read() -> Self {
        memory::in_scratch_memory(|| {
            // SAFETY: the server returns a copy of its lock table, with `nelements` entries, which
            // lasts as long as the scratch context.
            let locks = unsafe {
                let all = &*pg_sys::GetLockStatusData();
                std::slice::from_raw_parts(all.locks, all.nelements as usize)
            };
            let mut queue = Self { holders: Vec::new(), waiters: Vec::new() };
            for lock in locks.iter().filter(|lock| {
                u32::from(lock.locktag.locktag_type) == LOCKTAG_USERLOCK
                    && lock.locktag.locktag_field2 == LOCK_CLASS
            }) {
                match (lock.locktag.locktag_field3, lock.holdMask != 0) {
                    (QUEUE_HEAD, false) => queue.waiters.push(lock.leaderPid),
                    (QUEUE_HEAD, true) | (_, false) => {}
                    (slot, true) => queue.holders.push((slot, lock.leaderPid)),
                }
            }
            queue
        })
    }
}

/// Blocks until it has the lock, and returns its number.
fn wait_for(number: u32) -> u32 {
    lock(number, true);
    number
}

/// Acquires a lock. Without `wait`, it returns false if the lock is taken.
fn lock(number: u32, wait: bool) -> bool {
    // SAFETY: a statement runs in a transaction, whose end releases the lock at the latest.
    let outcome = unsafe { pg_sys::LockAcquire(&tag(number), LOCK_MODE, false, !wait) };
    outcome != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
}

/// Releases a lock. The current resource owner must be the one that acquired it.
pub fn release(number: u32) {
    // SAFETY: the server only warns if the lock is not held.
    unsafe { pg_sys::LockRelease(&tag(number), LOCK_MODE, false) };
}

/// Returns a lock's tag. It names no database, so the whole server shares the lock.
fn tag(number: u32) -> LOCKTAG {
    LOCKTAG {
        locktag_field2: LOCK_CLASS,
        locktag_field3: number,
        locktag_type: LOCKTAG_USERLOCK as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..LOCKTAG::default()
    }
}
