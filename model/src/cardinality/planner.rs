//! Reads the planner's row counts from a plan, undoes their rounding, and rescales them when a node's
//! inputs change.

use super::Cardinality;
use super::heuristics::{DEFAULT_NUM_DISTINCT, selects_referenced_keys};
use crate::plan::{Attribute, Inference, JoinKind, Operator, PlanTree};
use crate::stats::{bounded, ratio};

/// A smaller difference between a join's rows and those of its inner side may come from rounding. Guessed.
const MIN_INNER_FACTOR: f64 = 2.0;

impl Cardinality {
    fn unfiltered(rows: f64) -> Self {
        Self { rows, examined: rows }
    }

    /// Returns the planner's row counts for every node, with its parallel divisor undone.
    pub fn planned(tree: &PlanTree) -> Vec<Self> {
        let mut all = vec![Self::default(); tree.plan.nodes.len()];
        for at in tree.positions().rev() {
            let node = tree.node(at);
            let rows = node.get(Attribute::Rows) * tree.parallel_divisor(at);
            let input = input_rows(tree, &all, at);
            all[at] = Self::from_input(tree, input, at).unwrap_or_else(|| match node.operator {
                // The planner assumes at least ten pages for a table that was never vacuumed or
                // analyzed, so the table's real size caps its estimate.
                Operator::SeqScan => {
                    let examined = node.get(Attribute::TableRows);
                    Self { rows: rows.min(examined), examined }
                }
                // Each process forms its own groups, so the divisor never applied.
                _ if node.has(Attribute::PartialAggregate) => {
                    let sharers = tree.sharers(at);
                    Self::unfiltered((node.get(Attribute::Rows) * sharers).min(input.max(sharers)))
                }
                _ if deduplicates_a_list(tree, &all, at) => Self::unfiltered(input),
                _ if filters_its_input(tree, at) => Self { rows: rows.min(input), examined: input },
                _ => {
                    let examined = node.get(Attribute::ExaminedRows) * tree.parallel_divisor(at);
                    Self { rows, examined: examined.max(rows) }
                }
            });
            all[at] = all[at]
                .with_found_share(tree, at)
                .with_smaller_outer(tree, &all, at)
                .unclamped(tree, &all, at);
            unclamp_inner_rows(tree, &mut all, at);
            raise_inner_rows(tree, &mut all, at);
        }
        all
    }

    /// Lowers the rows of a look-up to the average over all the values that are looked up. The planner
    /// counts its join that way, but gives the scan the rows of a value that the table has.
    fn with_found_share(self, tree: &PlanTree, at: usize) -> Self {
        let node = tree.node(at);
        let is_lookup = node.has(Attribute::FoundShare) && node.has(Attribute::ParamSource);
        if !is_lookup || node.has(Attribute::PairSelectivity) || selects_referenced_keys(tree, at) {
            return self;
        }
        // A partition has only some of the values, but pruning looks up no others in it.
        let pruned = std::iter::successors(node.parent, |&above| tree.node(above).parent)
            .take_while(|&above| Some(above) >= node.link(Attribute::ParamSource))
            .filter(|&above| !tree.node(above).has(Attribute::PruningBounds));
        let asked: f64 = pruned.map(|above| tree.unpruned_share(above)).product();
        // Values that are listed for the outer side were already counted as if each partition had them.
        let listed = node.factor(Attribute::ExaminedFactor).max(1.0);
        let share = (node.get(Attribute::FoundShare) / (asked * listed).min(1.0)).min(1.0);
        let examined = self.examined * if node.operator.is_seek() { share } else { 1.0 };
        Self { rows: (node.get(Attribute::Rows) * share).min(examined), examined }
    }

