//! An index of a plan: each node's children, its inputs, and the Gather that it runs under.

use std::cell::OnceCell;
use std::mem::replace;
use std::ops::Range;

use super::{Attribute, Node, Operator, Plan, Role};
use crate::util::Digest;

/// How far [`PlanTree::below`] looks. Deeper nodes say little about this one, and the bound keeps
/// the work on a long chain linear. Guessed.
const MAX_NODES_BELOW: usize = 4;
/// The share of its time that a leader spends on each worker, and not on the plan. Derived from
/// `get_parallel_divisor`.
const LEADER_SHARE_PER_WORKER: f64 = 0.3;

/// The links and the parallel structure of a [`Plan`], worked out once.
pub struct PlanTree<'a> {
    pub plan: &'a Plan,
    /// The children of all nodes, one node's after another's.
    children: Vec<usize>,
    /// The inputs of all nodes in the same order. The CTE that a node reads follows its inputs.
    sources: Vec<usize>,
    /// An entry for each node.
    places: Vec<Place>,
    id: OnceCell<Digest>,
    state_id: OnceCell<Digest>,
}

/// Where one node is in the tree.
#[derive(Clone, Default)]
struct Place {
    /// Its part of [`PlanTree::children`].
    children: Range<usize>,
    /// Its part of [`PlanTree::sources`], without the CTE.
    inputs: Range<usize>,
    reads_cte: bool,
    outer: Option<usize>,
    inner: Option<usize>,
    /// The Gather above the node.
    gather: Option<usize>,
    is_partial: bool,
    /// The nearest parallel divisor from the node up to that Gather.
    divisor: f64,
}

impl<'a> PlanTree<'a> {
    pub fn of(plan: &'a Plan) -> Self {
        let nodes = &plan.nodes;
        // This is a counting sort. The ranges first count their members, then move to their starts,
        // and grow again as they are filled in.
        let mut places = vec![Place::default(); nodes.len()];
        for (at, node) in nodes.iter().enumerate().rev() {
            let is_partial = places[at].is_partial || node.has(Attribute::ParallelAware);
            places[at].is_partial = is_partial;
            let Some(parent) = node.parent else { continue };
            let above = &mut places[parent];
            above.children.end += 1;
            above.inputs.end += usize::from(node.role.is_input());
            above.is_partial |= is_partial
                && matches!(node.role, Role::Outer | Role::Member)
                && !nodes[parent].operator.is_gather();
        }
        let (mut children, mut sources) = (vec![0; nodes.len()], vec![0; 2 * nodes.len()]);
        let (mut next_child, mut next_source) = (0, 0);
        for (at, node) in nodes.iter().enumerate() {
            let place = &mut places[at];
            next_child += replace(&mut place.children, next_child..next_child).end;
            next_source += replace(&mut place.inputs, next_source..next_source).end;
            if let Some(cte) = node.link(Attribute::CteNode) {
                (place.reads_cte, sources[next_source]) = (true, cte);
                next_source += 1;
            }
            let Some(parent) = node.parent else { continue };
            let above = &mut places[parent];
            children[above.children.end] = at;
            above.children.end += 1;
            if node.role.is_input() {
                match above.inputs.len() {
                    0 => above.outer = Some(at),
                    1 if node.role == Role::Inner => above.inner = Some(at),
                    _ => {}
                }
                sources[above.inputs.end] = at;
                above.inputs.end += 1;
            }
            let (gather, inherited) = match node.role {
                // The leader evaluates these and hands the value to its workers.
                Role::InitPlan | Role::Cte => continue,
                Role::Outer if nodes[parent].operator.is_gather() => {
                    (Some(parent), default_divisor(&nodes[parent]))
                }
                _ => (above.gather, above.divisor),
            };
            let own = node.get(Attribute::ParallelDivisor);
            places[at].gather = gather;
            places[at].divisor = if own >= 1.0 { own } else { inherited };
        }
        Self { plan, children, sources, places, id: OnceCell::new(), state_id: OnceCell::new() }
    }

