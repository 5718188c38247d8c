//! Guesses how often each branch of a node's expressions is evaluated.

use super::{comparisons, matches};
use crate::facts::{Branch, Catalog, NodeFacts};
use crate::plan::{Attribute, Node, Operator, Slot};

/// The share of evaluations that go on past one operand of AND, one operand of OR, and one WHEN.
/// All three are guessed.
const PAST_AND_SHARE: f64 = 0.4;
pub const PAST_OR_SHARE: f64 = 0.85;
const PAST_WHEN_SHARE: f64 = 0.7;
/// The share of an aggregate's input that passes its FILTER clause. Guessed.
const AGGREGATE_FILTER_SHARE: f64 = 0.4;
/// The keys of both sides of a join are listed, and a row has those of one side. Derived from that.
const JOIN_KEY_SHARE: f64 = 0.5;
/// The rows before a filter for each row after it, where the plan does not show them. Guessed.
const UNKNOWN_FILTER_FACTOR: f64 = 4.0;
/// A filter is taken to keep at least this share, so that its later conditions still count.
/// Guessed.
const MIN_FILTER_SHARE: f64 = 1e-6;

/// How often a branch is evaluated: `per_row` times for each row of `slot`.
#[derive(Clone, Copy)]
pub struct Frequency {
    pub slot: Slot,
    pub per_row: f64,
}

/// Returns the frequency of each of the node's branches. `input_rows` are the planned rows of its
/// outer and its inner side, and `rechecks` says whether its index is inexact.
pub fn frequencies(
    facts: &NodeFacts,
    catalog: &Catalog,
    node: &Node,
    input_rows: [f64; 2],
    rechecks: bool,
) -> Vec<Frequency> {
    let branches = &facts.branches;
    let past = |share: f64, count: u32| share.powi(count.try_into().unwrap_or(i32::MAX));
    let rows = node.get(Attribute::Rows).max(1.0);
    let mut past_condition = None;
    let mut all: Vec<Frequency> = Vec::with_capacity(branches.len());
    for branch in branches {
        let share = match *branch {
            Branch::EveryInputRow | Branch::EveryOutputRow | Branch::SetReturningCall { .. } => 1.0,
            Branch::Seldom => 0.0,
            Branch::JoinKeys => JOIN_KEY_SHARE,
            Branch::ScanArguments => 1.0 / node.get(Attribute::ExaminedRows).max(rows),
            Branch::ValuesRows { reported, total } => {
                f64::from(total)
                    / f64::from(reported.max(1))
                    / node.get(Attribute::ExaminedRows).max(rows)
            }
            Branch::OneTimeFilter => 1.0 / rows,
            Branch::FilteredAggregate => AGGREGATE_FILTER_SHARE,
            Branch::Filter { position } => {
                let shares: &Vec<f64> = past_condition
                    .get_or_insert_with(|| reaching_shares(facts, catalog, node, input_rows));
                shares.get(position as usize).copied().unwrap_or(0.0)
            }
            Branch::Recheck => f64::from(u8::from(rechecks)),
            Branch::Action { count } => 1.0 / f64::from(count.max(1)),
            Branch::AndOperand { position, .. } => past(PAST_AND_SHARE, position),
            Branch::OrOperand { position, .. } => past(PAST_OR_SHARE, position),
            Branch::CaseCondition { position, .. } => past(PAST_WHEN_SHARE, position),
            Branch::CaseResult { .. } => 1.0 - PAST_WHEN_SHARE,
        };
        let outer = branch
            .parent()
            .map_or(Frequency { slot: Slot::Input, per_row: 1.0 }, |parent| all[parent.index()]);
        all.push(Frequency {
            slot: branch.slot().unwrap_or(outer.slot),
            per_row: outer.per_row * share,
        });
    }
    all
}

/// Returns the share of the rows that reach each condition of the node's filter. A comparison has
/// the selectivity that its statistics give, and the other conditions share what is left equally.
fn reaching_shares(
    facts: &NodeFacts,
    catalog: &Catalog,
    node: &Node,
    input_rows: [f64; 2],
) -> Vec<f64> {
    let mut known =
        vec![None; (node.get(Attribute::Conditions) as usize).min(facts.details.len()).max(1)];
    for comparison in comparisons::all(&facts.details) {
        if let Some(share) = comparison.filter_position.and_then(|at| known.get_mut(at as usize)) {
            *share = Some(comparison.selectivity(catalog).max(MIN_FILTER_SHARE));
        }
    }
    for (positions, tested) in matches::all(&facts.details) {
        let each = tested.share(catalog).max(MIN_FILTER_SHARE).powf(1.0 / positions.len() as f64);
        for &at in positions {
            if let Some(share) =
                known.get_mut(at as usize).filter(|own| positions.len() > 1 || own.is_none())
            {
                *share = Some(each);
            }
        }
    }
    let selectivity = node.get(Attribute::Rows) * node.factor(Attribute::FilterFactor)
        / rows_before_filter(node, input_rows).max(1.0);
    let rest = (selectivity / known.iter().flatten().product::<f64>()).clamp(MIN_FILTER_SHARE, 1.0);
    let each = rest.powf(1.0 / known.iter().filter(|share| share.is_none()).count().max(1) as f64);
    let next = |reached: &mut f64, share: &Option<f64>| {
        Some(std::mem::replace(reached, *reached * share.unwrap_or(each)))
    };
    known.iter().scan(1.0, next).collect()
}

/// Returns roughly how many rows the planner expects the filter to be evaluated for in one loop.
fn rows_before_filter(node: &Node, [outer, inner]: [f64; 2]) -> f64 {
    match node.operator {
        Operator::SeqScan => node.get(Attribute::TableRows),
        Operator::NestedLoop => outer * inner,
        Operator::BitmapHeapScan => outer,
        _ if node.has(Attribute::ExaminedRows) => node.get(Attribute::ExaminedRows),
        _ => UNKNOWN_FILTER_FACTOR * node.get(Attribute::Rows),
    }
}
