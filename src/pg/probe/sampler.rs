//! Wraps every node of a probed plan, below the meter's wrapper.
//!
//! It counts each node's rows by cluster, hands drivers to [`super::driver`], and stands in for the
//! nodes that would write or lock. It is unguarded: it holds nothing to drop, and never panics.

use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use pgrx::pg_sys::{self, NodeTag, PlanState, TupleTableSlot};
use resource_model::plan::{Attribute, Plan, Role};
use resource_model::probe::{Pace, Strategy};
use resource_model::{Measurement, PartialNode};

use super::driver::{self, DriverState};
use super::lookup::Lookup;
use crate::pg::ffi::clock;
use crate::pg::ffi::compat::unguarded as server;
use crate::pg::ffi::node::{Ref, follow, integers, members};
use crate::pg::instrument::meter::{ExecProcNode, is_end};
use crate::pg::plan::tree::TreeNode;

/// The sampler of the probe that is running. Probes do not nest.
static RUNNING: AtomicPtr<Sampler> = AtomicPtr::new(null_mut());

/// A count, by cluster.
#[derive(Clone, Copy, Default)]
struct Clustered {
    current: f64,
    /// The sum of the squares of the earlier clusters.
    squares: f64,
}

impl Clustered {
    fn closed(self) -> Self {
        Self { current: 0.0, squares: self.squares + self.current * self.current }
    }
}

/// The part of a [`Sampler`] that belongs to one plan node.
pub struct NodeSampler {
    pub state: *mut PlanState,
    /// The node's own `ExecProcNodeReal`.
    pub real: ExecProcNode,
    /// The node that this one is an input of, or null.
    consumer: *mut NodeSampler,
    /// For a CTE Scan, the top of its CTE.
    cte: *mut NodeSampler,
    /// For the top of an InitPlan, the parameters that it sets.
    sets: Vec<i32>,
    driver: Option<DriverState>,
    lookup: Option<Lookup>,
    /// The cluster that the node last had a row from.
    cluster: u64,
    examined: Clustered,
    passed: Clustered,
    /// The rows that the node's filter had removed when they were last counted.
    pub filtered_seen: f64,
    /// Rows that it or a node below it would have returned have been left out.
    is_partial: bool,
    /// It has been kept from returning a row that was computed from a part of its input.
    is_silenced: bool,
    /// It is a join that has only unmatched inner rows left, and is not to return them.
    is_stopped: bool,
    has_ended: bool,
}

impl NodeSampler {
    pub fn count_examined(&mut self, cluster: u64) {
        self.enter(cluster);
        self.examined.current += 1.0;
    }

    pub fn count_passed(&mut self) {
        self.passed.current += 1.0;
    }

    fn enter(&mut self, cluster: u64) {
        if std::mem::replace(&mut self.cluster, cluster) != cluster {
            (self.examined, self.passed) = (self.examined.closed(), self.passed.closed());
        }
    }
}

/// The sampler of one plan. It is handled through raw pointers, as the meter is.
pub struct Sampler {
    /// The nodes in plan order. The pointer is raw because they point at each other.
    nodes: NonNull<[NodeSampler]>,
    /// The same nodes, by `plan_node_id`.
    by_id: Vec<*mut NodeSampler>,
    pub pace: Pace,
    /// The number of the cluster that a driver has last begun.
    pub cluster: u64,
    /// The driver that the time is charged to, or null.
    pub active: *mut DriverState,
    started_ns: u64,
    charged_until_ms: f64,
    hides_rows: bool,
    fetched_rows: f64,
}

