//! Pushes demand down the plan: how many runs each node makes, and how much of each is pulled.
//!
//! The executor pulls rows from the top, so a node's demand follows from its parent's flow and from
//! how the parent's operator reads that child. The rules here mirror the executor's nodes.

use super::{Flow, complete_pseudo_operators, memoize};
use crate::cardinality::{Cardinality, Observed};
use crate::plan::{Attribute, Inference, JoinKind, Operator, PlanTree, Role, Slot};
use crate::stats::sampled_count::distinct_bounds;
use crate::stats::{bounded, ratio};

/// The iterations of a recursive CTE. Derived from PostgreSQL's `cost_recursive_union`, which
/// assumes the same number.
const RECURSION_ITERATIONS: f64 = 10.0;
/// The share of its rows that a search reads before it finds a match. Derived from a match being
/// equally likely at any position, as PostgreSQL's `cost_subplan` assumes for ANY and ALL.
const READ_UNTIL_MATCH_SHARE: f64 = 0.5;

/// Returns the flow of every node, given the rows of a complete run of each.
pub fn derive(tree: &PlanTree, cardinalities: &[Cardinality]) -> Vec<Flow> {
    derive_observed(tree, cardinalities, &[])
}

/// As [`derive`], but what a partial run has `observed` takes the place of the rules.
pub(crate) fn derive_observed(
    tree: &PlanTree,
    cardinalities: &[Cardinality],
    observed: &[Observed],
) -> Vec<Flow> {
    let count = cardinalities.len();
    let mut walk = Walk {
        tree,
        cardinalities,
        observed,
        flows: vec![Flow::default(); count],
        demands: vec![Demand::default(); count],
    };
    // A client that fetches only a part of a cursor acts as a Limit on the top node.
    let output = tree.plan.position(Operator::Output).map(|at| tree.node(at));
    let share = match output.map(|output| output.get(Attribute::LimitRows)) {
        Some(rows) if rows > 0.0 => walk.share_for(0, rows),
        _ => 1.0,
    };
    walk.demands[0] = Demand { runs: 1.0, share };
    for at in tree.positions() {
        walk.visit(at);
    }
    complete_pseudo_operators(tree, &mut walk.flows);
    walk.flows
}

/// What a parent asks of a node. The fields mean the same as in [`Flow`].
#[derive(Clone, Copy, Default)]
struct Demand {
    runs: f64,
    share: f64,
}

/// The state of the pass, which visits a parent before its children and an outer side before the
/// inner one.
struct Walk<'a> {
    tree: &'a PlanTree<'a>,
    cardinalities: &'a [Cardinality],
    observed: &'a [Observed],
    flows: Vec<Flow>,
    /// Demands that are set before the node is visited: for the top node, members and CTEs.
    demands: Vec<Demand>,
}

