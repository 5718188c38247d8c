//! Measures each operator's own CPU time and logical reads while a plan runs.
//!
//! Every node's `ExecProcNode` is wrapped. On entry and on exit, the cycles and buffer reads since
//! the last such switch go to the operator that was current, so shares are exclusive whoever calls
//! whom. [`stopwatch`] keeps the time, [`wrapper`] makes the switches, and [`readout`] turns the
//! counts into measurements, with those of parallel [`workers`]. [`space`] watches memory.

mod readout;
mod space;
mod stopwatch;
mod workers;
mod wrapper;

use std::ptr::{self, NonNull};

use pgrx::pg_sys::{self, NodeTag};
use resource_model::plan::Role;

pub use workers::is_metered_worker;

use crate::pg::ffi::node::Ref;
use crate::pg::plan::tree::TreeNode;
use stopwatch::{Account, Stopwatch};

/// An `instrument_options` bit that the server gives no meaning. Any option makes it allocate an
/// `Instrumentation` for every node, in which it counts loops and filtered rows; none but its own
/// makes it read a clock.
pub const COUNT_ROWS: i32 = 1 << 29;

type ExecProcNode =
    unsafe extern "C-unwind" fn(*mut pg_sys::PlanState) -> *mut pg_sys::TupleTableSlot;

/// What is kept for one node.
#[repr(C)]
struct Gauge {
    /// First, so that a pointer to a gauge is a pointer to its account.
    account: Account,
    state: *mut pg_sys::PlanState,
    real: Option<ExecProcNode>,
    /// Where rows are counted: the node's instrumentation, or a dummy if the server counts them.
    counts: *mut pg_sys::Instrumentation,
    /// Who is current after a row, and after the last one. Null for the top of a SubPlan, whose
    /// caller varies. A Hash node is never called through the wrapper: it is current between the
    /// rows of its input.
    after_row: *mut Gauge,
    after_end: *mut Gauge,
    /// Whether the end of this node's rows may set its parent off on a long task, such as a sort.
    ends_phase: bool,
    entered: bool,
    finished_loops: u64,
}

/// The phases in which a plan's nodes run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Run,
    Finish,
}

/// The meter of one executing plan. It lives as long as the plan's executor state.
pub struct Meter {
    stopwatch: Stopwatch,
    estate: *mut pg_sys::EState,
    /// By `plan_node_id`, followed by the output's and the triggers'. Raw, because the gauges
    /// point at each other.
    gauges: NonNull<[Gauge]>,
    /// The `plan_node_id` and the parent's position for each node, in plan order.
    order: Vec<(usize, Option<usize>)>,
    /// Whether nobody else asked for instrumentation, so that it may be used freely.
    owns_instrumentation: bool,
    dummy: pg_sys::Instrumentation,
    startup_cpu_ns: u64,
    wrapped: bool,
}

impl Meter {
    /// Makes a meter, unless the plan is parallel and someone else instruments it: the workers'
    /// figures travel in fields that would then be taken.
    ///
    /// # Safety
    /// `query` has just been started with [`COUNT_ROWS`], and `nodes` are its nodes. The result is
    /// freed with [`Meter::free`], no earlier than the executor state.
    pub unsafe fn new(
        query: *mut pg_sys::QueryDesc,
        nodes: &[TreeNode],
        startup_cpu_ns: u64,
    ) -> Option<NonNull<Self>> {
        // SAFETY: the caller's promise.
        let (estate, parallel, options) = unsafe {
            (
                (*query).estate,
                (*(*query).plannedstmt).parallelModeNeeded,
                (*query).instrument_options,
            )
        };
        let owns_instrumentation = options == COUNT_ROWS || is_metered_worker(options);
        if (parallel && !owns_instrumentation)
            || nodes.iter().any(|node| node.state.instrument.is_null())
        {
            return None;
        }
        let order: Vec<_> =
            nodes.iter().map(|node| (node.plan.plan_node_id as usize, node.parent)).collect();
        let slots = order.iter().map(|(id, _)| id + 1).max()?;
        // A custom scan may run plans that the planner never numbered.
        let mut taken = vec![false; slots];
        if order.iter().any(|&(id, _)| std::mem::replace(&mut taken[id], true)) {
            return None;
        }
        let gauges: Box<[Gauge]> = (0..slots + 2).map(|_| Gauge::idle()).collect();
        let meter = NonNull::from(Box::leak(Box::new(Self {
            // SAFETY: the caller's promise.
            stopwatch: unsafe { Stopwatch::new(estate) },
            estate,
            gauges: NonNull::from(Box::leak(gauges)),
            order,
            owns_instrumentation,
            dummy: pg_sys::Instrumentation::default(),
            startup_cpu_ns,
            wrapped: false,
        })));
        // SAFETY: the meter was just made, and the executor state is the caller's promise.
        unsafe {
            Self::connect(meter.as_ptr(), nodes);
            if parallel {
                (*estate).es_instrument = workers::OPTIONS;
            }
        }
        wrapper::register(meter);
        Some(meter)
    }

