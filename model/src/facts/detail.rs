//! A node's conditions, keys, indexes, window frame and triggers.

use serde::{Deserialize, Serialize};

use super::{
    Bounds, CarriedMatches, ColumnId, Command, Comparison, FunctionId, InvertedSearch, Matches,
    MergeAction, RangeSample, Tally,
};
use crate::plan::IndexMethod;
use crate::util::{Digest, named_enum};

/// One fact about a node. Those of one kind are listed in the order that the plan has them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Detail {
    /// One condition of the node's filter.
    FilterCondition {
        /// The table columns in the condition, each once.
        columns: Vec<ColumnId>,
        /// The condition only compares columns with constants, so their statistics apply to it.
        has_statistics: bool,
        /// The operator's function, if the condition has the form `expression OP constant`.
        constant_comparison: Option<FunctionId>,
    },
    /// An index condition that does not depend on the outer side of a nested loop.
    IndexCondition {
        columns: Vec<ColumnId>,
        /// The function of its operator.
        function: Option<FunctionId>,
    },
    /// A join clause or an index condition of the form `column OP column`.
    JoinClause {
        function: FunctionId,
        sides: [JoinSide; 2],
    },
    /// A key that the node joins, sorts, hashes or groups by.
    Key {
        column: Option<ColumnId>,
        computation: Option<Computation>,
    },
    /// The index that the node scans.
    ScannedIndex {
        /// The index cannot be opened, so its size is unknown. It is usually one of HypoPG's.
        is_hypothetical: bool,
        keys: Vec<ColumnId>,
        /// The length of each array in the index conditions, where it is known.
        array_lengths: Vec<Option<u32>>,
        method: IndexMethod,
        /// The name of the type that the index stores for its first key, unless it is a B-tree.
        stored_type: Digest,
        /// The name of the type that the first key's operator class takes, likewise.
        input_type: Digest,
        leaves: Option<LeafSample>,
    },
    /// An index of the table that the node modifies, with its size in `pg_class`.
    ModifiedIndex {
        is_partitioned: bool,
        pages: u32,
        rows: f32,
        method: IndexMethod,
        /// The first key of a GIN index, or of a large ascending B-tree that an INSERT writes to.
        column: Option<ColumnId>,
    },
    /// The row-level AFTER triggers for the node's command that are enabled and not deferred. For an
    /// UPDATE, a foreign key counts only if one of its columns is assigned to.
    AfterTriggers {
        foreign_key: u32,
        user: u32,
    },
    WindowFrame {
        start: FrameEdge,
        end: FrameEdge,
    },
    /// The name of the schema that the node's table is in.
    Schema(Digest),
    Comparison(Comparison),
    /// A column that is compared for equality, and the others of a unique key that it is a part of.
    PartOfKey {
        column: ColumnId,
        others: Vec<ColumnId>,
    },
    /// A condition with a parameter that the planner had no value for, other than a [`Comparison`].
    Parameter {
        is_index_condition: bool,
        function: FunctionId,
        value: ParameterValue,
    },
    Referrer(Referrer),
    /// An OR in the filter has an operand with no column and a `$n` that has no value, as in
    /// `$1 IS NULL OR a = $1`. Given the value, the planner would remove the operand or the OR.
    UnboundSwitch,
    /// The scan's conditions on one column: those of its index, and those at `filter_positions`.
    /// Where there are both kinds, an earlier detail may have the index's alone.
    Matches {
        filter_positions: Vec<u32>,
        matches: Matches,
    },
    CarriedMatches(Box<CarriedMatches>),
    InvertedSearch(Box<InvertedSearch>),
    /// The scanned index is partial, and has this `reltuples` and `relpages`.
    PartialIndex {
        rows: f32,
        pages: u32,
        /// The table pages that all the entries of its [`LeafSample`] together point to.
        sampled_table_pages: u32,
    },
    /// An index condition whose value is computed from the outer side of a loop, with its operator's function.
    OuterBound {
        function: FunctionId,
    },
    /// The table that the node modifies.
    WrittenTable {
        /// Its `fillfactor`.
        fill_percent: u8,
        /// It has a row-level AFTER trigger for the command, even if a deferred one or one that will not fire.
        has_after_triggers: bool,
        unique_indexes: u32,
        /// The statement has ON CONFLICT.
        checks_conflicts: bool,
        /// See the [`TableFact`](super::TableFact)s of these names. Only an INSERT and a DELETE have them.
        toast_pages: f32,
        toast_pages_per_value: f32,
    },
    MergeAction(MergeAction),
    /// The `AfterTriggers` and the `Referrer`s that follow are those of this command of a MERGE.
    TriggersOf(Command),
    /// The scanned index is unique. It is reported only for a scan with several index conditions.
    UniqueIndex,
    /// The window has an ORDER BY, and its frame ends with the last peer of the current row.
    PeerFrame,
    /// What an aggregate with DISTINCT or ORDER BY sorts by, if that is one column.
    SortedArgument(Option<ColumnId>),
    /// A bit for each of the first 64 columns of the scanned table, which is set if its length varies.
    VariableColumns(u64),
    /// A join clause with an operand that is an expression, or a column of a subquery or a CTE. `column` is
    /// the other operand, if that is a table's column.
    ComputedJoinClause {
        function: FunctionId,
        column: Option<ColumnId>,
    },
    /// The next [`Self::Key`] is computed from a column of dates or times, whose histogram spans these days.
    /// `scan` is the position of the node that reads it.
    TimeSpan {
        column: ColumnId,
        scan: usize,
        days: f32,
    },
    /// A window's run condition lets only the rows of each partition through whose `ranking` is at most `last`.
    RunCondition {
        ranking: Ranking,
        last: i64,
    },
    /// What the expression of the next [`Self::Key`] makes of the values in its column's statistics.
    KeyResults(KeyResults),
    /// A Limit also returns the rows that tie with its last.
    WithTies,
    /// The table columns that the operands of a [`Self::ComputedJoinClause`] come from, the outer one first.
    /// Each has the function that is applied to it, if there is one.
    TracedKeys([(ColumnId, Option<FunctionId>); 2]),
    /// The conditions on the names of schemas or access methods, tested for the column that a join clause
    /// compares with their OID, which is `key`.
    CarriedNames {
        key: ColumnId,
        carried: Box<CarriedMatches>,
    },
    /// An index has just two conditions, which are bounds from an outer row. They lie this share of their
    /// column's histogram apart.
    OuterRange {
        share: f32,
    },
    /// Where the matches of a filter on a rounded time, or on the start of a text, lie among its column's values.
    /// It does not tell how many they are.
    Position(Comparison),
    /// A B-tree finds all the values of a list that lie on one leaf by one descent, as it does from PostgreSQL 17 on.
    /// If the list is its only condition, `span` counts the integers from the least value to the greatest.
    SharedLeaves {
        span: Option<f32>,
    },
    RangeSample(Box<RangeSample>),
    /// A B-tree can descend once more for each value of a key without a condition, in order to use the conditions
    /// on later keys. It can from PostgreSQL 18 on.
    MaySkip,
    /// The name of a column that is compared for equality with a value, in a plan that has a join.
    ColumnName {
        column: ColumnId,
        name: Digest,
    },
    /// The updates that the cumulative statistics have counted for the written table, and the HOT ones among them.
    PastUpdates {
        all: f32,
        hot: f32,
    },
    /// For a scan of a B-tree without conditions: its first pairs of entries, and those that point to two table pages.
    FirstPageChanges(Tally),
    /// The next [`Self::Key`], of a grouping or a Memoize, is a column that the node at `scan` reads. `matches` has
    /// that scan's conditions on it.
    KeyOrigin {
        scan: usize,
        matches: Option<Box<Matches>>,
    },
    /// A condition of a scan's filter has a value from the outer side of a loop anywhere in it.
    OuterFilter,
    /// The distinct keys of a B-tree that is searched by several conditions, scaled up from its [`LeafSample`].
    IndexedKeys(f32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ParameterValue {
    /// A `$n` that has no value.
    Unbound,
    /// The result of an InitPlan.
    Computed,
    /// The array of `= ANY`, with its length if it is bound.
    Array(Option<u32>),
    /// The array of `= ANY (ARRAY(SELECT …))`, with the planned rows of that subquery.
    QueryArray(u32),
}

/// What some leaf pages of an index say about the table pages that their entries point to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeafSample {
    /// The entries that follow another on their leaf.
    pub pairs: u32,
    /// Those that point to another table page than the entry before.
    pub page_changes: u32,
    /// Those that point to a table page that no earlier entry of their leaf does.
    pub new_pages: u32,
    /// `pairs` and `page_changes` among the first few entries of each key.
    pub equal_pairs: u32,
    pub equal_page_changes: u32,
}

