//! Counts the calls of a running plan's nodes, and profiles a few of them.
//!
//! The meter is too slow for every long statement. Here each node gets a *trampoline*, which counts the
//! call and jumps to the node's own function. At each tick a *window* opens, in which the next calls go
//! through a wrapper that times them. The tick's usage is divided among the nodes as the window's was.
//!
//! A tick attaches the trampolines, in the middle of whatever the executor is doing. That is sound
//! because it allocates nothing, follows only links that are fixed at `ExecutorStart`, and replaces a
//! function only by one that leads to it. All functions here are unguarded, and never panic.

use std::ptr::{self, null_mut};

use pgrx::pg_sys::{self, Datum, ExprContext, ExprState, NodeTag, PlanState, TupleTableSlot};

use super::cell::SignalCell;
use super::description;
use super::position::is_building;
use crate::pg::ffi::clock;
use crate::pg::ffi::node::{Ref, follow, list};
use crate::pg::instrument::meter::{ExecProcNode, is_end};
use crate::pg::ipc::activity::{ENTRIES, MAX_NODES, OUTPUT};
use crate::pg::plan::tree;

/// A window closes after this many calls. Guessed.
const WINDOW_CALLS: u64 = 128;

/// This process's counters for one node. They only rise, so a tick can read them at any moment.
pub struct Node {
    pub calls: SignalCell<u64>,
    /// Where the trampoline jumps: to `real`, or in a window to [`exec_profiled`].
    target: SignalCell<Option<ExecProcNode>>,
    real: SignalCell<Option<ExecProcNode>>,
    /// It is null if the plan has no node of this `plan_node_id`.
    pub state: SignalCell<*mut PlanState>,
    /// The parent's `plan_node_id`. The top of the plan and of each subplan have [`OUTPUT`].
    pub parent: SignalCell<usize>,
    /// The function of the node's filter, while [`eval_describing`] stands in for it.
    filter: SignalCell<pg_sys::ExprStateEvalFunc>,
    pub profiled_calls: SignalCell<u64>,
    pub profiled_ends: SignalCell<u64>,
    /// The value of `calls` when a profiled call last found the end.
    pub calls_at_end: SignalCell<u64>,
    window_ticks: SignalCell<u64>,
    window_reads: SignalCell<u64>,
}

static NODES: [Node; ENTRIES] = [const {
    Node {
        calls: SignalCell::new(0),
        target: SignalCell::new(None),
        real: SignalCell::new(None),
        state: SignalCell::new(null_mut()),
        parent: SignalCell::new(OUTPUT),
        filter: SignalCell::new(None),
        profiled_calls: SignalCell::new(0),
        profiled_ends: SignalCell::new(0),
        calls_at_end: SignalCell::new(0),
        window_ticks: SignalCell::new(0),
        window_reads: SignalCell::new(0),
    }
}; ENTRIES];

/// One more than the highest `plan_node_id` that is attached.
static COUNT: SignalCell<usize> = SignalCell::new(0);
/// The `plan_node_id` of the top node, which is not zero in a parallel worker.
static TOP: SignalCell<usize> = SignalCell::new(0);
static LAST_CALLED: SignalCell<u32> = SignalCell::new(0);
/// The calls that are left in the window, which is closed at zero.
static WINDOW_LEFT: SignalCell<u64> = SignalCell::new(0);
/// The node that the window is charging, and the ticks and reads at which that began.
static CURRENT: SignalCell<usize> = SignalCell::new(0);
static CURRENT_SINCE: [SignalCell<u64>; 2] = [const { SignalCell::new(0) }; 2];
/// No call has shown yet which node is current.
static IS_GUESSED: SignalCell<bool> = SignalCell::new(false);
/// The next call of a node or of a filter is to publish the plan's description.
static WANTS_DESCRIPTION: SignalCell<bool> = SignalCell::new(false);

/// The one address by which each of these is recognised, however often the compiler emits it.
static EVAL_DESCRIBING: pg_sys::ExprStateEvalFunc = Some(eval_describing);
static TRAMPOLINES: [[ExecProcNode; 16]; MAX_NODES / 16] = {
    macro_rules! table {
        ($($row:literal)*) => { [$(table!(@ $row: 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)),*] };
        (@ $row:literal: $($column:literal)*) => { [$(trampoline::<{ 16 * $row + $column }>),*] };
    }
    table!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31)
};

unsafe extern "C-unwind" fn trampoline<const ID: usize>(
    state: *mut PlanState,
) -> *mut TupleTableSlot {
    NODES[ID].calls.add(1);
    LAST_CALLED.set(ID as u32);
    // SAFETY: `wrap` sets the target before it installs the trampoline.
    unsafe { NODES[ID].target.get().unwrap_unchecked()(state) }
}

pub fn node(id: usize) -> &'static Node {
    &NODES[id.min(ENTRIES - 1)]
}

