//! Guesses how often each branch of a node's expressions is evaluated.

use crate::facts::Branch;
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

/// Returns the frequency of each of the node's `branches`. `input_rows` are the planned rows of its
/// outer and its inner side.
pub fn frequencies(branches: &[Branch], node: &Node, input_rows: [f64; 2]) -> Vec<Frequency> {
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
                let share =
                    past_condition.get_or_insert_with(|| past_condition_share(node, input_rows));
                past(*share, position)
            }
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

/// Returns the share of rows that pass one condition of the node's filter. All its conditions are
/// taken to be equally selective.
fn past_condition_share(node: &Node, input_rows: [f64; 2]) -> f64 {
    let selectivity = node.get(Attribute::Rows) / rows_before_filter(node, input_rows).max(1.0);
    selectivity.clamp(MIN_FILTER_SHARE, 1.0).powf(1.0 / node.get(Attribute::Conditions))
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