impl Walk<'_> {
    /// Computes the node's flow, and sets the demand on its members and on the CTE that it reads.
    fn visit(&mut self, at: usize) {
        let node = self.tree.node(at);
        let demand = match node.parent {
            Some(parent) if node.role != Role::Member => self.demand(parent, at),
            _ => self.demands[at],
        };
        let Observed { pulled_share, never_runs, .. } = self.observed(at);
        let runs = if never_runs { 0.0 } else { bounded(demand.runs) };
        let share = if pulled_share.is_some() { 1.0 } else { bounded(demand.share).min(1.0) };
        let Cardinality { rows, examined } = self.cardinalities[at];
        let returned = bounded(runs * share * rows);
        // Rows that lie together are read without the others between them, but after all before.
        let share = match node.get(Attribute::LeadInShare) {
            lead_in if lead_in > 0.0 && share < 1.0 => {
                (lead_in + share * ratio(rows, examined)).min(1.0)
            }
            _ => share,
        };
        let examined = bounded(runs * share * examined);
        let not_all_visible = 1.0 - node.get(Attribute::AllVisibleShare).min(1.0);
        self.flows[at] = Flow {
            runs,
            loops: bounded(runs * self.tree.sharers(at)),
            share: pulled_share.map_or(share, |share| share.min(1.0)),
            rows: returned.max(self.replayed_rows(at)),
            examined,
            heap_fetches: if node.operator == Operator::IndexOnlyScan {
                examined * not_all_visible
            } else {
                0.0
            },
            processes: self.tree.processes(at),
        };
        if let Some(cte) = node.link(Attribute::CteNode) {
            self.demands[cte].share = self.demands[cte].share.max(furthest_read(share, runs));
        }
        self.set_member_demands(at);
    }

    fn observed(&self, at: usize) -> Observed {
        self.observed.get(at).copied().unwrap_or_default()
    }

    /// Returns the demand on a node that is not a member.
    fn demand(&self, parent: usize, at: usize) -> Demand {
        let node = self.tree.node(at);
        let share = if node.has(Attribute::WantsOneRow) { self.share_for(at, 1.0) } else { 1.0 };
        let distinct_runs = || self.distinct_results(at).min(self.flows[parent].loops);
        match node.role {
            // A data-modifying CTE runs to its end whether or not anything reads it.
            Role::Cte if node.operator.modifies() => Demand { runs: 1.0, share: 1.0 },
            Role::Cte => Demand { runs: distinct_runs(), share: self.demands[at].share },
            Role::InitPlan | Role::HashedSubPlan => Demand { runs: distinct_runs(), share },
            Role::SubPlan => {
                let rows = match node.parent_slot() {
                    Slot::Input => self.outer_rows(parent),
                    Slot::Filter => self.flows[parent].examined,
                    Slot::Output => self.flows[parent].rows,
                };
                let share =
                    if node.has(Attribute::StopsAtMatch) { READ_UNTIL_MATCH_SHARE } else { share };
                let calls = self.observed(at).calls_per_row;
                Demand { runs: rows * calls.unwrap_or(node.get(Attribute::CallsPerRow)), share }
            }
            Role::Inner => self.inner_demand(parent, at),
            Role::Outer | Role::Member | Role::Root => self.outer_demand(parent, at),
        }
    }

    /// Returns the demand on the outer or only input of `parent`.
    fn outer_demand(&self, parent: usize, at: usize) -> Demand {
        let above = self.tree.node(parent);
        let Flow { share, .. } = self.flows[parent];
        let runs = self.runs_below(parent, at);
        if above.operator.keeps_result() {
            let rebuilds = self.distinct_results(parent).min(runs);
            let share = if above.operator.blocks() {
                1.0
            } else {
                furthest_read(share, ratio(runs, rebuilds))
            };
            return Demand { runs: rebuilds, share };
        }
        let share = match above.operator {
            operator if operator.blocks() => 1.0,
            Operator::Result | Operator::Limit if above.has(Attribute::OneTimeFalse) => {
                return Demand::default();
            }
            Operator::Memoize => return Demand { runs: self.cache_misses(parent), share },
            Operator::Limit => {
                let wanted = share * self.cardinalities[parent].rows;
                self.share_for(at, wanted + above.get(Attribute::OffsetRows))
            }
            // The group that the last wanted row falls in is read to its end.
            Operator::IncrementalSort => share + 1.0 / above.get(Attribute::Groups).max(1.0),
            Operator::HashJoin if self.has_empty_side(parent, Role::Inner) => {
                // The join ends once it has built an empty hash table, after at most one outer row.
                let runs = if self.reads_outer_first(parent) { runs } else { 0.0 };
                return Demand { runs, share: self.share_for(at, 1.0) };
            }
            // Without keys, the whole input is one partition.
            Operator::WindowAgg if !above.has(Attribute::Keys) => 1.0,
            // A run condition ends the only partition.
            Operator::WindowAgg
                if above.inferences.has(Inference::RunConditionRows)
                    && !above.has(Attribute::PartitionKeys) =>
            {
                self.share_for(at, share * self.cardinalities[parent].rows + 1.0)
            }
            Operator::MergeJoin if self.has_empty_side(parent, Role::Inner) => {
                self.share_for(at, 1.0)
            }
            Operator::MergeJoin => share * (1.0 - above.get(Attribute::OuterUnread)),
            _ => share,
        };
        Demand { runs, share }
    }

    /// Returns the demand on the inner input of `parent`.
    fn inner_demand(&self, parent: usize, at: usize) -> Demand {
        let above = self.tree.node(parent);
        let share = self.flows[parent].share;
        let runs = self.runs_below(parent, at);
        match above.operator {
            Operator::NestedLoop => Demand {
                runs: self.outer_rows(parent),
                share: self.inner_share_per_outer_row(parent, at),
            },
            Operator::HashJoin | Operator::MergeJoin
                if self.has_empty_side(parent, Role::Outer) && self.reads_outer_first(parent) =>
            {
                Demand::default()
            }
            Operator::HashJoin => Demand { runs: self.distinct_results(at).min(runs), share: 1.0 },
            Operator::MergeJoin => {
                Demand { runs, share: share * (1.0 - above.get(Attribute::InnerUnread)) }
            }
            Operator::RecursiveUnion => {
                let iterations = self.observed(parent).iterations;
                Demand {
                    runs: runs * iterations.unwrap_or(RECURSION_ITERATIONS * share),
                    share: 1.0,
                }
            }
            // From PostgreSQL 18, INTERSECT and EXCEPT have two inputs, which they treat alike.
            _ => self.outer_demand(parent, at),
        }
    }

    /// Returns how often a Memoize runs its input: once for each distinct key in each process.
    fn cache_misses(&self, at: usize) -> f64 {
        let (expected, all_lookups) =
            (memoize::expected_misses(self.tree, &self.flows, at), self.flows[at].loops);
        let Some([lookups, misses]) = self.observed(at).lookups else { return expected };
        let [low, high] = distinct_bounds(misses, lookups, all_lookups);
        expected.max(low).min(high * self.tree.processes(at)).min(all_lookups)
    }

    /// Returns whether the given side of a join has no rows, and the join then has none either.
    fn has_empty_side(&self, join: usize, side: Role) -> bool {
        use JoinKind::*;
        let kind = self.tree.node(join).join_kind();
        let (input, keeps_other_side) = match side {
            Role::Inner => (self.tree.inner(join), matches!(kind, Left | Anti | Full)),
            _ => (self.tree.outer(join), matches!(kind, Right | RightAnti | Full)),
        };
        !keeps_other_side && input.is_some_and(|input| self.cardinalities[input].rows == 0.0)
    }

    /// Returns whether a hash or merge join fetches an outer row before it starts its inner side.
    /// This mirrors `ExecHashJoinImpl`.
    fn reads_outer_first(&self, join: usize) -> bool {
        let node = self.tree.node(join);
        let cost = |side: Option<usize>, attribute| {
            side.map_or(0.0, |side| self.tree.node(side).get(attribute))
        };
        let cheaper = cost(self.tree.outer(join), Attribute::StartupCost)
            < cost(self.tree.inner(join), Attribute::TotalCost);
        node.operator == Operator::MergeJoin
            || match node.join_kind() {
                _ if node.has(Attribute::ParallelAware) => false,
                JoinKind::Right | JoinKind::RightAnti | JoinKind::Full => false,
                JoinKind::Left | JoinKind::Anti => true,
                JoinKind::Inner | JoinKind::Semi | JoinKind::RightSemi => cheaper,
            }
    }

    /// Returns the share of its inner side that a nested loop reads for an average outer row.
    fn inner_share_per_outer_row(&self, join: usize, inner: usize) -> f64 {
        let node = self.tree.node(join);
        let outer_rows = self.tree.outer(join).map_or(0.0, |at| self.cardinalities[at].rows);
        let emitted = ratio(self.cardinalities[join].rows, outer_rows).min(1.0);
        let matched = match node.join_kind() {
            JoinKind::Anti => 1.0 - emitted,
            JoinKind::Semi => emitted,
            _ if node.has(Attribute::InnerUnique) => emitted,
            _ => return 1.0,
        };
        if node.has(Attribute::HasJoinFilter) {
            // An outer row without a match reads the whole inner side.
            (1.0 - matched * (1.0 - READ_UNTIL_MATCH_SHARE)).max(self.share_for(inner, 1.0))
        } else {
            self.share_for(inner, 1.0)
        }
    }

    /// Sets the demand on the node's members. An Append reads them one after the other, so one that
    /// is stopped early never starts the later ones.
    fn set_member_demands(&mut self, at: usize) {
        let tree = self.tree;
        let node = tree.node(at);
        let members = || tree.inputs(at).filter(|&child| tree.node(child).role == Role::Member);
        let share = self.flows[at].share;
        let stops_early = node.operator == Operator::Append && share < 1.0;
        let mut wanted = share * self.cardinalities[at].rows;
        let unpruned_share = tree.unpruned_share(at);
        for member in members() {
            let runs = unpruned_share
                * if node.has(Attribute::ParallelAware) {
                    self.flows[at].runs
                } else {
                    self.runs_below(at, member)
                };
            self.demands[member] = if node.operator.blocks() {
                Demand { runs, share: 1.0 }
            } else if stops_early && unpruned_share == 1.0 {
                let runs = if wanted > 0.0 { runs } else { 0.0 };
                let share = self.share_for(member, wanted);
                wanted -= self.cardinalities[member].rows;
                Demand { runs, share }
            } else {
                Demand { runs, share }
            };
        }
    }

    /// Returns the runs of a child that is started once for each start of its parent.
    fn runs_below(&self, parent: usize, at: usize) -> f64 {
        let above = self.tree.node(parent).operator;
        let Flow { runs, loops, .. } = self.flows[parent];
        if self.tree.is_partial(at) || above == Operator::BitmapHeapScan {
            runs
        } else if above.is_gather() {
            runs * self.tree.processes(at)
        } else {
            loops
        }
    }

    /// Returns how often the node's result has to be computed if it is kept between rescans: once
    /// for each change of its parameters, and at least once in each process that has its own copy.
    fn distinct_results(&self, at: usize) -> f64 {
        let copies = self.tree.processes(at) / self.tree.sharers(at);
        match self.tree.node(at).link(Attribute::ParamSource) {
            Some(source) if source < at || self.flows[source].runs > 0.0 => {
                self.flows[source].runs.max(copies)
            }
            // The source has no flow yet, as when it is this node, so every rescan counts.
            Some(_) => f64::INFINITY,
            None => copies,
        }
    }

    /// Returns the rows that a merge join reads from an inner Sort or Materialize, which it rewinds
    /// for each duplicate outer key. Returns zero for any other node.
    fn replayed_rows(&self, at: usize) -> f64 {
        let node = self.tree.node(at);
        let rewinds = node.role == Role::Inner
            && matches!(node.operator, Operator::Sort | Operator::Materialize);
        match node.parent.filter(|_| rewinds) {
            Some(join)
                if self.tree.node(join).operator == Operator::MergeJoin
                    && !self.tree.node(join).has(Attribute::InnerUnique)
                    && self.tree.node(join).join_kind() == JoinKind::Inner =>
            {
                self.flows[join].examined
            }
            _ => 0.0,
        }
    }

    /// Returns the total rows of the node's outer input, which must have been visited. A node
    /// without an input counts one row for each loop.
    fn outer_rows(&self, at: usize) -> f64 {
        self.tree.outer(at).map_or(self.flows[at].loops, |outer| self.flows[outer].rows)
    }

    /// Returns the share of a run of the node that yields `rows` rows.
    fn share_for(&self, at: usize, rows: f64) -> f64 {
        // A node with no rows is read to its end to find that out.
        let all = self.cardinalities[at].rows;
        if all > 0.0 { (rows.max(0.0) / all).min(1.0) } else { 1.0 }
    }
}

/// Returns how far the furthest of `readers` gets into a shared result, when each reads `share` of
/// it on average. The maximum of exponentially distributed reads grows with the log of their count.
fn furthest_read(share: f64, readers: f64) -> f64 {
    (share * (1.0 + readers.max(1.0).ln())).min(1.0)
}