    /// # Safety
    /// `meter` came from [`Meter::new`], and no node of its plan runs again.
    pub unsafe fn free(meter: NonNull<Self>) {
        wrapper::unregister(meter);
        // SAFETY: both were leaked from boxes in `new`.
        unsafe { drop(Box::from_raw(Box::from_raw(meter.as_ptr()).gauges.as_ptr())) };
    }

    /// # Safety
    /// `meter` is live, and `nodes` are those that it was made for.
    unsafe fn connect(meter: *mut Self, nodes: &[TreeNode]) {
        // SAFETY: every node has a gauge and instrumentation, as `new` checked.
        unsafe {
            let dummy = &raw mut (*meter).dummy;
            let gauge_of = |at: Option<usize>| match at {
                Some(at) => (*meter).gauge(nodes[at].plan.plan_node_id as usize),
                None => (*meter).pseudo_gauge(Phase::Run),
            };
            for (at, node) in nodes.iter().enumerate() {
                let (gauge, instrument) = (&mut *gauge_of(Some(at)), node.state.instrument);
                let parent = node.parent.map(|parent| nodes[parent]);
                let parent_tag = parent.map(|parent| parent.plan.type_);
                gauge.state = node.state.as_ptr();
                // The server counts the rows of an asynchronous scan itself, as it hands them on.
                let counts_rows = (*meter).owns_instrumentation && !node.state.async_capable;
                gauge.counts = if counts_rows { instrument } else { dummy };
                if node.subplan.is_none() {
                    let hash = parent.filter(|_| parent_tag == Some(NodeTag::T_Hash));
                    gauge.after_row = gauge_of(node.parent);
                    gauge.after_end = gauge_of(hash.map_or(node.parent, |hash| hash.parent));
                    let probed =
                        node.role == Role::Inner && parent_tag == Some(NodeTag::T_NestLoop);
                    gauge.ends_phase = !probed && parent_tag != Some(NodeTag::T_Memoize);
                }
                // Bitmap nodes have no child to hang a switch on, so the server times them.
                if builds_bitmap(node.state) {
                    (*instrument).need_timer = true;
                    (*instrument).need_bufusage = true;
                }
            }
        }
    }

    /// Starts the clock for a call of `ExecutorRun` or `ExecutorFinish`.
    ///
    /// # Safety
    /// `meter` is live, and none of its nodes is running.
    pub unsafe fn resume(meter: NonNull<Self>, phase: Phase) {
        let meter = meter.as_ptr();
        // SAFETY: the caller's promise.
        unsafe {
            // Not at start: a parallel worker picks the code of its hash joins after that.
            if !std::mem::replace(&mut (*meter).wrapped, true) {
                for at in 0..(*meter).order.len() {
                    let id = (&(*meter).order)[at].0;
                    wrapper::wrap((*meter).gauge(id), (*meter).owns_instrumentation);
                }
            }
            let idle = (*meter).pseudo_gauge(phase);
            (*meter).stopwatch.start(&raw mut (*idle).account);
        }
    }

    /// # Safety
    /// As for [`Meter::resume`], which came before.
    pub unsafe fn pause(meter: NonNull<Self>) {
        wrapper::forget_running();
        // SAFETY: the caller's promise.
        unsafe { (*meter.as_ptr()).stopwatch.stop() };
    }

    fn gauge(&self, id: usize) -> *mut Gauge {
        debug_assert!(id < self.gauges.len());
        self.gauges.as_ptr().cast::<Gauge>().wrapping_add(id)
    }

    /// The gauge that is current in a phase while no node is.
    fn pseudo_gauge(&self, phase: Phase) -> *mut Gauge {
        self.gauge(self.gauges.len() - 2 + phase as usize)
    }
}

impl Gauge {
    fn idle() -> Self {
        Self {
            account: Account::default(),
            state: ptr::null_mut(),
            real: None,
            counts: ptr::null_mut(),
            after_row: ptr::null_mut(),
            after_end: ptr::null_mut(),
            ends_phase: false,
            entered: false,
            finished_loops: 0,
        }
    }
}

fn builds_bitmap(state: Ref<pg_sys::PlanState>) -> bool {
    matches!(
        state.type_,
        NodeTag::T_BitmapIndexScanState | NodeTag::T_BitmapAndState | NodeTag::T_BitmapOrState
    )
}