/// A foreign key that refers to rows which the node deletes, or whose key it updates.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Referrer {
    /// The position among the node's referrers of the one that deletes those rows in turn, or
    /// `None` if the node does so itself.
    pub cascades_from: Option<u32>,
    pub action: ReferentialAction,
    /// The size of the referring table, with all of its partitions.
    pub pages: f32,
    pub rows: f32,
    /// The rows of the table that it refers to.
    pub referred_rows: f32,
    /// Its first column that refers.
    pub column: ColumnId,
    /// One of its indexes starts with a column that refers, and has every row that refers.
    pub has_index: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReferentialAction {
    /// NO ACTION or RESTRICT.
    Check,
    Delete,
    /// SET NULL, SET DEFAULT, or ON UPDATE CASCADE.
    Update,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JoinSide {
    pub column: ColumnId,
    /// The position of the node that scans the column's table.
    pub scan: Option<usize>,
}

/// The outermost operation of a key that is not a plain column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Computation {
    /// A CASE whose results, the ELSE included, are all constants.
    ConstantCase {
        results: u32,
    },
    Call {
        function: FunctionId,
        argument: Option<KeyArgument>,
    },
}

/// The window functions that number a partition's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
}

/// The results of an expression for NULL, for a column's most common values, and for its histogram's bounds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyResults {
    pub distinct: u32,
    /// The bounds that were tried, and those whose result no other value had.
    pub bounds: u32,
    pub lone_bounds: u32,
    /// A bound had the result of an earlier one, after another result in between.
    pub is_cyclic: bool,
    /// If all results are whole numbers or times: the binary logarithm of how many lie from the least to the greatest, at
    /// their common step. It is rounded up, so that it does not give a value away.
    pub whole_number_bits: Option<u8>,
}