impl Sampler {
    /// # Safety
    /// `sources` are all the nodes of a started plan that has not run, each with instrumentation and
    /// a `plan_node_id` of its own. `plan` and `strategy` describe them, and the current memory
    /// context is the executor's.
    pub unsafe fn new(
        sources: &[TreeNode],
        plan: &Plan,
        strategy: &Strategy,
        started_ns: u64,
    ) -> NonNull<Self> {
        let node = |(at, source): (usize, &TreeNode)| NodeSampler {
            state: source.state.as_ptr(),
            real: source.state.ExecProcNodeReal.unwrap_or(exec_sampled),
            consumer: null_mut(),
            cte: null_mut(),
            sets: (source.subplan.filter(|_| source.role != Role::Cte))
                .map_or(Vec::new(), |own| integers(follow!(own, setParam)).collect()),
            // SAFETY: the node is started and has not run.
            driver: strategy.drivers[at]
                .and_then(|own| unsafe { DriverState::new(source.state.as_ptr(), own, at as u64) }),
            // SAFETY: the same holds, and the memory context is the executor's.
            lookup: strategy.lookups[at]
                .and_then(|_| unsafe { Lookup::new(source.state.as_ptr()) }),
            cluster: 0,
            examined: Clustered::default(),
            passed: Clustered::default(),
            filtered_seen: 0.0,
            is_partial: false,
            is_silenced: false,
            is_stopped: false,
            has_ended: false,
        };
        let mut nodes: Box<[NodeSampler]> = sources.iter().enumerate().map(node).collect();
        for (at, &scan) in strategy.lookups.iter().enumerate() {
            let scan = scan.filter(|_| nodes[at].lookup.is_some());
            if let Some(own) = scan.and_then(|scan| nodes[scan].driver.as_mut()) {
                own.driver = own.driver.only_counted();
            }
        }
        let pace = Pace::new(
            strategy.round_ms,
            nodes.iter().filter_map(|own| Some(&own.driver.as_ref()?.driver)),
        );
        let nodes = NonNull::from(Box::leak(nodes));
        let at = |at: Option<usize>| {
            at.map_or(null_mut(), |at| nodes.as_ptr().cast::<NodeSampler>().wrapping_add(at))
        };
        let id_count = sources.iter().map(|source| source.plan.plan_node_id as usize + 1).max();
        let mut by_id = vec![null_mut(); id_count.unwrap_or(0)];
        for (position, source) in sources.iter().enumerate() {
            let own = at(Some(position));
            by_id[source.plan.plan_node_id as usize] = own;
            // SAFETY: `own` is in the slice, and its function was saved above.
            unsafe {
                (*own).consumer = at(source.parent.filter(|_| source.role.is_input()));
                (*own).cte = at(plan.nodes[position].link(Attribute::CteNode));
                (*(*own).state).ExecProcNodeReal = Some(exec_sampled);
            }
        }
        NonNull::from(Box::leak(Box::new(Self {
            nodes,
            by_id,
            pace,
            cluster: 0,
            active: null_mut(),
            started_ns,
            charged_until_ms: 0.0,
            hides_rows: strategy.hides_rows,
            fetched_rows: strategy.fetched_rows,
        })))
    }

    /// # Safety
    /// `sampler` came from [`Sampler::new`] and is not used again, and no node of its plan runs again.
    pub unsafe fn free(sampler: NonNull<Self>) {
        RUNNING.store(null_mut(), Relaxed);
        // SAFETY: `new` leaked both from boxes.
        unsafe { drop(Box::from_raw(Box::from_raw(sampler.as_ptr()).nodes.as_ptr())) };
    }

    /// Reads the plan's rows, and then the input of each data-modifying CTE.
    ///
    /// # Safety
    /// `sampler` is live and has not run, and no calling frame holds anything to drop.
    pub unsafe fn run(sampler: NonNull<Self>) {
        let sampler = sampler.as_ptr();
        RUNNING.store(sampler, Relaxed);
        // SAFETY: the first node is the top of the plan.
        unsafe {
            let (first, mut rows) = ((*sampler).nodes.as_ptr().cast::<NodeSampler>(), 0.0);
            while rows < (*sampler).fetched_rows && !is_end(exec((*first).state)) {
                rows += 1.0;
            }
            for at in 0..(*sampler).nodes.len() {
                let node = first.add(at);
                if (*(*node).state).type_ == NodeTag::T_ModifyTableState && !(*node).has_ended {
                    exec((*node).state);
                }
            }
        }
    }