    /// Lowers the rows of a join whose outer side has fewer than the planner took it to have, because
    /// its table is smaller or its count was raised to one.
    fn with_smaller_outer(self, tree: &PlanTree, all: &[Self], at: usize) -> Self {
        use JoinKind::*;
        let node = tree.node(at);
        let follows_outer =
            node.operator.is_join() && matches!(node.join_kind(), Inner | Left | Semi | Anti);
        let Some(outer) = tree.outer(at).filter(|_| follows_outer) else { return self };
        let planned = tree.node(outer).get(Attribute::Rows) * tree.parallel_divisor(outer);
        let factor = growth(planned, all[outer].rows).min(1.0);
        Self { rows: self.rows * factor, examined: self.examined * factor }
    }

    /// Restores the fraction of a row that a join by look-ups had before `clamp_row_est` raised it to one.
    fn unclamped(self, tree: &PlanTree, all: &[Self], at: usize) -> Self {
        let node = tree.node(at);
        let is_clamped = node.operator == Operator::NestedLoop
            && node.join_kind() == JoinKind::Inner
            && node.get(Attribute::Rows) <= 1.0;
        let Some((outer, inner)) = tree.outer(at).zip(tree.inner(at)).filter(|_| is_clamped) else {
            return self;
        };
        let scan = tree.below(inner, Operator::reads_table).filter(|scan| {
            scan.link(Attribute::ParamSource) == Some(inner)
                && !scan.has(Attribute::PairSelectivity)
        });
        let matches = scan
            .map_or(0.0, |scan| scan.get(Attribute::KeyMatches) * scan.get(Attribute::TableShare));
        match all[outer].rows * matches {
            rows if rows > 0.0 && rows < self.rows => {
                Self { rows, examined: self.examined * rows / self.rows }
            }
            _ => self,
        }
    }

    /// Returns the count of a node whose rows follow from its `input` rows, and `None` for any
    /// other node. Such a count is more exact than the planner's rounded one.
    pub(super) fn from_input(tree: &PlanTree, input: f64, at: usize) -> Option<Self> {
        use Operator::*;
        let node = tree.node(at);
        match node.operator {
            // The members' rows are those of a run that is not pruned.
            Append | MergeAppend if !node.has(Attribute::PruningBounds) => {
                Some(Self::unfiltered(input * tree.unpruned_share(at)))
            }
            Sort | IncrementalSort | Hash | Materialize | Memoize | Gather | GatherMerge
            | Append | MergeAppend | LockRows | BitmapOr => Some(Self::unfiltered(input)),
            Result | Limit if node.has(Attribute::OneTimeFalse) => Some(Self::default()),
            Limit => {
                let limit = node.get(if node.has(Attribute::LimitRows) {
                    Attribute::LimitRows
                } else {
                    Attribute::Rows
                });
                Some(Self::unfiltered(
                    limit.min((input - node.get(Attribute::OffsetRows)).max(0.0)),
                ))
            }
            _ => None,
        }
    }

    /// Returns what the planner would have estimated for the node if its inputs had the `current`
    /// counts instead of the `planned` ones.
    pub(super) fn rescaled(tree: &PlanTree, planned: &[Self], current: &[Self], at: usize) -> Self {
        let input = input_rows(tree, current, at);
        if let Some(implied) = Self::from_input(tree, input, at) {
            return implied;
        }
        let (node, own) = (tree.node(at), planned[at]);
        let growth_of = |side: Option<usize>| {
            side.map_or(1.0, |side| growth(planned[side].rows, current[side].rows))
        };
        let (outer, inner) = (
            growth_of(tree.outer(at).or(node.link(Attribute::CteNode))),
            growth_of(tree.inner(at)),
        );
        let outer_rows = tree.outer(at).map_or(input, |outer| current[outer].rows);
        let factor = match node.operator {
            operator if operator.is_join() => match node.join_kind() {
                JoinKind::Inner => outer * inner,
                // More inner rows add fewer and fewer matches, and never more than the outer rows.
                JoinKind::Semi => (outer * inner.sqrt()).min(ratio(outer_rows, own.rows)),
                JoinKind::Anti => outer,
                JoinKind::Left => (outer * inner).max(outer.min(ratio(outer_rows, own.rows))),
                JoinKind::Right => (outer * inner).max(inner),
                JoinKind::Full => outer.max(inner),
                JoinKind::RightSemi | JoinKind::RightAnti => inner,
            },
            Operator::Aggregate => 1.0,
            // The group count follows the input if groups are small, and hardly moves otherwise.
            operator if operator.groups() => {
                let groups_per_row = ratio(own.examined, input_rows(tree, planned, at)).min(1.0);
                let room = most_groups(tree, at)
                    .map_or(f64::MAX, |most| ratio(most, own.examined).max(1.0));
                outer.powf(groups_per_row.sqrt()).min(ratio(input, own.examined)).min(room)
            }
            Operator::BitmapAnd => tree.inputs(at).map(|member| growth_of(Some(member))).product(),
            _ => outer,
        };
        Self { rows: bounded(own.rows * factor), examined: bounded(own.examined * factor) }
    }