/// The constant that decides how many values a call in a key can return.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeyArgument {
    /// The field of `date_trunc`, `date_part` or `extract`.
    Field(DateField),
    /// A modulus, or the number of buckets of `width_bucket`.
    Count(i64),
}

named_enum! {
    /// A field of a date or a time, by the name that SQL has for it.
    pub enum DateField {
        Year = "year",
        IsoYear = "isoyear",
        Quarter = "quarter",
        Month = "month",
        Week = "week",
        Day = "day",
        DayOfWeek = "dow",
        IsoDayOfWeek = "isodow",
        DayOfYear = "doy",
        Hour = "hour",
        Minute = "minute",
    }
}

impl DateField {
    /// The mean length of a month. Derived from the Julian year.
    pub const MONTH_DAYS: f64 = 365.25 / 12.0;

    /// Returns the length of the period that `date_trunc` truncates to, if it accepts this field.
    pub fn period_days(self) -> Option<f64> {
        Some(match self {
            Self::Year => 12.0 * Self::MONTH_DAYS,
            Self::Quarter => 3.0 * Self::MONTH_DAYS,
            Self::Month => Self::MONTH_DAYS,
            Self::Week => 7.0,
            Self::Day => 1.0,
            Self::Hour => 1.0 / 24.0,
            Self::Minute => 1.0 / 1440.0,
            Self::IsoYear | Self::DayOfWeek | Self::IsoDayOfWeek | Self::DayOfYear => return None,
        })
    }
}