    /// Charges the time since the last call to the active driver, makes `next` the active one, and
    /// returns the time since the start of the round.
    ///
    /// # Safety
    /// `sampler` is live, and `next` is null or one of its drivers.
    pub unsafe fn activate(sampler: *mut Self, next: *mut DriverState) -> f64 {
        // SAFETY: `active` is null or an earlier `next`.
        unsafe {
            let now_ms = clock::wall_ns().saturating_sub((*sampler).started_ns) as f64 / 1e6;
            if !(*sampler).active.is_null() {
                (*(*sampler).active).progress.spent_ms += now_ms - (*sampler).charged_until_ms;
            }
            ((*sampler).active, (*sampler).charged_until_ms) = (next, now_ms);
            now_ms
        }
    }

    /// Records that `node` has left out a row, on it and on every node that its rows lead to.
    ///
    /// # Safety
    /// `node` belongs to `sampler`, which is live.
    pub unsafe fn mark_partial(sampler: *mut Self, mut node: *mut NodeSampler) {
        // SAFETY: `consumer` is null or another node of the sampler.
        unsafe {
            while !node.is_null() && !(&raw mut (*node).is_partial).replace(true) {
                if (*node).consumer.is_null() {
                    let first = (*sampler).nodes.as_ptr().cast::<NodeSampler>();
                    for at in 0..(*sampler).nodes.len() {
                        if (*first.add(at)).cte == node {
                            Self::mark_partial(sampler, first.add(at));
                        }
                    }
                }
                let consumer = (*node).consumer;
                let is_looked_up = (*(*node).state).type_ == NodeTag::T_HashState
                    && consumer.as_ref().is_some_and(|join| join.lookup.is_some());
                node = if is_looked_up { null_mut() } else { consumer };
            }
        }
    }

    /// Adds what was sampled to the meter's `measurements`, which include the pseudo-operators.
    ///
    /// # Safety
    /// The plan's executor state is live, and none of its nodes is running.
    pub unsafe fn report(&self, measurements: Vec<Measurement>) -> Vec<PartialNode> {
        // SAFETY: nothing writes to the nodes any more.
        let nodes = unsafe { self.nodes.as_ref() };
        let partial_values: Vec<i32> = nodes
            .iter()
            .filter(|node| node.is_partial)
            .flat_map(|node| node.sets.clone())
            .collect();
        let seen = |node: &NodeSampler| {
            // SAFETY: the executor state is live.
            let (plan, block_share) = unsafe {
                (
                    Ref::new((*node.state).plan),
                    node.driver.as_ref().and_then(|own| own.block_share()),
                )
            };
            let of_driver = node.driver.as_ref().map(|own| own.seen.clone()).unwrap_or_default();
            let mut used = members(plan.and_then(|plan| follow!(plan, allParam)));
            PartialNode {
                block_share,
                is_cut: of_driver.is_cut || node.is_silenced,
                is_looked_up: node.lookup.is_some(),
                uses_partial_value: used.any(|parameter| partial_values.contains(&parameter)),
                examined_squares: node.examined.closed().squares,
                passed_squares: node.passed.closed().squares,
                ..of_driver
            }
        };
        let all = nodes.iter().map(seen).chain(std::iter::repeat_with(PartialNode::default));
        all.zip(measurements)
            .map(|(seen, measurement)| PartialNode { measurement, ..seen })
            .collect()
    }

    /// # Safety
    /// `sampler` is live, and `state` is a node of its plan.
    unsafe fn node(sampler: *mut Self, state: *mut PlanState) -> *mut NodeSampler {
        // SAFETY: `by_id` has an entry for each `plan_node_id`.
        unsafe { *(*sampler).by_id.as_ptr().add((*(*state).plan).plan_node_id as usize) }
    }
}

/// Returns a node's next row, as `ExecProcNode` does.
///
/// # Safety
/// `state` is a started node, and no calling frame holds anything to drop.
pub unsafe fn exec(state: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: every started node has a function.
    unsafe {
        if !(*state).chgParam.is_null() {
            server::ExecReScan(state);
        }
        (*state).ExecProcNode.unwrap_unchecked()(state)
    }
}

