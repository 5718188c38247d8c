//! The slots for which statements wait under `over_limit = queue`.
//!
//! Each slot is a lock in the server's lock manager. So a wait shows in `pg_locks`, can be
//! cancelled and takes part in deadlock detection, and a slot is freed on error and on exit. The
//! locks are of type `userlock`, which no SQL function can take, unlike advisory locks.

use std::cell::RefCell;
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, LOCKTAG, LockTagType::LOCKTAG_USERLOCK, QueryDesc};

use crate::error::{Failure, Result};
use crate::pg::ffi::{memory, server};
use crate::pg::instrument::StartedQuery;

/// The `classid` of the locks in `pg_locks`, which spells "RESQ". Their `objid` is the number of a
/// slot, from 1, or [`QUEUE_HEAD`].
const LOCK_CLASS: u32 = 0x5245_5351;
/// The lock of the backend that is next to get a slot. The others wait for this lock, which the
/// lock manager grants in order of arrival.
const QUEUE_HEAD: u32 = 0;
const LOCK_MODE: pg_sys::LOCKMODE = pg_sys::ExclusiveLock as pg_sys::LOCKMODE;

/// How often the backend at the head of the queue looks for a free slot. Guessed.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

thread_local! {
    /// This backend's statements that hold a slot, each with the slot's number.
    static HELD: RefCell<Vec<(*mut QueryDesc, u32)>> = const { RefCell::new(Vec::new()) };
}

/// Whether [`HELD`] has an entry. Every statement reads this, and a static is cheaper to read than
/// a thread-local.
static ANY_HELD: AtomicBool = AtomicBool::new(false);

/// Returns whether this backend holds a slot. It can be called unguarded.
pub(in crate::pg) fn any_is_held() -> bool {
    ANY_HELD.load(Relaxed)
}

/// Waits for one of the server's `count` slots, and holds it until the statement ends.
///
/// A backend that already holds a slot locks the same one again. If it needed a second, it could
/// end up waiting for itself.
pub fn acquire(query: &StartedQuery, count: u32) -> Result<()> {
    // SAFETY: only the backend's one thread uses the variable.
    if unsafe { pg_sys::ParallelWorkerNumber } >= 0 {
        // A parallel worker must not wait: every holder of a slot may be waiting for its leader.
        return Ok(());
    }
    // SAFETY: the executor's context lasts as long as `query`.
    let cleanup = unsafe { memory::ResetCallback::reserve(query.estate().es_query_cxt) };
    let own = HELD.with_borrow(|held| held.first().map(|(_, slot)| *slot));
    let slot = match own.or((count == 1).then_some(1)) {
        Some(slot) => wait_for(slot),
        None => {
            wait_for(QUEUE_HEAD);
            let slot = poll_for_slot(count)?;
            unlock(QUEUE_HEAD);
            slot
        }
    };
    HELD.with_borrow_mut(|held| held.push((query.as_ptr(), slot)));
    ANY_HELD.store(true, Relaxed);
    // SAFETY: `forget` only compares the pointer, and does not unwind.
    unsafe { cleanup.register(forget, query.as_ptr().cast()) };
    Ok(())
}

/// Releases the statement's slot, if it holds one. It must be called from `ExecutorEnd`, which runs
/// under the resource owner that acquired the lock in `ExecutorStart`.
pub(in crate::pg) fn release(query: &StartedQuery) {
    let query = query.as_ptr();
    let own = HELD.with_borrow(|held| held.iter().find(|(holder, _)| *holder == query).copied());
    if let Some((_, slot)) = own {
        unlock(slot);
    }
}

/// Removes a statement from [`HELD`]. It is the reset callback of the executor's context, so it
/// also runs after an error, when the abort releases the lock.
unsafe extern "C-unwind" fn forget(query: *mut c_void) {
    // Thread-locals may be gone by the time that an exiting process frees its executor state.
    let _ = HELD.try_with(|held| {
        held.borrow_mut().retain(|(holder, _)| holder.cast() != query);
        ANY_HELD.store(!held.borrow().is_empty(), Relaxed);
    });
}

/// Locks the first slot that becomes free, and returns its number.
///
/// The lock manager cannot wait for any one of several locks, so this polls, which deadlock
/// detection cannot see. There is no deadlock while some holder of a slot is running. Once all are
/// waiting for locks, this blocks on slot 1, so that the detector sees the wait.
fn poll_for_slot(count: u32) -> Result<u32> {
    // SAFETY: only the backend's one thread uses the settings.
    let [deadlock_timeout, lock_timeout] =
        unsafe { [pg_sys::DeadlockTimeout, pg_sys::LockTimeout] }
            .map(|ms| Duration::from_millis(ms as u64));
    let (began, mut checked) = (Instant::now(), Instant::now());
    loop {
        if let Some(slot) = (1..=count).find(|&slot| lock(slot, false)) {
            return Ok(slot);
        }
        if !lock_timeout.is_zero() && began.elapsed() >= lock_timeout {
            return Err(Failure::no_slot_in_time());
        }
        if checked.elapsed() >= deadlock_timeout {
            if every_holder_is_waiting() {
                return Ok(wait_for(1));
            }
            checked = Instant::now();
        }
        server::wait_latch_as(pg_sys::PG_WAIT_LOCK | LOCKTAG_USERLOCK, POLL_INTERVAL);
    }
}

/// Returns whether every backend that holds a slot is waiting for a lock, itself or in one of its
/// parallel workers.
fn every_holder_is_waiting() -> bool {
    memory::in_scratch_memory(|| {
        // SAFETY: the server returns a copy of its lock table, with `nelements` entries, which
        // lasts as long as the scratch context.
        let locks = unsafe {
            let all = &*pg_sys::GetLockStatusData();
            std::slice::from_raw_parts(all.locks, all.nelements as usize)
        };
        let waiting: Vec<i32> =
            locks.iter().filter(|lock| lock.waitLockMode != 0).map(|lock| lock.leaderPid).collect();
        let is_slot = |tag: LOCKTAG| {
            u32::from(tag.locktag_type) == LOCKTAG_USERLOCK
                && tag.locktag_field2 == LOCK_CLASS
                && tag.locktag_field3 != QUEUE_HEAD
        };
        locks
            .iter()
            .filter(|lock| lock.holdMask != 0 && is_slot(lock.locktag))
            .all(|lock| waiting.contains(&lock.leaderPid))
    })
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

fn unlock(number: u32) {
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