/// Where a window frame starts or ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FrameEdge {
    Unbounded,
    /// This many rows after the current one: zero for CURRENT ROW, and negative for PRECEDING.
    Rows(i64),
    /// An offset in RANGE or GROUPS mode, or one that is not a constant.
    UnknownOffset,
}

impl Detail {
    pub(super) fn is_within(&self, bounds: Bounds) -> bool {
        let has_columns = |columns: &[ColumnId]| columns.iter().all(|id| bounds.has_column(id));
        match self {
            Self::FilterCondition { columns, constant_comparison, .. } => {
                has_columns(columns) && constant_comparison.iter().all(|id| bounds.has_function(id))
            }
            Self::Schema(_)
            | Self::UnboundSwitch
            | Self::InvertedSearch(_)
            | Self::RangeSample(_)
            | Self::MergeAction(_)
            | Self::TriggersOf(_)
            | Self::UniqueIndex
            | Self::MaySkip
            | Self::OuterFilter
            | Self::IndexedKeys(_)
            | Self::PastUpdates { .. }
            | Self::FirstPageChanges(_)
            | Self::PeerFrame
            | Self::WithTies
            | Self::SharedLeaves { .. }
            | Self::OuterRange { .. }
            | Self::KeyResults(_)
            | Self::RunCondition { .. }
            | Self::VariableColumns(_)
            | Self::PartialIndex { .. } => true,
            Self::IndexCondition { columns, function } => {
                has_columns(columns) && function.iter().all(|id| bounds.has_function(id))
            }
            Self::ScannedIndex { keys, .. } => has_columns(keys),
            Self::Comparison(Comparison { column, .. })
            | Self::Position(Comparison { column, .. })
            | Self::ColumnName { column, .. }
            | Self::Matches { matches: Matches { column, .. }, .. }
            | Self::Referrer(Referrer { column, .. }) => bounds.has_column(column),
            Self::TimeSpan { column, scan, .. } => {
                bounds.has_column(column) && bounds.has_node(scan)
            }
            Self::KeyOrigin { scan, matches } => {
                bounds.has_node(scan) && matches.iter().all(|own| bounds.has_column(&own.column))
            }
            Self::TracedKeys(sides) => sides.iter().all(|(column, function)| {
                bounds.has_column(column) && function.iter().all(|id| bounds.has_function(id))
            }),
            Self::PartOfKey { column, others } => bounds.has_column(column) && has_columns(others),
            Self::CarriedMatches(carried) => carried.columns().all(|own| bounds.has_column(&own)),
            Self::CarriedNames { key, carried } => {
                carried.columns().chain([*key]).all(|own| bounds.has_column(&own))
            }
            Self::Parameter { function, .. } | Self::OuterBound { function } => {
                bounds.has_function(function)
            }
            Self::ModifiedIndex { column, .. } | Self::SortedArgument(column) => {
                has_columns(column.as_slice())
            }
            Self::ComputedJoinClause { function, column } => {
                bounds.has_function(function) && has_columns(column.as_slice())
            }
            Self::JoinClause { function, sides } => {
                bounds.has_function(function)
                    && sides.iter().all(|JoinSide { column, scan }| {
                        bounds.has_column(column) && scan.iter().all(|at| bounds.has_node(at))
                    })
            }
            Self::Key { column, computation } => {
                has_columns(column.as_slice())
                    && match computation {
                        Some(Computation::Call { function, .. }) => bounds.has_function(function),
                        _ => true,
                    }
            }
            Self::AfterTriggers { .. } | Self::WindowFrame { .. } | Self::WrittenTable { .. } => {
                true
            }
        }
    }
}
