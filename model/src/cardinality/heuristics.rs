//! Mends habits of the planner that statistics alone can show to be wrong.

use super::Cardinality;
use crate::plan::{Attribute, JoinKind, PlanTree};
use crate::stats::ratio;

/// The planner's selectivity for an equality that it has no statistics for.
const GUESSED_EQUALITY: f64 = 0.005;
/// A filter on a column that follows the table's order this closely picks one stretch of keys.
const IN_KEY_ORDER: f64 = 0.9;

impl Cardinality {
    /// The planner's figures, with its known biases taken out.
    pub fn informed(tree: &PlanTree) -> Vec<Self> {
        let planned = Self::planned(tree);
        let mut factors = vec![1.0; planned.len()];
        for at in tree.positions() {
            if let Some((target, factor)) = containment(tree, &planned, at) {
                factors[target] = f64::max(factors[target], factor);
            }
        }
        let mut all = planned.clone();
        for at in tree.positions().rev() {
            let Self { rows, examined } = Self::rescaled(tree, &planned, &all, at);
            let scale = set_factor(tree, &planned, at) * bucket_factor(tree, examined, at);
            let (rows, examined) = (rows * scale, examined * scale);
            let factor = factors[at] * guess_factor(tree, planned[at], at);
            all[at] = if tree.node(at).operator.is_join() {
                Self { rows: rows * factor, examined: examined * factor }
            } else {
                Self { rows: (rows * factor).min(examined), examined }
            };
        }
        all
    }
}

/// The planner takes a function to return 10, 100 or 1,000 rows, whatever it is given.
fn set_factor(tree: &PlanTree, planned: &[Cardinality], at: usize) -> f64 {
    let likely = tree.node(at).get(Attribute::SetRows);
    if likely == 0.0 {
        return 1.0;
    }
    let guess =
        ratio(planned[at].examined, tree.outer(at).map_or(1.0, |outer| planned[outer].rows));
    let is_blind = [10.0, 100.0, 1000.0].iter().any(|usual| (guess / usual - 1.0).abs() < 0.05);
    if is_blind { likely / guess } else { 1.0 }
}

/// The planner expects as many months as there are timestamps.
fn bucket_factor(tree: &PlanTree, groups: f64, at: usize) -> f64 {
    let node = tree.node(at);
    if !(node.operator.groups()
        && node.has(Attribute::BucketedKeys)
        && node.has(Attribute::KeysDistinct))
    {
        return 1.0;
    }
    let copies = if node.has(Attribute::PartialAggregate) { tree.sharers(at) } else { 1.0 };
    let most =
        node.get(Attribute::KeysDistinct) * node.get(Attribute::GroupingSets).max(1.0) * copies;
    if groups > most { most / groups } else { 1.0 }
}

/// A filter's guessed equalities are more likely to hold than the planner assumes. One that
/// came out less selective than the guess had statistics after all.
fn guess_factor(tree: &PlanTree, planned: Cardinality, at: usize) -> f64 {
    let node = tree.node(at);
    let guess = GUESSED_EQUALITY.powf(node.get(Attribute::GuessedEqualities));
    if node.operator.is_join() || planned.rows > (1.02 * guess * planned.examined).max(1.0) + 0.5 {
        return 1.0;
    }
    // The planner has rounded anything less up to one row.
    let unrounded = planned.rows.min(guess * planned.examined);
    (node.get(Attribute::GuessFactor) * ratio(unrounded, planned.rows)).max(1.0)
}

/// A calendar holds two centuries, and the sales that refer to it five years. The planner takes
/// a filter on such a table to keep the same share of the rows that are referred to as of the
/// rest; but people ask about the stretch that has data. Gives the node to correct, and by what.
fn containment(tree: &PlanTree, planned: &[Cardinality], at: usize) -> Option<(usize, f64)> {
    let node = tree.node(at);
    let keys = node.link(Attribute::KeyTable)?;
    let table = tree.node(keys);
    if table.get(Attribute::FilterCorrelation) < IN_KEY_ORDER || !node.has(Attribute::KeyCoverage) {
        return None;
    }
    let (target, kept) = if keys == at {
        (at, ratio(planned[at].rows, planned[at].examined))
    } else {
        let join = if node.operator.is_join() {
            at
        } else {
            tree.node(node.link(Attribute::ParamSource)?).parent?
        };
        let inner =
            tree.node(join).operator.is_join() && tree.node(join).join_kind() == JoinKind::Inner;
        (inner.then_some(join)?, ratio(planned[keys].rows, table.get(Attribute::TableRows)))
    };
    // Some of the filter's selectivity may be that of other conditions, hence not all of it.
    (kept > 0.0)
        .then(|| (target, (1.0 / node.get(Attribute::KeyCoverage)).min(0.5 / kept).max(1.0)))
}
