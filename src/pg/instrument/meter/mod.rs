//! Measures each plan node's own CPU time and logical reads while a plan runs.
//!
//! EXPLAIN ANALYZE's timers give wall time that includes a node's children, and slow cheap nodes
//! down. Here every node's `ExecProcNode` is wrapped instead, and one node is *current* at any
//! moment. When control enters or leaves a node, the ticks and buffer reads since the last such
//! switch are charged to the node that was current. So each node's figures exclude its children's.
//!
//! - This file makes a [`Meter`] for a plan, and starts and stops it.
//! - [`wrapper`] replaces `ExecProcNode`, counts rows, and switches the current node.
//! - [`timer`] charges time and reads to the current node, and samples the time of fast nodes.
//! - [`memory`] tracks peak memory and temporary files.
//! - [`parallel`] carries a parallel worker's figures to its leader.
//! - [`measurements`] turns all these counters into a measurement for each operator.

mod measurements;
mod memory;
mod parallel;
mod timer;
mod wrapper;

use std::ptr::{self, NonNull};

use pgrx::pg_sys::{self, NodeTag};
use resource_model::plan::Role;

pub use parallel::is_metered_worker;
pub use wrapper::is_end;

use super::StartedQuery;
use crate::pg::ffi::node::Ref;
use crate::pg::plan::tree::TreeNode;
use timer::{NodeCounters, Timer};

/// A bit of `instrument_options` to which the server gives no meaning. Any option makes the server
/// allocate an `Instrumentation` for every node, in which it counts loops and filtered rows. Only
/// its own `INSTRUMENT_TIMER` makes it read a clock.
pub const COUNT_ROWS: i32 = 1 << 29;

/// The number of node meters that belong to no plan node: one for each [`Phase`].
const PSEUDO_NODES: usize = 2;

pub type ExecProcNode =
    unsafe extern "C-unwind" fn(*mut pg_sys::PlanState) -> *mut pg_sys::TupleTableSlot;

/// The part of a [`Meter`] that belongs to one plan node.
#[repr(C)]
struct NodeMeter {
    /// This field comes first, so that a pointer to the struct is also a pointer to its counters.
    counters: NodeCounters,
    /// The plan node. It is null for a pseudo-node, and for a `plan_node_id` that is not in use.
    state: *mut pg_sys::PlanState,
    /// The node's own `ExecProcNodeReal`, which the wrapper calls.
    real: Option<ExecProcNode>,
    /// Where the wrapper counts rows: the node's instrumentation, or a dummy if the server counts
    /// them itself.
    instrument: *mut pg_sys::Instrumentation,
    /// The node that becomes current when this one returns a row, which is its parent. It is null
    /// for the top node of a SubPlan, whose caller varies.
    after_row: *mut NodeMeter,
    /// The node that becomes current when this one has no more rows. It differs from `after_row`
    /// only below a Hash. A Hash is never called through the wrapper, so it is current between the
    /// rows of its input, and the hash join takes over after the last.
    after_end: *mut NodeMeter,
    /// Whether the slice after the last row is always timed, because the parent may then begin a
    /// long task, such as sorting.
    times_after_end: bool,
    /// Whether the wrapper has been called for this node.
    entered: bool,
    /// How many times the node ran out of rows.
    finished_loops: u64,
}

/// The executor calls in which a plan's nodes run. What a phase uses outside every node is charged
/// to a pseudo-node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// `ExecutorRun`, whose pseudo-node is the `Output` operator.
    Run,
    /// `ExecutorFinish`, whose pseudo-node is the `Triggers` operator.
    Finish,
}

