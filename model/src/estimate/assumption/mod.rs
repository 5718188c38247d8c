//! What an estimate has to assume because only the data or a missing value could tell.
//!
//! The error of such an assumption is not a factor around the estimate: it is either about right or
//! wrong by any amount. So the plan is estimated again for the assumption's best and worst case,
//! and the interval is stretched to reach both.

mod cases;

use super::warning::WarningKind;
use crate::flow::Flow;
use crate::plan::{Attribute, Inference, JoinKind, Node, Operator, PlanTree, Role};
pub(super) use cases::Case;
use cases::MERGE_OUTCOMES;

/// A node that keeps less than this share of its rows can hold up a Limit. Guessed.
const SELECTIVE_SHARE: f64 = 0.9;
/// A table with more pages than this for each row is mostly empty. Derived from `TOAST_TUPLE_THRESHOLD`,
/// by which four rows fit on a page.
const BLOATED_PAGES_PER_ROW: f64 = 0.5;
/// Fewer empty pages than this are not worth a warning. Guessed.
const MIN_EMPTY_PAGES: f64 = 10.0;
/// A group with over this many times the mean of the rows is large. Guessed, to lie above what the noise in
/// the statistics gives for equal groups.
const LARGE_GROUP_FACTOR: f64 = 3.0;
/// A filter that is expected to keep no more rows than this may well keep none. Guessed.
const FEW_ROWS: f64 = 1.5;
/// An anti join that is expected to keep less than this share of its rows may keep any number. Guessed.
const FEW_UNMATCHED_SHARE: f64 = 0.02;

/// An assumption about the node at `at`.
#[derive(Clone, Copy)]
pub(super) struct Assumption {
    pub at: usize,
    pub kind: WarningKind,
}

impl Assumption {
    /// Lists the assumptions about the nodes that run, other than those about functions.
    pub fn all(tree: &PlanTree, flows: &[Flow]) -> Vec<Self> {
        use Attribute::*;
        let mut all = Vec::new();
        for at in tree.positions().filter(|&at| flows[at].loops > 0.0) {
            let (node, flow) = (tree.node(at), flows[at]);
            let has_unknown = [
                LimitUnknown,
                OffsetUnknown,
                UnknownArray,
                UnknownIndexRange,
                UnknownFilterRange,
                UnknownSwitch,
                PruningBounds,
            ];
            let runs_once = !node.has(ParamSource);
            let is_walk = matches!(node.operator, Operator::IndexScan | Operator::IndexOnlyScan)
                && (flow.share < 1.0 || flow.examined > 2.0 * flow.runs);
            let kinds = [
                (WarningKind::UnknownValue, has_unknown.iter().any(|&own| node.has(own))),
                (
                    WarningKind::EarlyStop,
                    runs_once
                        && flow.share < 1.0
                        && is_stopped(tree, node)
                        && may_hold_up(tree, flows, at),
                ),
                (WarningKind::DeadRows, runs_once && is_walk && node.has(DeadRows)),
                (WarningKind::StaleStatistics, runs_once && node.has(MayMatchNewRows)),
                (
                    WarningKind::UncertainRows,
                    node.has(UnmatchedPattern)
                        || (runs_once
                            && (may_be_empty(node, flow) || may_keep_more(tree, flows, at))),
                ),
                (WarningKind::Recursion, node.operator == Operator::WorkTableScan),
                (WarningKind::DependentColumns, may_have_dependent_columns(tree, node)),
                (
                    WarningKind::LargeGroup,
                    flow.share < 1.0
                        && node.inferences.get(Inference::LargestGroupFactor) > LARGE_GROUP_FACTOR,
                ),
                (WarningKind::UnknownAction, depends_on_actions(node)),
            ];
            all.extend(
                kinds
                    .into_iter()
                    .filter(|(_, applies)| *applies)
                    .map(|(kind, _)| Self { at, kind }),
            );
        }
        all
    }
}

/// Returns whether the scan has equalities on several columns. Those of a member of a BitmapAnd are among
/// those of the heap scan above it.
fn may_have_dependent_columns(tree: &PlanTree, node: &Node) -> bool {
    node.inferences.has(Inference::DependenceFactor)
        && node.parent.is_none_or(|at| tree.node(at).operator != Operator::BitmapAnd)
}

/// Returns whether the node is a MERGE whose rows can take different actions, or has the triggers of one.
fn depends_on_actions(node: &Node) -> bool {
    node.inferences.has(Inference::MostFiringsFactor)
        || MERGE_OUTCOMES.iter().filter(|&&own| node.inferences.has(own)).count() > 1
}

/// Returns whether the node is a scan whose filter is expected to keep a row or so. If it keeps none,
/// the rest of the plan may never run.
fn may_be_empty(node: &Node, flow: Flow) -> bool {
    let rows = flow.per_whole_run(flow.rows);
    let is_filtered = node.operator.reads_table() && node.has(Attribute::Conditions);
    let is_doubtful = is_filtered && !node.inferences.has(Inference::HasKnownMatch);
    node.parent.is_some() && is_doubtful && rows > 0.0 && rows <= FEW_ROWS
}

/// Returns whether the node is an anti join that is expected to keep next to nothing, only because one side is taken to
/// have all the keys of the other.
fn may_keep_more(tree: &PlanTree, flows: &[Flow], at: usize) -> bool {
    let kept = match tree.node(at).join_kind() {
        JoinKind::Anti => tree.outer(at),
        JoinKind::RightAnti => tree.inner(at),
        _ => None,
    };
    kept.is_some_and(|own| flows[at].rows < FEW_UNMATCHED_SHARE * flows[own].rows)
}

/// Returns whether the node's parent takes only its first rows.
fn is_stopped(tree: &PlanTree, node: &Node) -> bool {
    node.has(Attribute::WantsOneRow)
        || (node.role == Role::Outer
            && node.parent.is_some_and(|at| tree.node(at).operator == Operator::Limit))
}

/// Returns whether the node, or one that it takes rows from as they come, discards rows that the
/// statistics cannot place or may start with pages that have none.
fn may_hold_up(tree: &PlanTree, flows: &[Flow], top: usize) -> bool {
    let mut pending = vec![top];
    while let Some(at) = pending.pop() {
        let (node, flow) = (tree.node(at), flows[at]);
        let before = match tree.outer(at) {
            Some(outer) if node.operator.is_join() => flows[outer].rows,
            _ => flow.examined,
        };
        let is_placed = node.has(Attribute::LeadInShare) && node.get(Attribute::Conditions) == 1.0;
        if (flow.rows < SELECTIVE_SHARE * before && !is_placed) || is_sparse(node) {
            return true;
        }
        if !node.operator.blocks() {
            pending.extend(tree.inputs(at).filter(|&input| tree.node(input).role != Role::Inner));
        }
    }
    false
}

/// Returns whether the node is a Seq Scan of a table in which many pages may have no live row. The oldest
/// rows are deleted most often, so those pages tend to come first.
fn is_sparse(node: &Node) -> bool {
    let is_bloated = node.get(Attribute::TablePages)
        > BLOATED_PAGES_PER_ROW * node.get(Attribute::TableRows) + MIN_EMPTY_PAGES;
    node.operator == Operator::SeqScan && (is_bloated || node.has(Attribute::DeadRows))
}
