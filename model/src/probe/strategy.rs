//! Finds the nodes that drive a plan's pipelines, and gives each a share of a round.
//!
//! A *driver* runs once, and is where a pipeline's rows come from. Only drivers are sampled. All
//! else, such as the inner side of a nested loop, runs in full for the rows that reach it.

use crate::cardinality::RowBasis;
use crate::cardinality::partial::stops_early;
use crate::estimate::Estimate;
use crate::plan::{Attribute, JoinKind, Operator, PlanTree, Repetition, Role, Slot};
use crate::stats::ratio;

/// A pipeline is given this many times its estimate to run whole. Guessed.
const WHOLE_MARGIN_FACTOR: f64 = 1.5;
/// The pipelines that run whole get at most this share of a round. Guessed.
const WHOLE_SHARE: f64 = 0.6;
/// The weight of a driver that returns stored rows, such as a Sort, beside that of a scan. The first
/// is for a pipeline that has a join or a subplan. Both are guessed.
const JOINING_WEIGHT: f64 = 0.5;
const PLAIN_WEIGHT: f64 = 0.08;
/// A sequential scan that is expected to stop within this share of its table is read from the start.
/// Guessed.
const EARLY_STOP_SHARE: f64 = 0.1;

/// A build side that is only counted keeps this share of its weight. The second is for one that has no
/// condition. Both are guessed.
const COUNTED_WEIGHT_SHARE: f64 = 0.5;
const UNFILTERED_WEIGHT_SHARE: f64 = 0.15;

/// The time to step over one entry of a B-tree. Guessed.
pub(super) const INDEX_ENTRY_MS: f64 = 2e-5;

/// The rows that a round is expected to hash. Guessed.
const HASHED_ROWS_PER_MS: f64 = 1000.0;

/// How one driver is sampled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Driver {
    /// Its share of the round's time, relative to the other drivers'.
    pub weight: f64,
    /// It returns the rows that a complete run returns first, and no others.
    pub keeps_order: bool,
    /// It may hand on only some of its rows, so that they come from more of its source.
    pub may_thin: bool,
    /// It holds back the first rows that pass its filter, so that the filter is judged by more rows.
    pub defers: bool,
    /// It thins by stepping over the entries of a B-tree, so fetching and filtering them counts as the
    /// rest of its pipeline.
    pub skips_entries: bool,
    /// The rows that it is expected to examine, and to return, in a run to its end.
    pub examined: f64,
    pub rows: f64,
    /// The CPU time that such a run is expected to take in the node, and in the rest of its pipeline.
    pub own_ms: f64,
    pub rest_ms: f64,
}

impl Driver {
    /// Returns the driver for a build side whose rows go nowhere, because its join looks them up.
    #[must_use]
    pub fn only_counted(self) -> Self {
        let is_filtered = self.rows < self.examined || self.skips_entries;
        let share = if is_filtered { COUNTED_WEIGHT_SHARE } else { UNFILTERED_WEIGHT_SHARE };
        Self { weight: share * self.weight, ..self }
    }
}

/// How a plan is sampled in one round.
pub struct Strategy {
    /// An entry for each node of the plan.
    pub drivers: Vec<Option<Driver>>,
    /// For each hash join that should look its outer rows up in an index if there is one, the scan
    /// that is its build side.
    pub lookups: Vec<Option<usize>>,
    pub round_ms: f64,
    /// Row security or a view may keep rows from the caller.
    pub hides_rows: bool,
    /// No more rows of the result than this are fetched.
    pub fetched_rows: f64,
}

impl Strategy {
    /// Returns the rows that a hash table is first made for. It grows if there are more, whereas one
    /// of the planned size could take the whole round to clear.
    pub fn hash_table_rows(&self) -> f64 {
        HASHED_ROWS_PER_MS * self.round_ms
    }

