//! The function that replaces every metered node's `ExecProcNode`.
//!
//! It runs for each row that each node returns, so it is unguarded: an error does a `longjmp` over
//! it, which is sound because its frame holds nothing to drop and it never panics. Nothing needs
//! restoring afterwards, because the failed plan never runs again and an enclosing plan has a meter
//! of its own.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use pgrx::pg_sys::{self, NodeTag, PlanState, TupleTableSlot};

use super::{ExecProcNode, Meter, NodeMeter};
use crate::pg::ffi::compat;
use crate::pg::ffi::node::Ref;
use crate::pg::watch::is_trampoline;

/// The meter that the wrapper used last. It is null, or live with its timer running. It is a static
/// because access to a thread-local in a shared library costs a function call.
static RUNNING: AtomicPtr<Meter> = AtomicPtr::new(ptr::null_mut());

thread_local! {
    /// Every live meter of this backend, by its executor state.
    static METERS: RefCell<BTreeMap<*mut pg_sys::EState, NonNull<Meter>>> = const { RefCell::new(BTreeMap::new()) };
}

/// The one address by which the wrapper is recognised, however often the compiler emits it.
static WRAPPER: ExecProcNode = exec_metered;

/// Lets the wrapper find `meter` by its executor state.
pub fn register(estate: *mut pg_sys::EState, meter: NonNull<Meter>) {
    METERS.with_borrow_mut(|meters| meters.insert(estate, meter));
}

pub fn unregister(estate: *mut pg_sys::EState) {
    clear_running();
    // Thread-locals may be gone by the time that an exiting process frees its executor state.
    let _ = METERS.try_with(|meters| meters.borrow_mut().remove(&estate));
}

/// Makes the wrapper look its meter up again. It must be called whenever a meter stops.
pub fn clear_running() {
    RUNNING.store(ptr::null_mut(), Relaxed);
}

/// Installs the wrapper on a node that does not have it. With `bypass_server`, it also takes the
/// place of `ExecProcNodeFirst` and `ExecProcNodeInstr`, so that only the wrapper counts rows.
///
/// # Safety
/// `node` belongs to a live meter, and is connected to a plan node.
pub unsafe fn install(node: *mut NodeMeter, bypass_server: bool) {
    // SAFETY: the plan node is live, and its function is saved in `real` before the wrapper runs.
    unsafe {
        let state = (*node).state;
        // A long statement's trampoline is put on top of the wrapper.
        let is_wrapped = |real| {
            ptr::fn_addr_eq(real, WRAPPER)
                || Ref::new(state).is_some_and(|state| is_trampoline(state, real))
        };
        if (*state).ExecProcNodeReal.is_some_and(|real| !is_wrapped(real)) {
            (*node).real = (*state).ExecProcNodeReal.replace(WRAPPER);
            if bypass_server {
                (*state).ExecProcNode = Some(WRAPPER);
            }
        }
    }
}

/// Runs a node for one row. It handles only the commonest case itself, a row that passes untimed
/// between two fast nodes. The rest is in functions that are not inlined, so that this one saves
/// few registers.
unsafe extern "C-unwind" fn exec_metered(state: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: `install` puts the wrapper only on connected nodes of a live meter, and sets `real`.
    // `RUNNING` is that meter, with its timer running, if the executor states match.
    unsafe {
        let meter = RUNNING.load(Relaxed);
        if meter.is_null() || (*meter).estate != (*state).state {
            return exec_metered_slow(state);
        }
        let node = node_meter(meter, state);
        if (*node).after_row.is_null() || !(*meter).timer.try_switch_untimed(node.cast()) {
            return exec_metered_slow(state);
        }
        let slot = (*node).real.unwrap_unchecked()(state);
        if is_end(slot) || !(*meter).timer.try_switch_untimed((*node).after_row.cast()) {
            return leave_node(meter, node, ptr::null_mut(), slot);
        }
        count_row(node);
        slot
    }
}