unsafe extern "C-unwind" fn exec_sampled(state: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the wrapper is only on the nodes of the running sampler, which have instrumentation.
    unsafe {
        let sampler = RUNNING.load(Relaxed);
        let (node, instrument) = (Sampler::node(sampler, state), (*state).instrument);
        let slot = match (*node).driver.as_mut().map(std::ptr::from_mut) {
            Some(own) if (*instrument).nloops == 0.0 => driver::next_row(sampler, node, own),
            // A driver that is rescanned after all runs in full from then on.
            own => {
                if let Some(own) = own {
                    (*own).release(state);
                }
                counted_row(sampler, node)
            }
        };
        if is_end(slot) {
            on_end(sampler, node);
        } else if (*sampler).hides_rows && (*node).is_partial && needs_whole_input((*state).type_) {
            (*node).is_silenced = true;
            return null_mut();
        }
        slot
    }
}

/// Returns the next row of a node that is no driver, and counts it.
///
/// # Safety
/// `node` belongs to the running `sampler`.
unsafe fn counted_row(sampler: *mut Sampler, node: *mut NodeSampler) -> *mut TupleTableSlot {
    // SAFETY: both stand-ins have an input. LockRows returns its input's rows as they are.
    unsafe {
        let state = (*node).state;
        let slot = match (*state).type_ {
            NodeTag::T_ModifyTableState => {
                while !(*node).has_ended && !is_end(exec((*state).lefttree)) {}
                null_mut()
            }
            _ if (*node).is_stopped => null_mut(),
            NodeTag::T_LockRowsState => exec((*state).lefttree),
            _ => match (*node).lookup.as_mut() {
                Some(lookup) if (*(*state).instrument).nloops == 0.0 => lookup.next_row(),
                _ => ((*node).real)(state),
            },
        };
        let (node, instrument) = (&mut *node, &*(*state).instrument);
        let filtered = instrument.nfiltered1 + instrument.nfiltered2;
        node.enter((*sampler).cluster);
        node.examined.current += filtered - std::mem::replace(&mut node.filtered_seen, filtered);
        if !is_end(slot) {
            node.count_examined((*sampler).cluster);
            node.count_passed();
        }
        slot
    }
}

/// Lets the joins at and above a node that has ended allow for its rows being a sample.
///
/// # Safety
/// `node` belongs to the running `sampler`, and has just reported its end.
unsafe fn on_end(sampler: *mut Sampler, node: *mut NodeSampler) {
    // SAFETY: each cast follows the tag, and a join has two inputs. A join that is waiting for an
    // outer row is not using its slot for unmatched inner rows.
    unsafe {
        let (state, consumer) = ((*node).state, (*node).consumer);
        if (&raw mut (*node).has_ended).replace(true) || !(*node).is_partial {
            return;
        }
        // The inner rows that a sample of the outer side has not matched may well have a match.
        if !consumer.is_null() && (*(*consumer).state).lefttree == state {
            let join = (*consumer).state;
            match (*join).type_ {
                NodeTag::T_HashJoinState => {
                    (*join.cast::<pg_sys::HashJoinState>()).hj_NullOuterTupleSlot = null_mut()
                }
                NodeTag::T_MergeJoinState => (*consumer).is_stopped = true,
                _ => {}
            }
        }
        // A hash join ends at once if the sample of its inner side is empty.
        if (*state).type_ == NodeTag::T_HashJoinState
            && (*Sampler::node(sampler, (*state).righttree)).is_partial
        {
            let outer = Sampler::node(sampler, (*state).lefttree);
            while !(*outer).has_ended && !is_end(exec((*outer).state)) {}
        }
    }
}

/// Returns whether a node of this type may return rows, from a part of its input, that it would not
/// return from the whole.
fn needs_whole_input(tag: NodeTag) -> bool {
    use NodeTag::*;
    matches!(
        tag,
        T_AggState | T_GroupState | T_WindowAggState | T_UniqueState | T_SetOpState | T_LimitState
    )
}
