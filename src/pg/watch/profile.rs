//! Adds what this process has counted of a plan to the plan's slot in shared memory.
//!
//! A leader and its workers add to the same slot, so a worker's figures stay when it exits. A tick calls
//! all of this, so nothing here allocates, waits or panics.

use std::sync::atomic::Ordering::Relaxed;

use pgrx::pg_sys::{self, PlanState};

use super::cell::SignalCell;
use super::nodes::{self, Node};
use super::position::{self, Position};
use super::process::Used;
use crate::pg::ffi::compat;
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::ipc::activity::{
    ENTRIES, HAS_ALL_INPUT, JIT, NodeField, OUTPUT, PlanField, PlanSlot, WAS_ACTIVE,
};
use crate::pg::plan::operator;

/// The values of a node's counters that have been added to the slot.
struct Added {
    calls: SignalCell<u64>,
    profiled_calls: SignalCell<u64>,
    profiled_ends: SignalCell<u64>,
    entries: SignalCell<u64>,
    /// The profiled ticks and reads, and how much each rose by at this tick.
    profiled: [SignalCell<u64>; 2],
    rise: [SignalCell<u64>; 2],
    /// A scan was seen under way.
    has_begun: SignalCell<bool>,
    has_ended: SignalCell<bool>,
}

static ADDED: [Added; ENTRIES] = [const {
    Added {
        calls: SignalCell::new(0),
        profiled_calls: SignalCell::new(0),
        profiled_ends: SignalCell::new(0),
        entries: SignalCell::new(0),
        profiled: [const { SignalCell::new(0) }; 2],
        rise: [const { SignalCell::new(0) }; 2],
        has_begun: SignalCell::new(false),
        has_ended: SignalCell::new(false),
    }
}; ENTRIES];

/// This process's usage that has been divided among the nodes, or came before they were attached.
static DIVIDED: [SignalCell<u64>; 2] = [const { SignalCell::new(0) }; 2];
static JIT_NS: SignalCell<u64> = SignalCell::new(0);
static BUSIEST: SignalCell<usize> = SignalCell::new(0);
static IS_FIRST_UPDATE: SignalCell<bool> = SignalCell::new(false);

/// What one update has found.
pub struct Update {
    /// The node where most of the time since the last update went.
    pub busiest: usize,
    pub has_advanced: bool,
}

fn state_of(node: &Node) -> Option<Ref<'_, PlanState>> {
    // SAFETY: the pointer is null, or an attached node that does not run during a tick.
    unsafe { Ref::new(node.state.get()) }
}

fn position_of(id: usize, node: &Node) -> Position {
    let parent = state_of(nodes::node(node.parent.get()));
    state_of(node).map_or_else(Position::default, |state| {
        Position::of(state, parent, ADDED[id].has_begun.get())
    })
}

fn jit_ns(query: Ref<pg_sys::QueryDesc>) -> u64 {
    let jit = follow!(query, estate).and_then(|estate| follow!(estate, es_jit));
    jit.map_or(0, |jit| compat::jit_ns(&jit.instr) as u64)
}

/// Returns whether the plan in a leader's slot is the one that a worker runs a part of.
pub fn is_part_of(query: Ref<pg_sys::QueryDesc>, slot: PlanSlot) -> bool {
    let top = follow!(query, planstate).and_then(|top| follow!(top, plan));
    top.is_some_and(|top| {
        let word = |field| slot.node(top.plan_node_id as usize, field).load(Relaxed);
        word(NodeField::Operator) == operator::of(top) as u64 + 1
            && word(NodeField::PlannedRows) == top.plan_rows.to_bits()
    })
}