/// Runs a node for one row, in every case that [`exec_metered`] does not handle itself.
///
/// # Safety
/// [`install`] put the wrapper on `state`, whose meter is still live.
#[inline(never)]
unsafe fn exec_metered_slow(state: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: a live meter is registered, and `install` set the node's `real`. The timer is
    // switched only after the check that it is running, so `caller` is a node meter.
    unsafe {
        let mut meter = RUNNING.load(Relaxed);
        if meter.is_null() || (*meter).estate != (*state).state {
            meter = find_meter((*state).state);
            if (*meter).timer.current().is_null() {
                // The meter is paused: `ExecutorRewind` evaluates InitPlans between two runs.
                return (*node_meter(meter, state)).real.unwrap_unchecked()(state);
            }
            RUNNING.store(meter, Relaxed);
        }
        let node = node_meter(meter, state);
        if !(*node).entered {
            on_first_call(meter, node);
        }
        let caller = (*meter).timer.current();
        (*meter).timer.switch(node.cast(), false);
        leave_node(meter, node, caller.cast(), (*node).real.unwrap_unchecked()(state))
    }
}

/// Counts the row or the end of rows that a node has returned, and switches to the next node.
///
/// # Safety
/// `node` is connected in `meter`, whose timer is running, and has just returned `slot`. If its
/// `after_row` is null, `caller` is a node meter of `meter`.
#[inline(never)]
unsafe fn leave_node(
    meter: *mut Meter,
    node: *mut NodeMeter,
    caller: *mut NodeMeter,
    slot: *mut TupleTableSlot,
) -> *mut TupleTableSlot {
    // SAFETY: `after_end` is null only if `after_row` is, and then `caller` is valid. So the timer
    // always switches to a node meter of its own meter.
    unsafe {
        let (next, exact) = if is_end(slot) {
            (*(*node).instrument).running = true;
            (*node).finished_loops += 1;
            ((*node).after_end, (*node).times_after_end)
        } else {
            count_row(node);
            ((*node).after_row, false)
        };
        (*meter).timer.switch(if next.is_null() { caller } else { next }.cast(), exact);
    }
    slot
}

/// Returns whether a node has no more rows, as `TupIsNull` does.
///
/// # Safety
/// A node has just returned `slot`.
#[inline(always)]
pub unsafe fn is_end(slot: *mut TupleTableSlot) -> bool {
    // SAFETY: a node returns null, or a slot that is valid until its next call.
    slot.is_null() || u32::from(unsafe { (*slot).tts_flags }) & pg_sys::TTS_FLAG_EMPTY != 0
}

/// Counts one row, as `InstrStopNode` does.
///
/// # Safety
/// `node` belongs to a live meter, and is connected to a plan node.
#[inline(always)]
unsafe fn count_row(node: *mut NodeMeter) {
    // SAFETY: `Meter::connect` pointed `instrument` at the node's instrumentation or at the meter's
    // dummy, and both last as long as the meter.
    let instrument = unsafe { &mut *(*node).instrument };
    // At a rescan, `InstrEndLoop` counts a loop only if the node is marked as running.
    instrument.running = true;
    instrument.tuplecount += 1.0;
}

/// # Safety
/// `meter` is live, and `state` is a node of its plan.
#[inline(always)]
unsafe fn node_meter(meter: *mut Meter, state: *mut PlanState) -> *mut NodeMeter {
    // SAFETY: every plan state has a plan, and the meter has an entry for each `plan_node_id`.
    unsafe { (*meter).node((*(*state).plan).plan_node_id as usize) }
}

/// # Safety
/// A meter for `estate` is registered.
#[cold]
unsafe fn find_meter(estate: *mut pg_sys::EState) -> *mut Meter {
    // SAFETY: one of the meters is for `estate`.
    METERS.with_borrow(|meters| unsafe { meters.get(&estate).unwrap_unchecked().as_ptr() })
}

/// Checks the stack depth, as `ExecProcNodeFirst` does, and installs the wrapper again on the
/// parallel hash joins above `node`. A Gather replaces their `ExecProcNode` when it starts, and no
/// hook runs between that and their first call.
///
/// # Safety
/// `meter` is live, and `node` is connected in it.
#[cold]
unsafe fn on_first_call(meter: *mut Meter, node: *mut NodeMeter) {
    // SAFETY: `after_row` is null or leads to a node meter of the same meter. The walk ends at a
    // pseudo-node, whose `state` is null.
    unsafe {
        (*node).entered = true;
        compat::unguarded::check_stack_depth();
        let mut above = (*node).after_row;
        while !above.is_null()
            && !(*above).state.is_null()
            && matches!((*(*above).state).type_, NodeTag::T_HashState | NodeTag::T_HashJoinState)
        {
            install(above, (*meter).owns_instrumentation);
            above = (*above).after_row;
        }
    }
}
