//! The function that stands in for every metered node's `ExecProcNode`.
//!
//! It runs once or twice a row, so it sets up no guard: an error jumps straight over it, which is
//! sound because its frame holds nothing to drop and it never panics. The plan that failed never
//! runs again, and a plan further out has a meter of its own, so nothing needs restoring.

use std::cell::RefCell;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use pgrx::pg_sys::{self, NodeTag, PlanState, TupleTableSlot};

use super::{ExecProcNode, Gauge, Meter};
use crate::pg::ffi::compat;

/// The running meter that was used last. A static, as thread-local access in a library is a call.
static RUNNING: AtomicPtr<Meter> = AtomicPtr::new(ptr::null_mut());

thread_local! {
    static METERS: RefCell<Vec<NonNull<Meter>>> = const { RefCell::new(Vec::new()) };
}

/// One address for the wrapper, however often the compiler emits it.
static METERED: ExecProcNode = metered;

pub fn register(meter: NonNull<Meter>) {
    METERS.with_borrow_mut(|meters| meters.push(meter));
}

pub fn unregister(meter: NonNull<Meter>) {
    forget_running();
    // Thread-locals may be gone by the time that an exiting process frees its executor state.
    let _ = METERS.try_with(|meters| meters.borrow_mut().retain(|&other| other != meter));
}

pub fn forget_running() {
    RUNNING.store(ptr::null_mut(), Relaxed);
}

/// Puts the wrapper in place, unless it is there. With `bypass`, the server's own instrumenting
/// wrapper is left out, and rows are counted here.
///
/// # Safety
/// `gauge` is connected to a live node.
pub unsafe fn wrap(gauge: *mut Gauge, bypass: bool) {
    // SAFETY: the caller's promise.
    unsafe {
        let state = (*gauge).state;
        if (*state).ExecProcNodeReal.is_some_and(|real| !ptr::fn_addr_eq(real, METERED)) {
            (*gauge).real = (*state).ExecProcNodeReal.replace(METERED);
            if bypass {
                (*state).ExecProcNode = Some(METERED);
            }
        }
    }
}

/// Everything but a row that passes between two hot nodes is left to functions that are out of
/// line, so that this one keeps few registers.
unsafe extern "C-unwind" fn metered(node: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the wrapper is only on nodes with a gauge, and their meter outlives them.
    unsafe {
        let meter = RUNNING.load(Relaxed);
        if meter.is_null() || (*meter).estate != (*node).state {
            return metered_in_full(node);
        }
        let gauge = gauge_of(meter, node);
        if (*gauge).after_row.is_null() || !(*meter).stopwatch.skip_to(gauge.cast()) {
            return metered_in_full(node);
        }
        let slot = (*gauge).real.unwrap_unchecked()(node);
        if is_end(slot) || !(*meter).stopwatch.skip_to((*gauge).after_row.cast()) {
            return leave(meter, gauge, ptr::null_mut(), slot);
        }
        count_row(gauge);
        slot
    }
}

/// # Safety
/// As for [`metered`].
#[inline(never)]
unsafe fn metered_in_full(node: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the caller's promise.
    unsafe {
        let mut meter = RUNNING.load(Relaxed);
        if meter.is_null() || (*meter).estate != (*node).state {
            meter = find((*node).state);
            if (*meter).stopwatch.current().is_null() {
                // A rewind evaluates InitPlans between two runs.
                return (*gauge_of(meter, node)).real.unwrap_unchecked()(node);
            }
            RUNNING.store(meter, Relaxed);
        }
        let gauge = gauge_of(meter, node);
        if !(*gauge).entered {
            first_entry(meter, gauge);
        }
        let caller = (*meter).stopwatch.current();
        (*meter).stopwatch.switch(gauge.cast(), false);
        leave(meter, gauge, caller.cast(), (*gauge).real.unwrap_unchecked()(node))
    }
}

/// # Safety
/// The node of `gauge` has just returned `slot`. `caller` is valid if the gauge names no successor.
#[inline(never)]
unsafe fn leave(
    meter: *mut Meter,
    gauge: *mut Gauge,
    caller: *mut Gauge,
    slot: *mut TupleTableSlot,
) -> *mut TupleTableSlot {
    // SAFETY: the caller's promise. A gauge with a successor after a row has one after the end too.
    unsafe {
        let (next, exact) = if is_end(slot) {
            (*(*gauge).counts).running = true;
            (*gauge).finished_loops += 1;
            ((*gauge).after_end, (*gauge).ends_phase)
        } else {
            count_row(gauge);
            ((*gauge).after_row, false)
        };
        (*meter).stopwatch.switch(if next.is_null() { caller } else { next }.cast(), exact);
    }
    slot
}

/// # Safety
/// A node has returned `slot`.
#[inline(always)]
unsafe fn is_end(slot: *mut TupleTableSlot) -> bool {
    // SAFETY: the caller's promise.
    slot.is_null() || u32::from(unsafe { (*slot).tts_flags }) & pg_sys::TTS_FLAG_EMPTY != 0
}

/// # Safety
/// `gauge` is connected.
#[inline(always)]
unsafe fn count_row(gauge: *mut Gauge) {
    // SAFETY: the caller's promise.
    let counts = unsafe { &mut *(*gauge).counts };
    // The server counts a loop at each rescan of a node that is marked as running.
    counts.running = true;
    counts.tuplecount += 1.0;
}

/// # Safety
/// `node` has a gauge in `meter`.
#[inline(always)]
unsafe fn gauge_of(meter: *mut Meter, node: *mut PlanState) -> *mut Gauge {
    // SAFETY: the caller's promise.
    unsafe { (*meter).gauge((*(*node).plan).plan_node_id as usize) }
}

/// # Safety
/// The executor state has a meter.
#[cold]
unsafe fn find(estate: *mut pg_sys::EState) -> *mut Meter {
    // SAFETY: registered meters are live, and the caller promises that one of them matches.
    METERS.with_borrow(|meters| unsafe {
        meters.iter().rfind(|meter| (*meter.as_ptr()).estate == estate).unwrap_unchecked().as_ptr()
    })
}

/// Does the duty of `ExecProcNodeFirst`, and restores the wrapper on the parallel hash joins
/// above: a Gather replaces their code when it starts, and no hook runs between that and their
/// first call.
///
/// # Safety
/// `gauge` is connected, in `meter`.
#[cold]
unsafe fn first_entry(meter: *mut Meter, gauge: *mut Gauge) {
    // SAFETY: the caller's promise; pseudo-operators have no node, which ends the walk.
    unsafe {
        (*gauge).entered = true;
        compat::unguarded::check_stack_depth();
        let mut above = (*gauge).after_row;
        while !above.is_null()
            && !(*above).state.is_null()
            && matches!((*(*above).state).type_, NodeTag::T_HashState | NodeTag::T_HashJoinState)
        {
            wrap(above, (*meter).owns_instrumentation);
            above = (*above).after_row;
        }
    }
}