/// Begins to count a plan. `used` is this process's usage now, of which `uncounted_cpu_ns` belongs to
/// the statement.
///
/// # Safety
/// As for [`nodes::attach`].
pub unsafe fn begin(
    query: Ref<pg_sys::QueryDesc>,
    slot: PlanSlot,
    is_leader: bool,
    used: Used,
    uncounted_cpu_ns: u64,
) {
    // SAFETY: the caller detaches the plan in time.
    let is_whole = unsafe { nodes::attach(query) };
    slot.word(PlanField::IsCut).fetch_or(u64::from(!is_whole), Relaxed);
    slot.word(PlanField::UncountedCpu).fetch_add(uncounted_cpu_ns, Relaxed);
    for (id, node) in nodes::attached().chain([(OUTPUT, nodes::node(OUTPUT))]) {
        let added = &ADDED[id];
        [&added.calls, &added.profiled_calls, &added.profiled_ends]
            .into_iter()
            .chain(&added.profiled)
            .for_each(|own| own.set(0));
        added.has_begun.set(false);
        added.has_ended.set(false);
        let position = position_of(id, node);
        added.entries.set(position.entries);
        if let Some(plan) =
            state_of(node).and_then(|state| follow!(state, plan)).filter(|_| is_leader)
        {
            let words = [
                (NodeField::Operator, operator::of(plan) as u64 + 1),
                (NodeField::Parent, node.parent.get() as u64),
                (NodeField::PlannedRows, plan.plan_rows.to_bits()),
                (NodeField::FirstPosition, position.share.unwrap_or(0.0).to_bits()),
            ];
            words.into_iter().for_each(|(field, word)| slot.node(id, field).store(word, Relaxed));
        }
    }
    DIVIDED[0].set(used.cpu_ns);
    DIVIDED[1].set(used.reads);
    JIT_NS.set(jit_ns(query));
    slot.node(JIT, NodeField::Cpu).fetch_add(JIT_NS.get().min(uncounted_cpu_ns), Relaxed);
    BUSIEST.set(OUTPUT);
    // SAFETY: the plan was just attached.
    unsafe { update(query, slot, used) };
    IS_FIRST_UPDATE.set(true);
}

/// Adds what has happened since the last update, and opens the next window.
///
/// # Safety
/// [`begin`] was called for `query` and `slot`, and the plan is still attached.
pub unsafe fn update(query: Ref<pg_sys::QueryDesc>, slot: PlanSlot, used: Used) -> Update {
    let is_first = IS_FIRST_UPDATE.replace(false);
    let mut has_advanced = false;
    for (id, node) in nodes::attached() {
        has_advanced |= add_counts(id, node, slot, is_first);
    }
    let has_read = used.reads > DIVIDED[1].get();
    let earlier = BUSIEST.get();
    let divided_ns = divide(slot, 0, NodeField::Cpu, used.cpu_ns);
    divide(slot, 1, NodeField::Reads, used.reads);

    // The compiler reports its time only when it has finished. Until then that went to a node.
    let mut compiled_ns = JIT_NS.advance_to(jit_ns(query));
    for id in [earlier, BUSIEST.get()].into_iter().filter(|_| divided_ns > 0) {
        let take = |cpu_ns: u64| Some(cpu_ns.saturating_sub(compiled_ns));
        let taken = slot
            .node(id, NodeField::Cpu)
            .fetch_update(Relaxed, Relaxed, take)
            .unwrap_or(0)
            .min(compiled_ns);
        slot.node(JIT, NodeField::Cpu).fetch_add(taken, Relaxed);
        compiled_ns -= taken;
    }
    // SAFETY: the plan is attached.
    unsafe { nodes::open_window(|last| working_node(last, has_advanced || has_read)) };
    Update { busiest: BUSIEST.get(), has_advanced }
}