    /// With `hides_rows`, nothing is sampled whose missing rows could let others through, such as the
    /// inner side of an anti join.
    pub fn of(tree: &PlanTree, estimate: &Estimate, round_ms: f64, hides_rows: bool) -> Self {
        let (repetitions, stops_early) = (
            Repetition::given(tree, |outer| has_one_row(tree, estimate, outer)),
            stops_early(tree),
        );
        let is_whole = must_be_whole(tree, hides_rows);
        let drives =
            |at: usize| repetitions[at] == Repetition::Once && !is_whole[at] && is_source(tree, at);
        let rest = rest_of_pipelines(tree, estimate, &drives);
        let driver = |at: usize| {
            let (node, own) = (tree.node(at), &estimate.operators[at]);
            let extent = own.flow.runs * own.flow.share;
            let whole = |amount: f64| ratio(amount, extent);
            let is_stored = node.operator.blocks() && node.operator != Operator::BitmapHeapScan;
            let is_scan = node.operator == Operator::SeqScan;
            let keeps_order =
                stops_early[at] && (!is_scan || hides_rows || own.flow.share < EARLY_STOP_SHARE);
            let (rest_ms, has_join) = rest[at];
            // The usage of such a scan is measured for each row that it reads.
            let has_costly_output = node.calls.iter().any(|call| call.slot == Some(Slot::Output))
                || node.expression_work().any(|(slot, ..)| slot == Slot::Output);
            let driver = Driver {
                weight: match node.parent.map(|parent| (parent, tree.node(parent).operator)) {
                    _ if is_stored => {
                        if has_join {
                            JOINING_WEIGHT
                        } else {
                            PLAIN_WEIGHT
                        }
                    }
                    Some((parent, Operator::Append | Operator::MergeAppend))
                        if node.role == Role::Member =>
                    {
                        let all = estimate.operators[parent].flow.rows;
                        let even = 1.0 / tree.children(parent).len() as f64;
                        (ratio(own.flow.rows, all).min(1.0) + even) / 2.0
                    }
                    _ => 1.0,
                },
                keeps_order,
                may_thin: !keeps_order
                    && node.operator.reads_table()
                    && !feeds_having(tree, at)
                    && !has_costly_output,
                defers: !keeps_order && has_join && node.has(Attribute::Conditions),
                examined: whole(own.flow.examined).max(if is_scan {
                    node.get(Attribute::TableRows)
                } else {
                    0.0
                }),
                rows: whole(own.flow.rows),
                own_ms: if is_stored { 0.0 } else { whole(own.usage.cpu_ms) },
                rest_ms: whole(rest_ms),
                skips_entries: false,
            };
            if driver.may_thin && node.operator.is_seek() && !node.has(Attribute::IndexNotBtree) {
                let (own_ms, rest_ms) =
                    (INDEX_ENTRY_MS * driver.examined, driver.own_ms + driver.rest_ms);
                Driver { skips_entries: true, rows: driver.examined, own_ms, rest_ms, ..driver }
            } else {
                driver
            }
        };
        let mut drivers: Vec<_> =
            tree.positions().map(|at| drives(at).then(|| driver(at))).collect();
        divide(tree, &mut drivers, round_ms);
        let output =
            tree.plan.position(Operator::Output).map(|at| tree.node(at).get(Attribute::LimitRows));
        let fetched_rows = output.filter(|&rows| rows > 0.0).unwrap_or(f64::INFINITY);
        // A weight is now the driver's time. With hidden rows, an index would compare their keys before
        // any policy has been applied.
        let lookup = |at: usize| {
            let is_once = repetitions[at] == Repetition::Once && !is_whole[at];
            let hash = tree.inner(at).filter(|_| tree.node(at).operator == Operator::HashJoin);
            let scan = tree.outer(hash.filter(|_| is_once && !hides_rows)?)?;
            let Driver { weight, own_ms, rest_ms, .. } = drivers[scan]?;
            (weight < own_ms + rest_ms).then_some(scan)
        };
        let lookups = tree.positions().map(lookup).collect();
        Self { drivers, lookups, round_ms, hides_rows, fetched_rows }
    }
}

/// Turns the drivers' weights into shares of the round. The cheapest pipelines get what they need to
/// run whole, because all else may depend on them, and the others divide the rest.
fn divide(tree: &PlanTree, drivers: &mut [Option<Driver>], round_ms: f64) {
    let need_ms = |driver: &Driver| WHOLE_MARGIN_FACTOR * (driver.own_ms + driver.rest_ms);
    let mut all: Vec<(bool, &mut Driver)> = (drivers.iter_mut().enumerate())
        .filter_map(|(at, driver)| Some((tree.node(at).operator.reads_table(), driver.as_mut()?)))
        .collect();
    all.sort_by(|a, b| need_ms(a.1).total_cmp(&need_ms(b.1)));
    let (mut left_ms, mut others) = (round_ms, Vec::new());
    let least_ms = PLAIN_WEIGHT * round_ms / all.len() as f64;
    for (reads_table, driver) in all {
        let need_ms = need_ms(driver).max(least_ms);
        if reads_table && left_ms - need_ms > (1.0 - WHOLE_SHARE) * round_ms {
            left_ms -= need_ms;
            driver.weight = need_ms;
        } else {
            others.push(driver);
        }
    }
    let total: f64 = others.iter().map(|driver| driver.weight).sum();
    others.into_iter().for_each(|driver| driver.weight *= left_ms / total);
}