/// Lists the attached nodes with their `plan_node_id`.
pub fn attached() -> impl Iterator<Item = (usize, &'static Node)> + Clone {
    NODES.iter().enumerate().take(COUNT.get()).filter(|(_, node)| !node.state.get().is_null())
}

fn is_trampoline_of(id: usize, function: Option<ExecProcNode>) -> bool {
    function
        .zip(TRAMPOLINES.as_flattened().get(id))
        .is_some_and(|(own, &wanted)| ptr::fn_addr_eq(own, wanted))
}

/// Returns whether `function` is the trampoline of the node `state`.
pub fn is_trampoline(state: Ref<PlanState>, function: ExecProcNode) -> bool {
    follow!(state, plan)
        .is_some_and(|plan| is_trampoline_of(plan.plan_node_id as usize, Some(function)))
}

/// Attaches the nodes of a running plan, and returns whether there was room for all.
///
/// # Safety
/// No plan is attached, and [`detach`] is called before the query is ended or its memory is freed.
pub unsafe fn attach(query: Ref<pg_sys::QueryDesc>) -> bool {
    let mut is_whole = true;
    let mut add = |state: Ref<PlanState>, parent: usize| {
        let id = follow!(state, plan).map_or(MAX_NODES, |plan| plan.plan_node_id as usize);
        // A custom scan may run plans that the planner never numbered.
        match NODES[..MAX_NODES]
            .get(id)
            .filter(|own| own.state.get().is_null() && (parent == OUTPUT || parent < id))
        {
            Some(own) => {
                own.state.set(state.as_ptr());
                own.parent.set(parent);
                COUNT.set(COUNT.get().max(id + 1));
            }
            None => is_whole = false,
        }
    };
    let subplans =
        follow!(query, estate).into_iter().flat_map(|estate| list!(estate, es_subplanstates));
    // SAFETY: that list holds plan states.
    let subplans = subplans.map(|state| unsafe { state.assume::<PlanState>() });
    follow!(query, planstate).into_iter().chain(subplans).for_each(|top| add(top, OUTPUT));
    // The planner numbers a node before its inputs, so this one pass reaches them all.
    for (id, own) in NODES[..MAX_NODES].iter().enumerate() {
        // SAFETY: the pointer is null, or was just taken from the plan.
        if let Some(state) = unsafe { Ref::new(own.state.get()) } {
            tree::inputs(state).for_each(|(input, _)| add(input, id));
        }
    }
    for own in attached().map(|(_, own)| own).chain([&NODES[OUTPUT]]) {
        let counters = [
            &own.calls,
            &own.profiled_calls,
            &own.profiled_ends,
            &own.calls_at_end,
            &own.window_ticks,
            &own.window_reads,
        ];
        counters.into_iter().for_each(|counter| counter.set(0));
    }
    TOP.set(top_id(query).unwrap_or(0));
    LAST_CALLED.set(OUTPUT as u32);
    is_whole
}

pub fn top_id(query: Ref<pg_sys::QueryDesc>) -> Option<usize> {
    Some(follow!(follow!(query, planstate)?, plan)?.plan_node_id as usize)
}

/// Installs the trampoline on a node that lacks it.
///
/// A Gather replaces the function of its parallel hash joins when it starts, and the meter then wraps
/// them again. So those wait until they have built their table.
///
/// # Safety
/// The node is attached.
unsafe fn wrap(id: usize, own: &Node) {
    // SAFETY: the node is live. `ExecProcNode` is its own function, or one of the server's that calls
    // `ExecProcNodeReal`.
    unsafe {
        let state = own.state.get();
        let (real, Some(view)) = ((*state).ExecProcNodeReal, Ref::new(state)) else { return };
        let is_parallel_join =
            view.type_ == NodeTag::T_HashJoinState && (*view.plan).parallel_aware;
        if own.real.get().is_some() || (is_parallel_join && is_building(view)) {
            return;
        }
        own.real.set(real);
        own.target.set(real);
        let trampoline = TRAMPOLINES.as_flattened().get(id).copied();
        (&raw mut (*state).ExecProcNodeReal).write_volatile(trampoline);
        if (*state).ExecProcNode.zip(real).is_some_and(|(outer, real)| ptr::fn_addr_eq(outer, real))
        {
            (&raw mut (*state).ExecProcNode).write_volatile(trampoline);
        }
    }
}

/// Gives the nodes their own functions back, so that a cursor's plan can run again later.
///
/// # Safety
/// The attached plan is live, none of its nodes is running, and no tick uses it any more.
pub unsafe fn detach() {
    // SAFETY: the plan is live.
    unsafe { take_description_request() };
    for (id, own) in attached() {
        own.parent.set(OUTPUT);
        let (state, real) = (own.state.replace(null_mut()), own.real.replace(None));
        // SAFETY: the node is live, and nothing else is using it.
        for function in unsafe { [&mut (*state).ExecProcNode, &mut (*state).ExecProcNodeReal] } {
            if is_trampoline_of(id, *function) {
                *function = real;
            }
        }
    }
    COUNT.set(0);
    WINDOW_LEFT.set(0);
}