/// Adds one node's counts and position, and returns whether any has changed.
fn add_counts(id: usize, node: &Node, slot: PlanSlot, is_first: bool) -> bool {
    let (added, position) = (&ADDED[id], position_of(id, node));
    let add = |field, amount: u64| {
        if amount > 0 {
            slot.node(id, field).fetch_add(amount, Relaxed);
        }
        amount > 0
    };
    let (calls, had_calls) = (node.calls.get(), added.calls.get() > 0);
    add(NodeField::Processes, u64::from(calls > 0 && !had_calls));
    add(NodeField::ProfiledCalls, added.profiled_calls.advance_to(node.profiled_calls.get()));
    add(NodeField::ProfiledEnds, added.profiled_ends.advance_to(node.profiled_ends.get()));
    let mut has_changed = add(NodeField::Calls, added.calls.advance_to(calls));
    has_changed |= add(NodeField::Examined, added.entries.advance_to(position.entries));
    slot.node(id, NodeField::Examined).fetch_max(position.rows, Relaxed);
    slot.node(id, NodeField::Batches).fetch_max(position.batches, Relaxed);
    if let Some(share) = position.share {
        // The bits of positive numbers are in the order of the numbers.
        let has_moved = slot.node(id, NodeField::Position).fetch_max(share.to_bits(), Relaxed)
            < share.to_bits();
        has_changed |= has_moved;
        added.has_begun.set(true);
        if has_moved && position.batches > 1 {
            slot.node(id, NodeField::Examined).store(calls, Relaxed);
        }
    }
    if position.has_ended || (calls > 0 && node.calls_at_end.get() == calls) {
        add(NodeField::EndedProcesses, u64::from(!added.has_ended.replace(true)));
    }
    let flags = [(WAS_ACTIVE, is_first && has_changed), (HAS_ALL_INPUT, position.has_all_input)];
    let flags = flags.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum();
    slot.node(id, NodeField::Flags).fetch_or(flags, Relaxed);
    if let Some(cte) = state_of(node).and_then(position::ended_cte).filter(|&cte| cte < OUTPUT) {
        slot.node(cte, NodeField::EndedProcesses).fetch_max(1, Relaxed);
    }
    has_changed
}

/// Divides the CPU time or the reads since they were last divided, as the windows since then have seen
/// them. If those have seen none, they wait for the next update. Returns the amount divided.
fn divide(slot: PlanSlot, kind: usize, field: NodeField, total: u64) -> u64 {
    let ids = || nodes::attached().map(|(id, _)| id).chain([OUTPUT]);
    for id in ids() {
        ADDED[id].rise[kind].set(ADDED[id].profiled[kind].advance_to(nodes::profiled(id)[kind]));
    }
    let rise = |id: usize| ADDED[id].rise[kind].get();
    let seen: u64 = ids().map(rise).sum();
    if seen == 0 {
        return 0;
    }
    let amount = DIVIDED[kind].advance_to(total);
    for id in ids().filter(|&id| rise(id) > 0) {
        slot.node(id, field)
            .fetch_add((amount as f64 * rise(id) as f64 / seen as f64).round() as u64, Relaxed);
    }
    if kind == 0 {
        BUSIEST.set(ids().max_by_key(|&id| rise(id)).unwrap_or(OUTPUT));
    }
    amount
}

/// Returns the node that is at work although no call shows it. That is the one that was called last, or
/// one above it, because a return is not counted.
fn working_node(last: usize, is_moving: bool) -> usize {
    let all = || nodes::attached().filter_map(|(id, node)| Some((id, state_of(node)?)));
    let is_under_way =
        |id: usize| position_of(id, nodes::node(id)).share.is_some_and(|share| share < 1.0);
    let is_scanning = |&(id, state): &(usize, Ref<PlanState>)| {
        state.type_ == pg_sys::NodeTag::T_SeqScanState && is_under_way(id)
    };
    // Before any call, the deepest node that may be at work stands in.
    let deepest = || {
        let top =
            all().find(|&(id, _)| nodes::node(id).parent.get() == OUTPUT).map(|(_, state)| state);
        let chain = std::iter::successors(top, |&state| follow!(state, lefttree));
        let leaf = chain
            .last()
            .and_then(|leaf| follow!(leaf, plan))
            .map(|plan| plan.plan_node_id as usize);
        all().find(is_scanning).map(|(id, _)| id).or(leaf).map_or(OUTPUT, |id| id.min(OUTPUT))
    };
    let last = if last == OUTPUT { deepest() } else { last };
    let state = |id: usize| state_of(nodes::node(id));
    if is_moving || state(last).is_some_and(|own| is_scanning(&(last, own))) {
        return last;
    }
    let mut above = std::iter::successors(Some(last), |&id| {
        (id != OUTPUT).then(|| nodes::node(id).parent.get())
    });
    above.find(|&id| state(id).is_some_and(position::is_unsorted)).unwrap_or(last)
}