/// The meter of one executing plan. It is *live* from [`Meter::new`] until the plan's executor
/// state is freed, and so are the node meters and plan nodes that it points to.
///
/// It is handled through raw pointers, because the wrapper reaches it again from nested calls.
pub struct Meter {
    timer: Timer,
    estate: *mut pg_sys::EState,
    /// The node meters, indexed by `plan_node_id` and followed by the pseudo-nodes. The pointer is
    /// raw because they point at each other.
    nodes: NonNull<[NodeMeter]>,
    /// For each node in plan order, its `plan_node_id` and its parent's position in this list.
    order: Vec<(usize, Option<usize>)>,
    /// Whether nobody else asked for instrumentation, so that the meter may write to it.
    owns_instrumentation: bool,
    /// Takes the row counts of the nodes whose rows the server counts itself.
    dummy_instrument: pg_sys::Instrumentation,
    /// The CPU time of `ExecutorStart`.
    startup_cpu_ns: u64,
    /// Whether the wrapper has been installed on the nodes.
    wrapped: bool,
}

impl Meter {
    /// Makes a meter for a query that was started with [`COUNT_ROWS`].
    ///
    /// Returns `None` if a node lacks instrumentation or a `plan_node_id` of its own. It also does
    /// if the plan is parallel and someone else instruments it, because the workers' figures travel
    /// in fields that are then in use.
    ///
    /// # Safety
    /// `nodes` are all the nodes of `query`, which has not run and has no other meter. The result
    /// is passed to [`Meter::free`] when the executor state is freed, and no earlier.
    pub unsafe fn new(
        query: &StartedQuery,
        nodes: &[TreeNode],
        startup_cpu_ns: u64,
    ) -> Option<NonNull<Self>> {
        let (estate, options) = (query.view().estate, query.view().instrument_options);
        let is_parallel = query.is_parallel();
        let owns_instrumentation = options == COUNT_ROWS || is_metered_worker(options);
        if (is_parallel && !owns_instrumentation)
            || nodes.iter().any(|node| node.state.instrument.is_null())
        {
            return None;
        }
        let order: Vec<_> =
            nodes.iter().map(|node| (node.plan.plan_node_id as usize, node.parent)).collect();
        let id_count = order.iter().map(|(id, _)| id + 1).max()?;
        // A custom scan may run plans that the planner never numbered.
        let mut seen = vec![false; id_count];
        if order.iter().any(|&(id, _)| std::mem::replace(&mut seen[id], true)) {
            return None;
        }
        let node_meters: Box<[NodeMeter]> =
            (0..id_count + PSEUDO_NODES).map(|_| NodeMeter::unconnected()).collect();
        let meter = NonNull::from(Box::leak(Box::new(Self {
            // SAFETY: `estate` is that of a started query, and the meter is freed together with it.
            timer: unsafe { Timer::new(estate) },
            estate,
            nodes: NonNull::from(Box::leak(node_meters)),
            order,
            owns_instrumentation,
            dummy_instrument: pg_sys::Instrumentation::default(),
            startup_cpu_ns,
            wrapped: false,
        })));
        // SAFETY: the meter was just made for `nodes`. `estate` is valid, and no Gather has yet
        // passed its `es_instrument` on to workers.
        unsafe {
            Self::connect(meter.as_ptr(), nodes);
            if is_parallel {
                (*estate).es_instrument = parallel::WORKER_OPTIONS;
            }
        }
        wrapper::register(estate, meter);
        Some(meter)
    }

    /// # Safety
    /// `meter` came from [`Meter::new`] and is not used again, and no node of its plan runs again.
    pub unsafe fn free(meter: NonNull<Self>) {
        // SAFETY: `new` leaked both the meter and its node meters from boxes.
        unsafe {
            let meter = Box::from_raw(meter.as_ptr());
            wrapper::unregister(meter.estate);
            drop(Box::from_raw(meter.nodes.as_ptr()));
        }
    }