    /// Lowers a join's counts to the most that its inputs can give. A parameterized inner side is
    /// left out, because the join's own count is often the better of the two.
    pub(super) fn within_bounds(self, tree: &PlanTree, all: &[Self], at: usize) -> Self {
        let node = tree.node(at);
        let sides = tree.outer(at).zip(tree.inner(at)).filter(|_| node.operator.is_join());
        let Some((outer, inner)) = sides else { return self };
        if tree.node(inner).link(Attribute::ParamSource) == Some(inner) {
            return self;
        }
        let (outer, inner) = (all[outer].rows, all[inner].rows);
        let pairs = outer * if node.has(Attribute::InnerUnique) { inner.min(1.0) } else { inner };
        let most = match node.join_kind() {
            JoinKind::Inner => pairs,
            JoinKind::Left => pairs + outer * (1.0 - inner).max(0.0),
            JoinKind::Right => pairs + inner,
            JoinKind::Full => pairs + outer + inner,
            JoinKind::Semi | JoinKind::Anti => outer,
            JoinKind::RightSemi | JoinKind::RightAnti => inner,
        };
        Self { rows: self.rows.min(most), examined: self.examined.min(most) }
    }
}

/// Returns the most groups that the values of a node's keys can form, if those are known.
pub(super) fn most_groups(tree: &PlanTree, at: usize) -> Option<f64> {
    let node = tree.node(at);
    // In a partial aggregate, every process may form every group.
    let copies = if node.has(Attribute::PartialAggregate) { tree.sharers(at) } else { 1.0 };
    let sets = node.get(Attribute::GroupingSets).max(1.0);
    // The keys are those of the first phase alone.
    (node.has(Attribute::KeysDistinct) && !node.has(Attribute::LaterPhases))
        .then(|| node.get(Attribute::KeysDistinct) * sets * copies)
}

/// Returns the rows of all the node's inputs, or of the CTE that it reads.
pub(super) fn input_rows(tree: &PlanTree, all: &[Cardinality], at: usize) -> f64 {
    bounded(tree.sources(at).map(|input| all[input].rows).sum())
}

/// Returns whether the rows that the node examines are exactly those of its input.
pub(super) fn filters_its_input(tree: &PlanTree, at: usize) -> bool {
    use Operator::*;
    let node = tree.node(at);
    matches!(node.operator, BitmapHeapScan | SubqueryScan | WindowAgg | Result | CteScan)
        && (tree.outer(at).is_some() || node.has(Attribute::CteNode))
        && !node.inferences.has(Inference::RunConditionRows)
}

