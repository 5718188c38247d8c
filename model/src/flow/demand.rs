//! Pushes demand down the plan: how many runs each node makes, and how much of each is pulled.

use super::{Flow, complete_pseudo_operators};
use crate::cardinality::Cardinality;
use crate::plan::{Attribute, JoinKind, Operator, PlanTree, Role, Slot};
use crate::stats::{bounded, ratio};

/// The planner's own guess at the depth of a recursive CTE.
const RECURSION_DEPTH: f64 = 10.0;

/// The flow of every node, given the rows of a complete run of each.
pub fn derive(tree: &PlanTree, cardinalities: &[Cardinality]) -> Vec<Flow> {
    let count = cardinalities.len();
    let mut walk = Walk {
        tree,
        cardinalities,
        flows: vec![Flow::default(); count],
        demands: vec![Demand::default(); count],
    };
    let fetched = tree.plan.position(Operator::Output).map(|at| tree.node(at));
    let share = match fetched.map(|output| output.get(Attribute::LimitRows)) {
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

#[derive(Clone, Copy, Default)]
struct Demand {
    runs: f64,
    share: f64,
}

struct Walk<'a> {
    tree: &'a PlanTree<'a>,
    cardinalities: &'a [Cardinality],
    flows: Vec<Flow>,
    demands: Vec<Demand>,
}

impl Walk<'_> {
    fn visit(&mut self, at: usize) {
        let node = self.tree.node(at);
        let demand = match node.parent {
            Some(parent) if node.role != Role::Member => self.demand(parent, at),
            _ => self.demands[at],
        };
        let (runs, share) = (bounded(demand.runs), bounded(demand.share).min(1.0));
        let Cardinality { rows, examined } = self.cardinalities[at];
        let examined = bounded(runs * share * examined);
        let unseen = 1.0 - node.get(Attribute::AllVisibleShare).min(1.0);
        self.flows[at] = Flow {
            runs,
            loops: bounded(runs * self.tree.sharers(at)),
            share,
            rows: bounded(runs * share * rows).max(self.replayed_rows(at)),
            examined,
            heap_fetches: if node.operator == Operator::IndexOnlyScan {
                examined * unseen
            } else {
                0.0
            },
            processes: self.tree.processes(at),
        };
        if let Some(cte) = node.link(Attribute::CteNode) {
            self.demands[cte].share = self.demands[cte].share.max(spread(share, runs));
        }
        self.share_among_members(at);
    }

    fn demand(&self, parent: usize, at: usize) -> Demand {
        let node = self.tree.node(at);
        let share = if node.has(Attribute::WantsOneRow) { self.share_for(at, 1.0) } else { 1.0 };
        let once = || self.refreshes(at).min(self.flows[parent].loops);
        match node.role {
            Role::Cte if node.operator.modifies() => Demand { runs: 1.0, share: 1.0 },
            Role::Cte => Demand { runs: once(), share: self.demands[at].share },
            Role::InitPlan | Role::HashedSubPlan => Demand { runs: once(), share },
            Role::SubPlan => {
                let rows = match node.parent_slot() {
                    Slot::Input => self.expected_input(parent),
                    Slot::Filter => self.flows[parent].examined,
                    Slot::Output => self.flows[parent].rows,
                };
                let share = if node.has(Attribute::StopsAtMatch) { 0.5 } else { share };
                Demand { runs: rows * node.get(Attribute::CallsPerRow), share }
            }
            Role::Inner => self.inner_demand(parent, at),
            Role::Outer | Role::Member | Role::Root => self.outer_demand(parent, at),
        }
    }

    fn outer_demand(&self, parent: usize, at: usize) -> Demand {
        let above = self.tree.node(parent);
        let Flow { share, .. } = self.flows[parent];
        let runs = self.runs_below(parent, at);
        if above.operator.keeps_result() {
            let fresh = self.refreshes(parent).min(runs);
            let share =
                if above.operator.blocks() { 1.0 } else { spread(share, ratio(runs, fresh)) };
            return Demand { runs: fresh, share };
        }
        let share = match above.operator {
            operator if operator.blocks() => 1.0,
            Operator::Result if above.has(Attribute::OneTimeFalse) => return Demand::default(),
            Operator::Memoize => return Demand { runs: self.cache_misses(parent), share },
            Operator::Limit => {
                let wanted = share * self.cardinalities[parent].rows;
                self.share_for(at, wanted + above.get(Attribute::OffsetRows))
            }
            // The group that the last wanted row falls in is read to its end.
            Operator::IncrementalSort => share + 1.0 / above.get(Attribute::Groups).max(1.0),
            Operator::HashJoin if self.is_cut_short(parent, Role::Inner) => {
                // It looks at one outer row first, if that is cheaper than building the table.
                let runs = if self.peeks_first(parent) { runs } else { 0.0 };
                return Demand { runs, share: self.share_for(at, 1.0) };
            }
            Operator::WindowAgg if !above.has(Attribute::Keys) => 1.0,
            Operator::MergeJoin if self.is_cut_short(parent, Role::Inner) => {
                self.share_for(at, 1.0)
            }
            Operator::MergeJoin => share * (1.0 - above.get(Attribute::OuterUnread)),
            _ => share,
        };
        Demand { runs, share }
    }

    fn inner_demand(&self, parent: usize, at: usize) -> Demand {
        let above = self.tree.node(parent);
        let share = self.flows[parent].share;
        let runs = self.runs_below(parent, at);
        match above.operator {
            Operator::NestedLoop => {
                Demand { runs: self.expected_input(parent), share: self.share_of_probe(parent, at) }
            }
            Operator::HashJoin | Operator::MergeJoin
                if self.is_cut_short(parent, Role::Outer) && self.peeks_first(parent) =>
            {
                Demand::default()
            }
            Operator::HashJoin => Demand { runs: self.refreshes(at).min(runs), share: 1.0 },
            Operator::MergeJoin => {
                Demand { runs, share: share * (1.0 - above.get(Attribute::InnerUnread)) }
            }
            Operator::RecursiveUnion => Demand { runs: runs * RECURSION_DEPTH * share, share: 1.0 },
            // From PostgreSQL 18, INTERSECT and EXCEPT have two inputs, which they treat alike.
            _ => self.outer_demand(parent, at),
        }
    }

    /// Each process misses once for every distinct key that it meets.
    fn cache_misses(&self, at: usize) -> f64 {
        let (node, probes) = (self.tree.node(at), self.flows[at].loops);
        let planned_probes = node
            .parent
            .and_then(|join| self.tree.outer(join))
            .map_or(0.0, |outer| self.tree.node(outer).get(Attribute::Rows));
        // The planner expects no more keys than probes, and may have expected too few of those.
        let capped =
            node.get(Attribute::Groups) >= 0.9 * planned_probes || !node.has(Attribute::Groups);
        let keys = match node.get(if capped { Attribute::KeysDistinct } else { Attribute::Groups })
        {
            0.0 => return probes,
            keys => keys,
        };
        // Processes that divide up a table in key order meet different keys.
        let shared = 1.0 - node.get(Attribute::LeadingKeyCorrelation).min(1.0).powi(2);
        let keys = keys * (1.0 + (self.tree.processes(at) - 1.0) * shared);
        keys * -(-probes / keys).exp_m1()
    }

    /// Whether one side of a join has no rows, and the join then has none either.
    fn is_cut_short(&self, join: usize, side: Role) -> bool {
        use JoinKind::*;
        let kind = self.tree.node(join).join_kind();
        let (input, keeps_other_side) = match side {
            Role::Inner => (self.tree.inner(join), matches!(kind, Left | Anti | Full)),
            _ => (self.tree.outer(join), matches!(kind, Right | RightAnti | Full)),
        };
        !keeps_other_side && input.is_some_and(|input| self.cardinalities[input].rows == 0.0)
    }

    /// Whether a join asks for an outer row before it starts its inner side; see `ExecHashJoinImpl`.
    fn peeks_first(&self, join: usize) -> bool {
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

    /// The share of its inner side that a nested loop reads for an average outer row.
    fn share_of_probe(&self, join: usize, inner: usize) -> f64 {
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
            // A match lies halfway on average, and a miss reads everything.
            (1.0 - matched / 2.0).max(self.share_for(inner, 1.0))
        } else {
            self.share_for(inner, 1.0)
        }
    }

    /// Members are read one after the other, so a short demand never starts the later ones.
    fn share_among_members(&mut self, at: usize) {
        let tree = self.tree;
        let node = tree.node(at);
        let members = || tree.inputs(at).filter(|&child| tree.node(child).role == Role::Member);
        let share = self.flows[at].share;
        let in_turn = node.operator == Operator::Append && share < 1.0;
        let mut wanted = share * self.cardinalities[at].rows;
        // Pruning by a parameter is nearly always an equality, which leaves one partition.
        let kept =
            if node.has(Attribute::RuntimePruning) { 1.0 / members().count() as f64 } else { 1.0 };
        for member in members() {
            let runs = kept
                * if node.has(Attribute::ParallelAware) {
                    self.flows[at].runs
                } else {
                    self.runs_below(at, member)
                };
            self.demands[member] = if node.operator.blocks() {
                Demand { runs, share: 1.0 }
            } else if in_turn && kept == 1.0 {
                let runs = if wanted > 0.0 { runs } else { 0.0 };
                let share = self.share_for(member, wanted);
                wanted -= self.cardinalities[member].rows;
                Demand { runs, share }
            } else {
                Demand { runs, share }
            };
        }
    }

    /// Runs of a child that is started once for each start of its parent.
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

    /// How often the node's result can change, counting each process that keeps a copy.
    fn refreshes(&self, at: usize) -> f64 {
        let copies = self.tree.processes(at) / self.tree.sharers(at);
        match self.tree.node(at).link(Attribute::ParamSource) {
            Some(driver) if driver < at || self.flows[driver].runs > 0.0 => {
                self.flows[driver].runs.max(copies)
            }
            Some(_) => f64::INFINITY,
            None => copies,
        }
    }

    /// A merge join rewinds its inner side for each outer duplicate.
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

    /// The rows of the node's outer input, which the walk has passed by now.
    fn expected_input(&self, at: usize) -> f64 {
        self.tree.outer(at).map_or(self.flows[at].loops, |outer| self.flows[outer].rows)
    }

    /// The share of a run of the node that yields `rows` rows.
    fn share_for(&self, at: usize, rows: f64) -> f64 {
        // A node with no rows is read to its end to find that out.
        let all = self.cardinalities[at].rows;
        if all > 0.0 { (rows.max(0.0) / all).min(1.0) } else { 1.0 }
    }
}

/// The furthest that `readers` get into a shared result when each reads `share` of it on average.
fn spread(share: f64, readers: f64) -> f64 {
    (share * (1.0 + readers.max(1.0).ln())).min(1.0)
}