    /// Points each node meter at its plan node, and at the node meters that follow it.
    ///
    /// # Safety
    /// `meter` is live, and `nodes` are those that it was made for.
    unsafe fn connect(meter: *mut Self, nodes: &[TreeNode]) {
        // SAFETY: `new` checked that every node has instrumentation and a node meter of its own.
        unsafe {
            let dummy = &raw mut (*meter).dummy_instrument;
            let meter_at = |at: Option<usize>| match at {
                Some(at) => (*meter).node(nodes[at].plan.plan_node_id as usize),
                None => (*meter).node((*meter).pseudo_node_id(Phase::Run)),
            };
            for (at, node) in nodes.iter().enumerate() {
                let (own, instrument) = (&mut *meter_at(Some(at)), node.state.instrument);
                let parent = node.parent.map(|parent| nodes[parent]);
                let parent_tag = parent.map(|parent| parent.plan.type_);
                own.state = node.state.as_ptr();
                // The server counts the rows of an asynchronous scan itself, as it hands them on.
                let counts_rows = (*meter).owns_instrumentation && !node.state.async_capable;
                own.instrument = if counts_rows { instrument } else { dummy };
                if node.subplan.is_none() {
                    let hash = parent.filter(|_| parent_tag == Some(NodeTag::T_Hash));
                    own.after_row = meter_at(node.parent);
                    own.after_end = meter_at(hash.map_or(node.parent, |hash| hash.parent));
                    // A node that is rescanned for each outer row ends too often to be timed.
                    let is_loop_inner =
                        node.role == Role::Inner && parent_tag == Some(NodeTag::T_NestLoop);
                    own.times_after_end = !is_loop_inner && parent_tag != Some(NodeTag::T_Memoize);
                }
                // Neither a bitmap node nor any child of one is called through the wrapper, so the
                // server has to time them.
                if builds_bitmap(node.state) {
                    (*instrument).need_timer = true;
                    (*instrument).need_bufusage = true;
                }
            }
        }
    }

    /// Starts the timer for a call of `ExecutorRun` or `ExecutorFinish`. A partial call fetches
    /// only some of the rows.
    ///
    /// # Safety
    /// `meter` is live, and none of its nodes is running.
    pub unsafe fn resume(meter: NonNull<Self>, phase: Phase, is_partial: bool) {
        let meter = meter.as_ptr();
        // SAFETY: no wrapper is using the meter. `order` lists only connected node meters, and all
        // node meters last as long as the timer.
        unsafe {
            // Wrapping waits for the first run, because a parallel worker sets the `ExecProcNode`
            // of its hash joins after `ExecutorStart`.
            if !std::mem::replace(&mut (*meter).wrapped, true) {
                for at in 0..(*meter).order.len() {
                    let id = (&(*meter).order)[at].0;
                    wrapper::install((*meter).node(id), (*meter).owns_instrumentation);
                }
            }
            let pseudo_node = (*meter).node((*meter).pseudo_node_id(phase));
            (*meter).timer.start(&raw mut (*pseudo_node).counters, !is_partial);
        }
    }

    /// Stops the timer at the end of a phase.
    ///
    /// # Safety
    /// `meter` is live and has been resumed, and none of its nodes is running.
    pub unsafe fn pause(meter: NonNull<Self>, phase: Phase) {
        wrapper::clear_running();
        // SAFETY: `resume` started the timer, and no wrapper is using the meter.
        unsafe {
            let timer = &mut (*meter.as_ptr()).timer;
            timer.stop();
            if phase == Phase::Finish {
                timer.memory.poll();
            }
        }
    }

    fn node(&self, id: usize) -> *mut NodeMeter {
        debug_assert!(id < self.nodes.len());
        self.nodes.as_ptr().cast::<NodeMeter>().wrapping_add(id)
    }

    /// Returns the index of the node meter that is current in `phase` while no plan node is.
    fn pseudo_node_id(&self, phase: Phase) -> usize {
        self.nodes.len() - PSEUDO_NODES + phase as usize
    }
}

impl NodeMeter {
    fn unconnected() -> Self {
        Self {
            counters: NodeCounters::default(),
            state: ptr::null_mut(),
            real: None,
            instrument: ptr::null_mut(),
            after_row: ptr::null_mut(),
            after_end: ptr::null_mut(),
            times_after_end: false,
            entered: false,
            finished_loops: 0,
        }
    }
}

/// Returns whether the node produces a bitmap, through `MultiExecProcNode`, instead of rows.
fn builds_bitmap(state: Ref<pg_sys::PlanState>) -> bool {
    matches!(
        state.type_,
        NodeTag::T_BitmapIndexScanState | NodeTag::T_BitmapAndState | NodeTag::T_BitmapOrState
    )
}
