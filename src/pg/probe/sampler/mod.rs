//! Holds what is counted of each node of a probed plan, and puts [`wrapper`] on the nodes, below the
//! meter's own.

mod wrapper;

use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use pgrx::pg_sys::{NodeTag, PlanState};
use resource_model::plan::{Attribute, Plan, Role};
use resource_model::probe::{Pace, Strategy};
use resource_model::{Measurement, PartialNode};

pub use wrapper::exec;

use super::driver::DriverState;
use super::lookup::Lookup;
use crate::pg::ffi::clock;
use crate::pg::ffi::node::{Ref, follow, integers, members};
use crate::pg::instrument::meter::{ExecProcNode, is_end};
use crate::pg::plan::tree::TreeNode;
use wrapper::exec_sampled;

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
    /// It is the Hash of a join that has a lookup, so its rows go nowhere.
    is_only_counted: bool,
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
    /// The loop in which a join has only unmatched inner rows left, and is not to return them.
    stopped_loop: Option<f64>,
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
    /// The clusters that have been begun, and the number of the one that the current row is from.
    pub clusters: u64,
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
            stopped_loop: None,
            is_only_counted: false,
            has_ended: false,
        };
        let mut nodes: Box<[NodeSampler]> = sources.iter().enumerate().map(node).collect();
        for (at, &scan) in strategy.lookups.iter().enumerate() {
            let scan = scan.filter(|_| nodes[at].lookup.is_some());
            let Some(scan) = scan else { continue };
            if let Some(own) = nodes[scan].driver.as_mut() {
                own.driver = own.driver.only_counted();
            }
            sources[scan].parent.inspect(|&hash| nodes[hash].is_only_counted = true);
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
            clusters: 0,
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
                node = if (*node).is_only_counted { null_mut() } else { (*node).consumer };
            }
        }
    }

    /// Adds what was sampled to the meter's `measurements`, which include the pseudo-operators.
    ///
    /// # Safety
    /// The plan's executor state is live, and none of its nodes is running.
    pub unsafe fn report(&self, mut measurements: Vec<Measurement>) -> Vec<PartialNode> {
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
        for (node, measurement) in nodes.iter().zip(&mut measurements) {
            let fetched_again = node.driver.as_ref().map_or(0, |own| own.deferred.fetched);
            measurement.usage.logical_reads =
                (measurement.usage.logical_reads - fetched_again as f64).max(0.0);
        }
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