/// Returns whether the node removes the duplicates of `IN (SELECT unnest(…))` or the like, and has the default
/// for its groups. Such a list usually names each key once, which the join above is already planned for.
fn deduplicates_a_list(tree: &PlanTree, all: &[Cardinality], at: usize) -> bool {
    use Operator::*;
    let node = tree.node(at);
    let aggregates =
        [Attribute::PlainAggregates, Attribute::NumericAggregates, Attribute::OtherAggregates];
    let is_list = |source: usize| match tree.node(source).operator {
        FunctionScan | ValuesScan => true,
        // A function that runs for each row of a table repeats its values.
        ProjectSet => tree.outer(source).is_some_and(|input| all[input].rows <= 1.0),
        _ => false,
    };
    let mut below = std::iter::successors(tree.outer(at), |&above| tree.outer(above));
    let above = std::iter::successors(node.parent, |&own| tree.node(own).parent);
    let mut readers = above.map(|own| tree.node(own).operator);
    matches!(node.operator, HashAggregate | Unique)
        && node.get(Attribute::Rows) == DEFAULT_NUM_DISTINCT
        && readers
            .find(|own| !matches!(own, Hash | Sort | Materialize))
            .is_some_and(Operator::is_join)
        && !aggregates.into_iter().any(|own| node.has(own))
        && below.find(|&source| tree.node(source).operator != Sort).is_some_and(is_list)
}

fn growth(before: f64, after: f64) -> f64 {
    if before > 0.0 { after / before } else { 1.0 }
}

/// Restores the fraction of a row that a nested loop's parameterized inner side returns on average.
/// `clamp_row_est` has raised it to one, but the join's rows per outer row still show it.
fn unclamp_inner_rows(tree: &PlanTree, all: &mut [Cardinality], join: usize) {
    let node = tree.node(join);
    if node.operator != Operator::NestedLoop
        || node.join_kind() != JoinKind::Inner
        || node.has(Attribute::Conditions)
    {
        return;
    }
    let (Some(outer), Some(inner)) = (tree.outer(join), tree.inner(join)) else { return };
    let matches = ratio(all[join].rows, all[outer].rows);
    if all[inner].rows <= 1.0
        && matches < all[inner].rows
        && tree.node(inner).has(Attribute::ParamSource)
    {
        let memoized = tree.outer(inner).filter(|_| tree.node(inner).operator == Operator::Memoize);
        for at in memoized.into_iter().chain([inner]) {
            let filtered = tree.node(at).has(Attribute::Conditions);
            all[at] = Cardinality {
                rows: matches,
                examined: if filtered { all[at].examined } else { matches },
            };
        }
    }
}

/// Raises the rows of a look-up to those that its join returns for each outer row. The planner gives the scan
/// the rows of an average value, but matches the most common values of both sides for the join.
fn raise_inner_rows(tree: &PlanTree, all: &mut [Cardinality], join: usize) {
    let node = tree.node(join);
    let is_inner_loop =
        node.operator == Operator::NestedLoop && node.join_kind() == JoinKind::Inner;
    let Some((outer, inner)) = tree.outer(join).zip(tree.inner(join)).filter(|_| is_inner_loop)
    else {
        return;
    };
    let factor = ratio(all[join].rows, all[outer].rows * all[inner].rows);
    let is_look_up = tree.node(inner).link(Attribute::ParamSource) == Some(inner);
    if !is_look_up
        || node.has(Attribute::InnerUnique)
        || node.get(Attribute::Rows) <= 1.0
        || factor < MIN_INNER_FACTOR
    {
        return;
    }
    let chain = || std::iter::successors(Some(inner), |&above| tree.outer(above));
    let is_scan = |operator: Operator| operator.reads_table() || operator == Operator::Memoize;
    if chain().all(|at| is_scan(tree.node(at).operator)) {
        for at in chain() {
            let Cardinality { rows, examined } = all[at];
            let examined = if tree.node(at).operator == Operator::SeqScan {
                examined
            } else {
                bounded(examined * factor)
            };
            all[at] = Cardinality { rows: (rows * factor).min(examined), examined };
        }
    }
}
