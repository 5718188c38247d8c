//! Changes a plan to the best or the worst case of an assumption.

use super::Assumption;
use crate::estimate::warning::WarningKind;
use crate::flow::Flow;
use crate::plan::{Attribute, CallKind, Inference, Node, Operator, Plan};
use crate::stats::{MAX_VALUE, ratio};

/// An array of unknown length may be this many times as long as the planner's 10. Guessed.
const LONG_ARRAY_FACTOR: f64 = 200.0;
/// A pattern that matches none of a hundred sampled values may keep this share of the rows. Derived
/// from the rule of three.
const UNMATCHED_PATTERN_SHARE: f64 = 0.03;
/// The least and the most that a range with an unknown end keeps, as factors on the planner's
/// default. Guessed, to reach from nothing to the whole table.
const NARROW_RANGE_FACTOR: f64 = 1e-6;
const WIDE_RANGE_FACTOR: f64 = 200.0;
/// The planner's work table has 100 rows over all iterations for each row that starts a recursion.
/// Derived from `cost_recursive_union`.
const PLANNED_RECURSION_ROWS: f64 = 100.0;
const PLANNED_ITERATIONS: f64 = 10.0;
/// An unknown OFFSET may skip this many rows. Guessed.
const DEEP_OFFSET_ROWS: f64 = 100_000.0;
/// A call whose price is not learned may take this many times its guess. Guessed.
const COSTLY_CALL_FACTOR: f64 = 10.0;
/// One that can do anything may take this many times: 2 ms and 200 reads at the default COST, which
/// is a scan of a small table. Guessed.
const OPAQUE_CALL_FACTOR: f64 = 1000.0;

/// What a row of a MERGE can come to, from the least work to the most.
pub(super) const MERGE_OUTCOMES: [Inference; 4] = [
    Inference::SkippedShare,
    Inference::DeletedShare,
    Inference::InsertedShare,
    Inference::UpdatedShare,
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::estimate) enum Case {
    Best,
    Worst,
}

impl Assumption {
    /// Returns whether that case differs from what is assumed.
    pub fn has_case(self, case: Case) -> bool {
        use WarningKind::*;
        case == Case::Worst
            || matches!(
                self.kind,
                UnknownValue
                    | UnknownAction
                    | UncertainRows
                    | Recursion
                    | OpaqueFunction
                    | CompressedValues
            )
    }

    /// Changes `plan`, which is a copy of the estimated one, to one case of the assumption.
    pub fn apply(self, case: Case, largest_table_rows: f64, flows: &[Flow], plan: &mut Plan) {
        use Attribute::*;
        let (node, flow) = (&mut plan.nodes[self.at], flows[self.at]);
        match (self.kind, case) {
            (WarningKind::UnknownValue, _) => unknown_values(case, node),
            (WarningKind::UnknownAction, _) => unknown_actions(case, node),
            (WarningKind::Recursion, Case::Best) => {
                node.multiply(ExaminedFactor, 1.0 / PLANNED_RECURSION_ROWS)
            }
            (WarningKind::Recursion, Case::Worst) => {
                // The recursion may reach every row of the largest table.
                let factor = ratio(largest_table_rows, PLANNED_ITERATIONS * node.get(Rows));
                node.multiply(ExaminedFactor, factor.max(PLANNED_RECURSION_ROWS));
            }
            (WarningKind::OpaqueFunction | WarningKind::CompressedValues, _) => {
                for call in node.calls.iter_mut().filter(|call| !call.kind.is_measured()) {
                    let factor = match (case, call.kind) {
                        (Case::Best, _) => 1.0 / COSTLY_CALL_FACTOR,
                        (Case::Worst, CallKind::Opaque) => OPAQUE_CALL_FACTOR,
                        (Case::Worst, _) => COSTLY_CALL_FACTOR,
                    };
                    (call.cpu_ms, call.logical_reads) =
                        (call.cpu_ms * factor, call.logical_reads * factor);
                }
            }
            (WarningKind::UncertainRows, Case::Best) => {
                node.multiply(FilterFactor, NARROW_RANGE_FACTOR)
            }
            (_, Case::Best) => {}
            (WarningKind::DependentColumns, _) => dependent_columns(self.at, flow, plan),
            (WarningKind::LargeGroup, _) => {
                let factor = node.inferences.get(Inference::LargestGroupFactor);
                node.attributes.set(Groups, node.get(Groups) / factor);
            }
            (WarningKind::EarlyStop, _) => node.attributes.set(LeadInShare, 1.0),
            (WarningKind::DeadRows, _) => node.attributes.set(LeadingDeadRows, node.get(DeadRows)),
            (WarningKind::StaleStatistics, _) => {
                let is_searched = node.operator.is_seek() && node.has(Keys);
                let (attribute, rows) = if is_searched {
                    (ExaminedFactor, flow.examined)
                } else {
                    (FilterFactor, flow.rows)
                };
                let whole_run = flow.per_whole_run(rows).max(1.0);
                node.multiply(attribute, 1.0 + node.get(MayMatchNewRows) / whole_run);
                // The scan is then no longer likely to be empty.
                node.attributes.set(InverseUnclampedRows, 0.0);
            }
            (WarningKind::UncertainRows, _) if node.has(UnmatchedPattern) => {
                let factor = ratio(UNMATCHED_PATTERN_SHARE * flow.examined, flow.rows);
                node.multiply(FilterFactor, factor.max(1.0));
            }
            (WarningKind::UncertainRows, _) if node.operator.is_join() => {
                node.inferences.flag(Inference::FindsNoMatch, true)
            }
            _ => {}
        }
    }
}

