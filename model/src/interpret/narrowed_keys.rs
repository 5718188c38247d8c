//! Judges how many of a key column's values are left by the conditions of its scan.
//!
//! The planner takes the rows that a condition keeps to be drawn at random. So it expects nearly every day of ten years
//! among the rows of the last month.

use super::comparisons;
use super::indexes::TABLE_ORDER_CORRELATION;
use crate::facts::{Catalog, ColumnId, Comparison, Detail, NodeFacts};
use crate::plan::{Inference, Operator, Plan};
use crate::stats::ratio;

/// A column with fewer values than this has them all among its most common ones, where a share of the rows says little
/// of the share of the values. Derived from the default of `default_statistics_target`.
const MIN_VALUES: f64 = 100.0;
/// The scan is looked for among at most this many nodes. Guessed.
const MAX_SEARCHED_NODES: usize = 64;

/// Returns the values that `column` has in the input of the node at `at`, if those are fewer than it has in all.
pub fn values(
    column: ColumnId,
    at: usize,
    facts: &[NodeFacts],
    catalog: &Catalog,
    plan: &Plan,
) -> Option<f64> {
    let all = catalog.distinct(column).filter(|&all| all > MIN_VALUES)?;
    let details = only_scan(column, at, facts, catalog, plan)?;
    let follows_table = |own: ColumnId| catalog[own].correlation().abs() > TABLE_ORDER_CORRELATION;
    let share = |own: &Comparison| {
        let rows = comparisons::least_share(details, own.column, catalog);
        if own.column == column {
            // The rows may all be those of values that are not common.
            let other_values = 1.0 - f64::from(own.rank.common_count) / all;
            ratio(rows * other_values, 1.0 - f64::from(own.rank.common_moments[0])).max(rows)
        } else if follows_table(column) && follows_table(own.column) && is_varied(own) {
            rows
        } else {
            1.0
        }
    };
    let values = 1.0 + all * comparisons::all(details).map(share).fold(1.0, f64::min);
    (values < all).then_some(values)
}

/// Returns whether the compared column's correlation is more than that of a value which most rows have.
fn is_varied(compared: &Comparison) -> bool {
    f64::from(compared.rank.common_moments[1]) < 1.0 - TABLE_ORDER_CORRELATION
}

/// Returns the details of the scan that the node's key comes from, if its table has only one there.
fn only_scan<'a>(
    column: ColumnId,
    at: usize,
    facts: &'a [NodeFacts],
    catalog: &Catalog,
    plan: &Plan,
) -> Option<&'a [Detail]> {
    // The keys of a Memoize come from the outer side of its loop, whose nodes lie just before it.
    let (top, end) = match plan.nodes[at].operator {
        Operator::Memoize => (plan.nodes[at].parent?, at),
        _ => (at, facts.len()),
    };
    let below = (top + 1..end).take_while(|&own| plan.nodes[own].parent >= Some(top));
    if below.clone().nth(MAX_SEARCHED_NODES).is_some() {
        return None;
    }
    let scans = below.filter(|&own| {
        let operator = plan.nodes[own].operator;
        operator.reads_table() && !operator.builds_bitmap()
    });
    let is_of_table = |own: &Comparison| catalog[own.column].table == catalog[column].table;
    let scan = scans.clone().find(|&own| comparisons::all(&facts[own].details).any(is_of_table))?;
    let namesakes = scans.filter(|&own| plan.nodes[own].relation == plan.nodes[scan].relation);
    // The key of an Append is named after its first member, which for an inheritance parent is a scan of its own.
    let is_appended = plan.nodes[scan].inferences.has(Inference::AppendedPagesFactor);
    (namesakes.count() == 1 && !is_appended).then(|| &facts[scan].details[..])
}
