//! Warnings on an estimate: the reasons to trust it less, each tied to a node.

use crate::correction::CallEstimate;
use crate::cost::NodeContext;
use crate::learn::operator_models::{MIN_EXAMPLES, OperatorEstimate};
use crate::plan::{Attribute, CallKind, Operator, Step};
use crate::sample::{Resource, Usage};

/// An operator's size or row count raises a warning only if the operator has more than this share
/// of some resource. Guessed.
const MIN_USAGE_SHARE: f64 = 0.1;
/// Compiled functions raise a warning only if their guess is more than this share of the CPU time.
/// Guessed.
const MIN_CALL_SHARE: f64 = 0.05;
/// An operator with a larger out ratio is far outside the training range. Guessed.
const MAX_OUT_RATIO: f64 = 3.0;
/// An operator is also far outside that range with more than this many times the rows of its
/// largest training example. Guessed.
const MAX_SIZE_FACTOR: f64 = 20.0;
/// An operator's row count is uncertain above this variance of its log. Guessed.
const UNCERTAIN_ROWS_VARIANCE: f64 = 1.5;

// What a warning adds to the variance of the operator's log usage. Guessed.
const TOO_FEW_SAMPLES_CPU_VARIANCE: f64 = 0.1;
const OUT_OF_RANGE_CPU_VARIANCE: f64 = 0.05;
const OPAQUE_WORK_VARIANCE: f64 = 1.5;

/// A warning about the node at position `at`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Warning {
    pub at: usize,
    pub kind: WarningKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WarningKind {
    /// The operator has too few training samples from this machine.
    TooFewSamples,
    /// The node is far outside the range that its operator's model was trained on.
    OutOfRange,
    /// The node's table has no statistics.
    NeverAnalyzed,
    /// The node calls a function whose work the plan hides, and no samples have shown.
    OpaqueFunction,
    /// The node reads or modifies a foreign table.
    ForeignTable,
    /// The node is a Custom Scan, or of a type that is not known here.
    UnknownNode,
    /// The node's row count has a high variance, or the rows before its filter are unknown.
    UncertainRows,
    /// The node is assumed to return no rows, and the plan uses much more if it returns some.
    LikelyEmpty,
    /// The node's first rows may come only late in its run.
    EarlyStop,
    /// The node's work depends on a value that is not known yet.
    UnknownValue,
    /// The node's work depends on which action the rows of a MERGE take.
    UnknownAction,
    /// The node has equalities on several columns, which may depend on each other.
    DependentColumns,
    /// The node is an Incremental Sort that stops early, and its first group may be a large one.
    LargeGroup,
    /// The node's table has many dead rows.
    DeadRows,
    /// The node's table has changed much since it was analyzed, or in rows that the node may match.
    StaleStatistics,
    /// The node is the work table of a recursive CTE, whose depth is unknown.
    Recursion,
    /// The node decompresses values of unknown size.
    CompressedValues,
    /// The statement compares a materialized view's new rows with its old ones.
    ConcurrentRefresh,
    /// The statement was cancelled before, when it had used more than its plan shows.
    CancelledBefore,
}

impl WarningKind {
    /// Returns the warnings about one node, given the `total` usage of its statement. A node that
    /// never runs has none. Those about assumptions need more estimates, and are added later.
    pub fn of(
        ctx: NodeContext,
        operator: &OperatorEstimate,
        calls: &[CallEstimate],
        total: Usage,
        row_variance: f64,
    ) -> impl Iterator<Item = Self> + use<> {
        let is_major = Resource::ALL
            .iter()
            .any(|&r| operator.usage[r] > MIN_USAGE_SHARE * total[r] + r.floor());
        let runs = ctx.flow().loops > 0.0;
        let is_unlearned = |kind: CallKind| {
            let is_wanted = |call: &&CallEstimate| call.kind == kind && !call.is_learned;
            // A function that can run queries may take any time, however little is guessed.
            let least = if kind.may_query() { 0.0 } else { MIN_CALL_SHARE * total.cpu_ms };
            calls.iter().filter(is_wanted).map(|call| call.usage.cpu_ms).sum::<f64>() > least
        };
        [
            (Self::TooFewSamples, operator.examples < MIN_EXAMPLES),
            (
                Self::OutOfRange,
                is_major
                    && (operator.out_ratio > MAX_OUT_RATIO
                        || operator.size_ratio > MAX_SIZE_FACTOR),
            ),
            (Self::CompressedValues, is_unlearned(CallKind::Decompression)),
            (Self::ConcurrentRefresh, ctx.node().has(Attribute::ComparesRows)),
            (
                Self::StaleStatistics,
                is_major
                    && ctx.node().has(Attribute::ChangedRows)
                    && !ctx.node().has(Attribute::NeverAnalyzed),
            ),
            (Self::UnknownNode, ctx.operator() == Operator::CustomScan),
            (Self::NeverAnalyzed, ctx.node().has(Attribute::NeverAnalyzed)),
            (
                Self::OpaqueFunction,
                [CallKind::Opaque, CallKind::Querying, CallKind::Compiled]
                    .into_iter()
                    .any(is_unlearned)
                    || ctx.node().expression_work().any(|(slot, step, count)| {
                        step == Step::Opaque && count * ctx.slot_rows(slot) > 0.0
                    }),
            ),
            (
                Self::ForeignTable,
                ctx.operator() == Operator::ForeignScan || ctx.node().has(Attribute::ForeignTable),
            ),
            (
                Self::UncertainRows,
                (is_major && row_variance > UNCERTAIN_ROWS_VARIANCE)
                    || ctx.node().has(Attribute::ExaminedRowsUnknown),
            ),
        ]
        .into_iter()
        .filter_map(move |(kind, applies)| (runs && applies).then_some(kind))
    }

    pub fn is_unknown_work(self) -> bool {
        matches!(
            self,
            Self::OpaqueFunction | Self::ForeignTable | Self::UnknownNode | Self::ConcurrentRefresh
        )
    }

    /// Returns what the warning adds to the variance of the operator's log usage. Warnings about
    /// row counts add nothing, because the variance of the rows already covers them.
    pub fn variance(self, resource: Resource) -> f64 {
        match (self, resource) {
            (Self::TooFewSamples, Resource::Cpu) => TOO_FEW_SAMPLES_CPU_VARIANCE,
            (Self::OutOfRange, Resource::Cpu) => OUT_OF_RANGE_CPU_VARIANCE,
            _ if self.is_unknown_work() => OPAQUE_WORK_VARIANCE,
            _ => 0.0,
        }
    }
}
