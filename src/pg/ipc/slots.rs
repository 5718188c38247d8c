//! The slots that heavy statements queue for, as locks of the server's lock manager.
//!
//! That makes the wait visible, cancellable and known to deadlock detection, and frees a slot on
//! error and on exit. They are user locks, which unlike advisory locks no SQL function can take.

use std::cell::RefCell;
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, LOCKTAG, LockTagType::LOCKTAG_USERLOCK, QueryDesc};

use crate::error::{Failure, Result};
use crate::pg::ffi::{memory, server};

/// `classid` in pg_locks: "RESQ". `objid` is the slot from 1, or the turnstile.
const CLASS: u32 = 0x5245_5351;
/// Whoever holds this is the next to get a slot. The others wait for it in order.
const TURNSTILE: u32 = 0;
const MODE: pg_sys::LOCKMODE = pg_sys::ExclusiveLock as pg_sys::LOCKMODE;
const POLL: Duration = Duration::from_millis(5);

thread_local! {
    static HELD: RefCell<Vec<(*mut QueryDesc, u32)>> = const { RefCell::new(Vec::new()) };
}
/// Whether [`HELD`] has any. A static, as every statement asks.
static ANY: AtomicBool = AtomicBool::new(false);

pub fn any_is_held() -> bool {
    ANY.load(Relaxed)
}

/// A connection never needs a second slot, which it could be waiting for itself to free.
///
/// # Safety
/// `query` has just been started.
pub unsafe fn take(query: *mut QueryDesc, count: u32) -> Result<()> {
    // SAFETY: reads a backend variable.
    if unsafe { pg_sys::ParallelWorkerNumber } >= 0 {
        // Its leader may be what every holder of a slot is waiting for.
        return Ok(());
    }
    // SAFETY: the caller's promise.
    let cleanup = unsafe { memory::Cleanup::reserve((*(*query).estate).es_query_cxt) };
    let own = HELD.with_borrow(|held| held.first().map(|(_, slot)| *slot));
    let slot = match own.or((count == 1).then_some(1)) {
        Some(slot) => wait_for(slot),
        None => {
            wait_for(TURNSTILE);
            let slot = first_free(count)?;
            unlock(TURNSTILE);
            slot
        }
    };
    HELD.with_borrow_mut(|held| held.push((query, slot)));
    ANY.store(true, Relaxed);
    // SAFETY: `forget` only compares the pointer.
    unsafe { cleanup.register(forget, query.cast()) };
    Ok(())
}

/// Call at the executor's end, which has the resource owner that its start had.
pub fn release(query: *mut QueryDesc) {
    let own = HELD.with_borrow(|held| held.iter().find(|(holder, _)| *holder == query).copied());
    if let Some((_, slot)) = own {
        unlock(slot);
    }
}

unsafe extern "C-unwind" fn forget(query: *mut c_void) {
    // Thread-locals may be gone by the time that an exiting process frees its executor state.
    let _ = HELD.try_with(|held| {
        held.borrow_mut().retain(|(holder, _)| holder.cast() != query);
        ANY.store(!held.borrow().is_empty(), Relaxed);
    });
}

/// The lock manager cannot wait for any one of several locks, so the first in line polls. There
/// can be no deadlock while some holder is running. Once none is, it waits for one slot in earnest.
fn first_free(count: u32) -> Result<u32> {
    // SAFETY: copies of settings.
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
        server::nap_as(pg_sys::PG_WAIT_LOCK | LOCKTAG_USERLOCK, POLL);
    }
}

fn every_holder_is_waiting() -> bool {
    memory::in_scratch_memory(|| {
        // SAFETY: the server returns a copy of its lock table, with that many entries.
        let locks = unsafe {
            let all = &*pg_sys::GetLockStatusData();
            std::slice::from_raw_parts(all.locks, all.nelements as usize)
        };
        let waiting: Vec<i32> =
            locks.iter().filter(|lock| lock.waitLockMode != 0).map(|lock| lock.leaderPid).collect();
        let is_slot = |tag: LOCKTAG| {
            u32::from(tag.locktag_type) == LOCKTAG_USERLOCK
                && tag.locktag_field2 == CLASS
                && tag.locktag_field3 != TURNSTILE
        };
        locks
            .iter()
            .filter(|lock| lock.holdMask != 0 && is_slot(lock.locktag))
            .all(|lock| waiting.contains(&lock.leaderPid))
    })
}

fn wait_for(number: u32) -> u32 {
    lock(number, true);
    number
}

fn lock(number: u32, wait: bool) -> bool {
    // SAFETY: inside a transaction, whose end or abort releases the lock at the latest.
    let outcome = unsafe { pg_sys::LockAcquire(&tag(number), MODE, false, !wait) };
    outcome != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
}

fn unlock(number: u32) {
    // SAFETY: the server only warns if the lock is not held.
    unsafe { pg_sys::LockRelease(&tag(number), MODE, false) };
}

/// With no database in it, the lock is one for the whole server.
fn tag(number: u32) -> LOCKTAG {
    LOCKTAG {
        locktag_field2: CLASS,
        locktag_field3: number,
        locktag_type: LOCKTAG_USERLOCK as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..LOCKTAG::default()
    }
}
