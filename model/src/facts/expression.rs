//! What a node's expressions do, without their literals.
//!
//! An expression is reported as a list of [`Operation`]s. Each is in a [`Branch`], which says under
//! what condition it is evaluated. For the filter `a > 0 OR f(b)`, the comparison is in the branch
//! `Filter { position: 0 }`, and the call of `f` is in `OrOperand { position: 1 }` inside that.

use serde::{Deserialize, Serialize};

use super::{Bounds, ColumnId, DataType, FunctionId, id_type};
use crate::plan::Slot;

id_type! {
    /// A position in [`NodeFacts::branches`](super::NodeFacts::branches).
    BranchId
}

/// A part of a node's expressions that is evaluated as a whole or not at all. Positions count from
/// zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Branch {
    /// Evaluated for every input row, or for every scan of an index or call of a function.
    EveryInputRow,
    /// Evaluated for every row that the node returns.
    EveryOutputRow,
    /// Evaluated for few rows or none, as the count of a LIMIT is.
    Seldom,
    /// The keys of a hash or merge join, those of both sides.
    JoinKeys,
    /// The arguments of a scan, such as a TID, evaluated once for each scan.
    ScanArguments,
    /// The one-time filter of a Result node.
    OneTimeFilter,
    /// The arguments of an aggregate that has a FILTER clause.
    FilteredAggregate,
    /// One condition of the node's filter, evaluated if all before it are true.
    Filter { position: u32 },
    /// An operand of AND, evaluated unless one before it is false.
    AndOperand { parent: BranchId, position: u32 },
    /// An operand of OR, evaluated unless one before it is true.
    OrOperand { parent: BranchId, position: u32 },
    /// The condition of a WHEN, or the ELSE after the last, evaluated if none before it is true.
    CaseCondition { parent: BranchId, position: u32 },
    /// The result of a WHEN, whose `parent` is its condition.
    CaseResult { parent: BranchId },
    /// A set-returning call, made once for each input row however many rows it returns.
    SetReturningCall { parent: BranchId },
    /// The first rows of a VALUES list. The operations of its other rows are not reported, so that
    /// a sample does not grow with the list.
    ValuesRows { reported: u32, total: u32 },
    /// The conditions of an index, evaluated again on each row if the index is not exact.
    Recheck,
    /// One of `count` actions of a MERGE or an ON CONFLICT, of which a row takes at most one.
    Action { count: u32 },
}

impl Branch {
    /// Returns the rows that the branch is evaluated for, or `None` if they are its parent's.
    pub fn slot(self) -> Option<Slot> {
        match self {
            Self::EveryInputRow
            | Self::Seldom
            | Self::JoinKeys
            | Self::ScanArguments
            | Self::ValuesRows { .. }
            | Self::FilteredAggregate
            | Self::Action { .. }
            | Self::SetReturningCall { .. } => Some(Slot::Input),
            Self::Filter { .. } | Self::Recheck => Some(Slot::Filter),
            Self::EveryOutputRow | Self::OneTimeFilter => Some(Slot::Output),
            Self::AndOperand { .. }
            | Self::OrOperand { .. }
            | Self::CaseCondition { .. }
            | Self::CaseResult { .. } => None,
        }
    }

    /// Returns the branch that contains this one, if it is not a whole expression.
    pub fn parent(self) -> Option<BranchId> {
        match self {
            Self::AndOperand { parent, .. }
            | Self::OrOperand { parent, .. }
            | Self::CaseCondition { parent, .. }
            | Self::CaseResult { parent }
            | Self::SetReturningCall { parent } => Some(parent),
            _ => None,
        }
    }
}

/// One node of an expression tree. Constants and `$n` parameters do no work, and are left out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    /// Fetches a column or an executor parameter, tests for NULL, or jumps in a Boolean or a CASE.
    Simple,
    /// Calls a function or an operator.
    Call {
        function: FunctionId,
        arguments: Vec<Value>,
        /// The call returns a Boolean under a collation other than C.
        uses_locale: bool,
        /// The call matches a constant pattern: one of LIKE that does not start with `%`, or a regular
        /// expression that starts with `^` and then no `.`.
        has_anchored_pattern: bool,
    },
    /// Evaluates `= ANY (array)` or its like. `length` is known for a constant or an `ARRAY[…]`.
    ArrayComparison {
        function: FunctionId,
        length: Option<u32>,
        is_hashed: bool,
    },
    /// Casts a value by printing and parsing it.
    CastThroughText {
        value: Value,
        from: DataType,
        to: DataType,
    },
    /// Advances an aggregate's state. Aggregates that share a state are reported once.
    Transition {
        function: FunctionId,
        arguments: Vec<Value>,
        /// The type of the first argument.
        input: Option<DataType>,
        state: DataType,
        result: DataType,
    },
    WindowFunction {
        is_aggregate: bool,
        /// The aggregate has an inverse transition, so it can take a row out of a moving frame.
        is_invertible: bool,
        result: DataType,
    },
    /// Runs the SubPlan whose top node is at `top`, or looks in its hash table.
    SubPlan {
        top: Option<usize>,
        is_hashed: bool,
    },
    /// Takes the next value of an identity column's sequence.
    NextValue,
    /// Builds or converts an array or a row, or takes a field from one.
    Container,
    Xml,
    /// Formats a result column for the client. `value` is given for a type of variable length.
    Format {
        data_type: DataType,
        value: Option<Value>,
    },
    /// Describes the call that follows: `generate_series` over timestamps, whose ends lie `steps`
    /// steps apart.
    SeriesSpan {
        steps: f64,
    },
    /// Describes the call before: a set-returning `function` whose first argument is made from
    /// `column`.
    SetSource {
        function: FunctionId,
        column: ColumnId,
        data_type: DataType,
    },
    /// Calls a trigger's function: once for the statement, or else once for each row.
    Trigger {
        function: FunctionId,
        is_for_each_row: bool,
        is_after: bool,
    },
}

/// An argument, as far as the work of a function depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Value {
    Constant,
    /// A whole row or a record, with its number of fields where the plan shows that.
    Row {
        fields: Option<u32>,
    },
    /// Any other value. `column` is given if the value is a table's column as it stands.
    Scalar {
        column: Option<ColumnId>,
        data_type: DataType,
    },
}

impl Operation {
    pub(super) fn is_within(&self, bounds: Bounds) -> bool {
        let has_value = |value: &Value| match value {
            Value::Scalar { column: Some(column), .. } => bounds.has_column(column),
            _ => true,
        };
        match self {
            Self::Call { function, arguments, .. }
            | Self::Transition { function, arguments, .. } => {
                bounds.has_function(function) && arguments.iter().all(has_value)
            }
            Self::ArrayComparison { function, .. } | Self::Trigger { function, .. } => {
                bounds.has_function(function)
            }
            Self::CastThroughText { value, .. } => has_value(value),
            Self::SubPlan { top, .. } => top.iter().all(|top| bounds.has_node(top)),
            Self::Format { value, .. } => value.iter().all(has_value),
            Self::SetSource { function, column, .. } => {
                bounds.has_function(function) && bounds.has_column(column)
            }
            Self::Simple
            | Self::WindowFunction { .. }
            | Self::NextValue
            | Self::Container
            | Self::Xml
            | Self::SeriesSpan { .. } => true,
        }
    }
}