/// Returns whether the node is known to return at most one row, so that a nested loop runs its inner
/// side once.
fn has_one_row(tree: &PlanTree, estimate: &Estimate, at: usize) -> bool {
    let flow = estimate.operators[at].flow;
    let is_counted = estimate.row_bases.get(at) == Some(&RowBasis::Counted);
    tree.node(at).operator == Operator::Aggregate
        || (is_counted && flow.rows <= flow.runs * flow.share)
}

/// Returns whether the node's rows go straight to a HAVING over sorted groups, which needs whole groups.
fn feeds_having(tree: &PlanTree, at: usize) -> bool {
    let above = tree.node(at).parent.map(|parent| tree.node(parent));
    above.is_some_and(|own| {
        own.operator == Operator::GroupAggregate && own.has(Attribute::Conditions)
    })
}

/// Returns whether a pipeline can begin at the node.
fn is_source(tree: &PlanTree, at: usize) -> bool {
    use Operator::*;
    let operator = tree.node(at).operator;
    (operator.reads_table() && !operator.builds_bitmap())
        || matches!(
            operator,
            FunctionScan
                | TableFunctionScan
                | ValuesScan
                | CteScan
                | RecursiveUnion
                | Sort
                | HashAggregate
                | HashSetOp
        )
}

/// Returns for each node whether it must not be sampled.
fn must_be_whole(tree: &PlanTree, hides_rows: bool) -> Vec<bool> {
    let mut all = vec![false; tree.plan.nodes.len()];
    for at in tree.positions() {
        let node = tree.node(at);
        let Some(above) = node.parent.map(|parent| tree.node(parent)) else { continue };
        let can_let_through = match (node.role, above.join_kind()) {
            (Role::Outer | Role::Inner, JoinKind::Full) => true,
            (Role::Inner, JoinKind::Left | JoinKind::Anti) => true,
            (Role::Outer, JoinKind::Right | JoinKind::RightAnti) => true,
            (role, _) => !role.is_input(),
        };
        // A sample inside a recursion would change its depth.
        all[at] = node.parent.is_some_and(|parent| all[parent])
            || above.operator == Operator::RecursiveUnion
            || (hides_rows && can_let_through);
    }
    all
}

/// Returns for each driver the CPU time of the nodes that its rows cause work in, and whether one of
/// those is a join or a subplan.
fn rest_of_pipelines(
    tree: &PlanTree,
    estimate: &Estimate,
    drives: &impl Fn(usize) -> bool,
) -> Vec<(f64, bool)> {
    // This holds the time of each node, with that of the nodes below it that no driver feeds.
    let mut served_ms: Vec<f64> = estimate.operators.iter().map(|own| own.usage.cpu_ms).collect();
    let mut is_fed: Vec<bool> = tree.positions().map(drives).collect();
    for at in tree.positions().rev() {
        let node = tree.node(at);
        match node.parent {
            Some(parent) if !is_fed[at] => served_ms[parent] += served_ms[at],
            Some(parent) => {
                is_fed[parent] |= matches!(node.role, Role::Outer | Role::Member)
                    && node.operator != Operator::Hash
            }
            None => {}
        }
    }
    // This holds the time above each node's output, as far as its pipeline goes.
    let mut above = vec![(0.0, false); served_ms.len()];
    for at in tree.positions() {
        let node = tree.node(at);
        let is_streamed = |&parent: &usize| {
            matches!(node.role, Role::Outer | Role::Member)
                || (node.role == Role::Inner && tree.node(parent).operator == Operator::NestedLoop)
        };
        let Some(parent) = node.parent.filter(is_streamed) else { continue };
        let operator = tree.node(parent).operator;
        let (further_ms, has_join) = if operator.blocks() { (0.0, false) } else { above[parent] };
        let own_ms = if operator.modifies() { 0.0 } else { served_ms[parent] };
        let share = if node.role == Role::Member {
            ratio(estimate.operators[at].flow.rows, estimate.operators[parent].flow.rows).min(1.0)
        } else {
            1.0
        };
        let has_subplan =
            || tree.children(parent).iter().any(|&child| tree.node(child).role == Role::SubPlan);
        above[at] = (
            share * (own_ms + further_ms),
            has_join || operator.is_join() || (node.role == Role::Outer && has_subplan()),
        );
    }
    above
}
