//! An index of a plan: each node's children, its inputs, and the Gather that it runs under.

use std::cell::OnceCell;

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
    /// Where each node's children start in `children`.
    first_child: Vec<usize>,
    /// The first two inputs of each node.
    sides: Vec<[Option<usize>; 2]>,
    id: OnceCell<Digest>,
    state_id: OnceCell<Digest>,
    /// The Gather above each node.
    gather: Vec<Option<usize>>,
    partial: Vec<bool>,
}

impl<'a> PlanTree<'a> {
    pub fn of(plan: &'a Plan) -> Self {
        let nodes = &plan.nodes;
        let mut first_child = vec![0; nodes.len() + 1];
        let mut sides = vec![[None; 2]; nodes.len()];
        let mut gather = vec![None; nodes.len()];
        for (at, node) in nodes.iter().enumerate() {
            let Some(parent) = node.parent else { continue };
            first_child[parent] += 1;
            if let Some(free) =
                sides[parent].iter_mut().find(|side| side.is_none() && node.role.is_input())
            {
                *free = Some(at);
            }
            gather[at] = match node.role {
                // The leader evaluates these and hands the value to its workers.
                Role::InitPlan | Role::Cte => None,
                Role::Outer if nodes[parent].operator.is_gather() => Some(parent),
                _ => gather[parent],
            };
        }
        // This is a counting sort. Each count becomes the end of that node's children, and moves
        // back to their start as they are filled in.
        (1..=nodes.len()).for_each(|at| first_child[at] += first_child[at - 1]);
        let mut children = vec![0; first_child[nodes.len()]];
        for (at, parent) in
            nodes.iter().enumerate().rev().filter_map(|(at, node)| Some((at, node.parent?)))
        {
            first_child[parent] -= 1;
            children[first_child[parent]] = at;
        }
        let mut partial: Vec<bool> =
            nodes.iter().map(|n| n.has(Attribute::ParallelAware)).collect();
        for (at, node) in nodes.iter().enumerate().rev() {
            if let Some(parent) = node.parent
                && partial[at]
                && matches!(node.role, Role::Outer | Role::Member)
                && !nodes[parent].operator.is_gather()
            {
                partial[parent] = true;
            }
        }
        Self {
            plan,
            children,
            first_child,
            sides,
            id: OnceCell::new(),
            state_id: OnceCell::new(),
            gather,
            partial,
        }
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

    pub fn positions(&self) -> std::ops::Range<usize> {
        0..self.plan.nodes.len()
    }

    pub fn children(&self, at: usize) -> &[usize] {
        &self.children[self.first_child[at]..self.first_child[at + 1]]
    }

    /// Lists the children that feed the node rows.
    pub fn inputs(&self, at: usize) -> impl Iterator<Item = usize> {
        self.children(at).iter().copied().filter(|&child| self.node(child).role.is_input())
    }

    /// Lists the node's inputs, and the CTE that it reads.
    pub fn sources(&self, at: usize) -> impl Iterator<Item = usize> {
        self.inputs(at).chain(self.node(at).link(Attribute::CteNode))
    }

    pub fn outer(&self, at: usize) -> Option<usize> {
        self.sides[at][0]
    }

    pub fn inner(&self, at: usize) -> Option<usize> {
        self.sides[at][1].filter(|&child| self.node(child).role == Role::Inner)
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
        self.gather[at]
    }

    /// Returns whether the processes under a Gather share the node's rows, each seeing a part.
    pub fn is_partial(&self, at: usize) -> bool {
        self.partial[at]
    }

    /// Returns how many processes are planned to run the node.
    pub fn processes(&self, at: usize) -> f64 {
        self.gather[at].map_or(1.0, |gather| {
            let gather = self.node(gather);
            (gather.get(Attribute::Workers) + 1.0 - gather.get(Attribute::LeaderIdle)).max(1.0)
        })
    }

    /// Returns how many processes divide one run of the node among them.
    pub fn sharers(&self, at: usize) -> f64 {
        if self.partial[at] { self.processes(at) } else { 1.0 }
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
        let Some(gather) = self.gather[at].filter(|_| self.partial[at]) else { return 1.0 };
        let path = std::iter::successors(Some(at), |&at| self.node(at).parent);
        let mut divisors = path
            .take_while(|&at| at != gather)
            .map(|at| self.node(at).get(Attribute::ParallelDivisor));
        if let Some(divisor) = divisors.find(|&own| own >= 1.0) {
            return divisor;
        }
        let gather = self.node(gather);
        let workers = gather.get(Attribute::Workers);
        let leader = if gather.has(Attribute::LeaderIdle) {
            0.0
        } else {
            1.0 - LEADER_SHARE_PER_WORKER * workers
        };
        (workers + leader.max(0.0)).max(1.0)
    }
}
