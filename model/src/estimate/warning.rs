//! The reasons to doubt an estimate.

use crate::cost::NodeContext;
use crate::learn::operator_models::{MIN_SAMPLES, OperatorEstimate};
use crate::plan::{Attribute, Operator, Step};
use crate::sample::{Resource, Usage};

/// An operator with a smaller share than this of every resource raises no doubt by its size.
const NOTABLE_SHARE: f64 = 0.1;
/// The out ratio from which an operator counts as far outside the training range.
const FAR_OUT: f64 = 3.0;
/// So does one with this many times the rows of the largest that was trained on.
const FAR_LARGER: f64 = 20.0;
/// The variance of the logarithm of its rows from which an operator's rows count as a guess.
const GUESSWORK: f64 = 1.5;

/// A reason to doubt an estimate, about the node at `at`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Warning {
    pub at: usize,
    pub kind: WarningKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WarningKind {
    /// The operator was not trained on this machine.
    TooFewSamples,
    OutOfRange,
    NeverAnalyzed,
    OpaqueFunction,
    ForeignTable,
    UncertainRows,
    /// The estimate takes the node to return no rows, which spares the rest of the plan much work.
    LikelyEmpty,
}

impl WarningKind {
    pub fn of(
        ctx: NodeContext,
        operator: &OperatorEstimate,
        total: Usage,
        row_variance: f64,
    ) -> impl Iterator<Item = Self> + use<> {
        let notable =
            Resource::ALL.iter().any(|&r| operator.usage[r] > NOTABLE_SHARE * total[r] + r.floor());
        let runs = ctx.flow().loops > 0.0;
        [
            (Self::TooFewSamples, operator.samples < MIN_SAMPLES),
            (
                Self::OutOfRange,
                notable && (operator.out_ratio > FAR_OUT || operator.size_ratio > FAR_LARGER),
            ),
            (Self::NeverAnalyzed, ctx.node().has(Attribute::NeverAnalyzed)),
            (
                Self::OpaqueFunction,
                ctx.node().expression_work().any(|(slot, step, count)| {
                    step == Step::Opaque && count * ctx.slot_rows(slot) > 0.0
                }),
            ),
            (
                Self::ForeignTable,
                ctx.operator() == Operator::ForeignScan || ctx.node().has(Attribute::ForeignTable),
            ),
            (Self::UncertainRows, notable && row_variance > GUESSWORK),
        ]
        .into_iter()
        .filter_map(move |(kind, applies)| (runs && applies).then_some(kind))
    }

    /// What the cause adds to the variance of the logarithm of the operator's usage. Those about
    /// rows are counted with the rows.
    pub fn variance(self, resource: Resource) -> f64 {
        match (self, resource) {
            (Self::TooFewSamples, Resource::Cpu) => 0.1,
            (Self::OutOfRange, Resource::Cpu) => 0.05,
            (Self::OpaqueFunction | Self::ForeignTable, _) => 1.5,
            _ => 0.0,
        }
    }
}