/// Opens a window, unless one is open. Until its first call, it charges the node that `guess` returns
/// for the one that was called last.
///
/// # Safety
/// A plan is attached.
pub unsafe fn open_window(guess: impl FnOnce(usize) -> usize) {
    for (id, own) in attached() {
        // SAFETY: the node is attached.
        unsafe { wrap(id, own) };
        own.target.set(Some(exec_profiled));
    }
    let left = WINDOW_LEFT.replace(WINDOW_CALLS);
    if left == 0 {
        CURRENT_SINCE[0].set(clock::ticks());
        CURRENT_SINCE[1].set(clock::reads_so_far() as u64);
        CURRENT.set(guess(LAST_CALLED.get() as usize));
        IS_GUESSED.set(true);
    } else if IS_GUESSED.get() {
        switch(guess(LAST_CALLED.get() as usize));
    }
}

/// Returns the ticks and the reads that all windows have charged to a node.
pub fn profiled(id: usize) -> [u64; 2] {
    let charged = [node(id).window_ticks.get(), node(id).window_reads.get()];
    if WINDOW_LEFT.get() == 0 || CURRENT.get() != id {
        return charged;
    }
    let now = [clock::ticks(), clock::reads_so_far() as u64];
    [0, 1].map(|at| charged[at] + now[at].saturating_sub(CURRENT_SINCE[at].get()))
}

/// Charges the current node, and makes `to` current.
fn switch(to: usize) {
    let from = node(CURRENT.get());
    from.window_ticks.add(CURRENT_SINCE[0].advance_to(clock::ticks()));
    from.window_reads.add(CURRENT_SINCE[1].advance_to(clock::reads_so_far() as u64));
    CURRENT.set(to);
}

unsafe extern "C-unwind" fn exec_profiled(state: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: only the trampoline of an attached node leads here, and this frame holds nothing to drop.
    unsafe {
        describe_if_wanted();
        let id = (*(*state).plan).plan_node_id as usize;
        let own = node(id);
        let is_subplan = own.parent.get() == OUTPUT && id != TOP.get();
        let caller = if is_subplan { CURRENT.get() } else { own.parent.get() };
        IS_GUESSED.set(false);
        switch(id);
        let left = WINDOW_LEFT.get().saturating_sub(1);
        WINDOW_LEFT.set(left);
        if left == 0 {
            // A tick may wrap a node at any moment, so one that is not wrapped yet is left alone.
            for (_, node) in attached().filter(|(_, node)| node.real.get().is_some()) {
                node.target.set(node.real.get());
            }
        }
        let slot = own.real.get().unwrap_unchecked()(state);
        own.profiled_calls.add(1);
        if is_end(slot) {
            own.profiled_ends.add(1);
            own.calls_at_end.set(own.calls.get());
        }
        if WINDOW_LEFT.get() > 0 {
            switch(caller);
        }
        slot
    }
}

/// Has the plan described at the next point where the executor may call any function. Filters are
/// such points too, because a scan that finds no row does not return.
///
/// # Safety
/// A plan is attached.
pub unsafe fn request_description() {
    for (_, own) in attached() {
        // SAFETY: the node is live. The server replaces a filter's function only by one that does the
        // same, so it does no harm if it overwrites ours.
        unsafe {
            let filter = (*own.state.get()).qual;
            if !filter.is_null() && own.filter.get().is_none() {
                own.filter.set((*filter).evalfunc);
                (&raw mut (*filter).evalfunc).write_volatile(EVAL_DESCRIBING);
            }
        }
    }
    WANTS_DESCRIPTION.set(true);
}

/// Undoes [`request_description`], and returns whether there was a request.
///
/// # Safety
/// The attached plan is live, if there is one.
unsafe fn take_description_request() -> bool {
    for (_, own) in attached() {
        let Some(original) = own.filter.replace(None) else { continue };
        // SAFETY: the node is live, and has a filter.
        let function = unsafe { &mut (*(*own.state.get()).qual).evalfunc };
        if function.zip(EVAL_DESCRIBING).is_some_and(|(found, ours)| ptr::fn_addr_eq(found, ours)) {
            *function = Some(original);
        }
    }
    WANTS_DESCRIPTION.replace(false)
}

/// # Safety
/// The executor may call any function here, and no calling frame holds anything to drop.
#[inline(always)]
pub unsafe fn describe_if_wanted() {
    // SAFETY: a request is made only for an attached plan, and is taken back when that is detached.
    unsafe {
        if WANTS_DESCRIPTION.get() && take_description_request() {
            description::publish();
        }
    }
}

unsafe extern "C-unwind" fn eval_describing(
    filter: *mut ExprState,
    context: *mut ExprContext,
    is_null: *mut bool,
) -> Datum {
    // SAFETY: the first call gives the filter its own function back. This frame holds nothing to drop.
    unsafe {
        describe_if_wanted();
        (*filter).evalfunc.unwrap_unchecked()(filter, context, is_null)
    }
}