    /// Returns the plan's [`Plan::shape_id`].
    pub fn id(&self) -> Digest {
        *self.id.get_or_init(|| self.plan.shape_id())
    }

    /// Returns the plan's [`Plan::state_id`].
    pub fn state_id(&self) -> Digest {
        *self.state_id.get_or_init(|| self.plan.state_id())
    }

    pub fn node(&self, at: usize) -> &'a Node {
        &self.plan.nodes[at]
    }

    pub fn positions(&self) -> Range<usize> {
        0..self.plan.nodes.len()
    }

    pub fn children(&self, at: usize) -> &[usize] {
        &self.children[self.places[at].children.clone()]
    }

    /// Lists the children that feed the node rows.
    pub fn inputs(&self, at: usize) -> impl Iterator<Item = usize> {
        self.sources[self.places[at].inputs.clone()].iter().copied()
    }

    /// Lists the node's inputs, and the CTE that it reads.
    pub fn sources(&self, at: usize) -> impl Iterator<Item = usize> {
        let Place { ref inputs, reads_cte, .. } = self.places[at];
        self.sources[inputs.start..inputs.end + usize::from(reads_cte)].iter().copied()
    }

    pub fn outer(&self, at: usize) -> Option<usize> {
        self.places[at].outer
    }

    pub fn inner(&self, at: usize) -> Option<usize> {
        self.places[at].inner
    }

    /// Returns the first node down the outer side, starting at `at` itself, that satisfies
    /// `wanted`.
    pub fn below(&self, at: usize, wanted: impl Fn(Operator) -> bool) -> Option<&'a Node> {
        std::iter::successors(Some(at), |&at| self.outer(at))
            .take(MAX_NODES_BELOW)
            .map(|at| self.node(at))
            .find(|node| wanted(node.operator))
    }

    /// Returns the Gather whose workers run the node.
    pub fn gather(&self, at: usize) -> Option<usize> {
        self.places[at].gather
    }

    /// Returns whether the processes under a Gather share the node's rows, each seeing a part.
    pub fn is_partial(&self, at: usize) -> bool {
        self.places[at].is_partial
    }

    /// Returns how many processes are planned to run the node.
    pub fn processes(&self, at: usize) -> f64 {
        self.places[at].gather.map_or(1.0, |gather| {
            let gather = self.node(gather);
            (gather.get(Attribute::Workers) + 1.0 - gather.get(Attribute::LeaderIdle)).max(1.0)
        })
    }

    /// Returns how many processes divide one run of the node among them.
    pub fn sharers(&self, at: usize) -> f64 {
        if self.places[at].is_partial { self.processes(at) } else { 1.0 }
    }

    /// Returns the share of an Append's members that are expected to run. Pruning by an equality
    /// leaves one.
    pub fn unpruned_share(&self, at: usize) -> f64 {
        let node = self.node(at);
        if !node.has(Attribute::RuntimePruning) {
            return 1.0;
        }
        node.get(Attribute::UnprunedShare).max(1.0 / self.inputs(at).count().max(1) as f64).min(1.0)
    }

    /// Returns what the planner divided a partial node's rows by, as in `get_parallel_divisor`.
    pub fn parallel_divisor(&self, at: usize) -> f64 {
        let Place { gather, is_partial, divisor, .. } = self.places[at];
        if is_partial && gather.is_some() { divisor } else { 1.0 }
    }
}

/// Returns the parallel divisor for the nodes under a Gather that report none of their own.
fn default_divisor(gather: &Node) -> f64 {
    let workers = gather.get(Attribute::Workers);
    let leader = if gather.has(Attribute::LeaderIdle) {
        0.0
    } else {
        1.0 - LEADER_SHARE_PER_WORKER * workers
    };
    (workers + leader.max(0.0)).max(1.0)
}