/// Gives the node's unknown values those that make it read the least, or the most.
fn unknown_values(case: Case, node: &mut Node) {
    use Attribute::*;
    let pick = |best: f64, worst: f64| if case == Case::Best { best } else { worst };
    for (unknown, attribute, value) in [
        (LimitUnknown, LimitRows, pick(1.0, MAX_VALUE)),
        (OffsetUnknown, OffsetRows, pick(0.0, DEEP_OFFSET_ROWS)),
        (PruningBounds, UnprunedShare, pick(0.0, 1.0)),
    ] {
        if node.has(unknown) {
            node.attributes.set(attribute, value);
        }
    }
    let (array, range) =
        (pick(0.1, LONG_ARRAY_FACTOR), pick(NARROW_RANGE_FACTOR, WIDE_RANGE_FACTOR));
    for (unknown, attribute, factor) in [
        (UnknownArray, IndexDescents, array),
        (UnknownArray, ExaminedFactor, array),
        (UnknownIndexRange, ExaminedFactor, range),
        (UnknownFilterRange, FilterFactor, range),
        // A plan that is made for the value may find its rows through an index.
        (UnknownSwitch, TableRows, range.min(1.0)),
        (UnknownSwitch, TablePages, range.min(1.0)),
        (UnknownSwitch, FilterFactor, range),
    ] {
        if node.has(unknown) {
            node.multiply(attribute, factor);
        }
    }
}

/// Gives the scan the rows that its most selective equality keeps alone. The estimate may allow for some
/// of that already, from extended statistics or from training.
fn dependent_columns(at: usize, flow: Flow, plan: &mut Plan) {
    let node = &mut plan.nodes[at];
    let factor = |of_shares: Inference, rows: f64| {
        let whole_run = flow.per_whole_run(rows).max(1.0);
        let most = node.inferences.get(Inference::DependentRows) / whole_run;
        node.inferences.get(of_shares).min(most).max(1.0)
    };
    let of_index = factor(Inference::IndexDependenceFactor, flow.examined);
    let of_all = factor(Inference::DependenceFactor, flow.rows);
    node.multiply(Attribute::ExaminedFactor, of_index);
    node.multiply(Attribute::FilterFactor, (of_all / of_index).max(1.0));
    // The scan is then no longer likely to be empty.
    node.attributes.set(Attribute::InverseUnclampedRows, 0.0);
    let intersects =
        |own: &&mut Node| own.operator == Operator::BitmapAnd && own.parent == Some(at);
    if let Some(intersection) = plan.nodes.iter_mut().find(intersects) {
        intersection.multiply(Attribute::ExaminedFactor, of_index);
    }
}

/// Lets all rows of a MERGE take the action that has the least work, or the most.
fn unknown_actions(case: Case, node: &mut Node) {
    use Attribute::*;
    let inferences = &mut node.inferences;
    if node.operator == Operator::Triggers {
        let most = inferences.get(Inference::MostFiringsFactor);
        let factor = if case == Case::Best { 0.0 } else { most };
        inferences
            .set(Inference::ScanningChecks, inferences.get(Inference::ScanningChecks) * factor);
        for attribute in [ForeignKeyTriggers, ReferrerPages, ReferrerRows, CascadedRows] {
            node.attributes.set(attribute, node.attributes.get(attribute) * factor);
        }
        return;
    }
    let mut possible = MERGE_OUTCOMES.into_iter().filter(|&own| inferences.has(own));
    let chosen = if case == Case::Best { possible.next() } else { possible.next_back() };
    for outcome in MERGE_OUTCOMES {
        inferences.flag(outcome, Some(outcome) == chosen);
    }
    if chosen != Some(Inference::SkippedShare) {
        inferences.flag(Inference::FetchedShare, chosen != Some(Inference::InsertedShare));
    }
}
