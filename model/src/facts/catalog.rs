//! What the system catalogs say about the tables, columns and functions that a plan uses.

use std::ops::Index;

use serde::{Deserialize, Serialize};

use super::id_type;
use crate::error::{Result, intact};
use crate::stats::ratio;
use crate::util::{Digest, Values, named_enum};

id_type! {
    /// A position in [`Catalog::tables`].
    TableId
}
id_type! {
    /// A position in [`Catalog::columns`].
    ColumnId
}
id_type! {
    /// A position in [`Catalog::functions`].
    FunctionId
}

/// The catalog entries that one plan refers to, each listed once.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    pub tables: Vec<Values<TableFact>>,
    pub columns: Vec<Column>,
    pub functions: Vec<Function>,
}

named_enum! {
    /// A number about a table, or about an index on an expression.
    pub enum TableFact {
        /// `pg_class.reltuples`.
        AnalyzedRows = "analyzed_rows",
        /// The size of the table's TOAST table. It is reported once the plan uses a column of
        /// variable length, and all columns that may be stored there are then in the catalog.
        ToastPages = "toast_pages",
        /// The rows in the table at its present size. It is reported with `ToastPages`.
        CurrentRows = "current_rows",
        /// The TOAST table's pages for each value, in a sample of its index. Zero is unknown.
        ToastPagesPerValue = "toast_pages_per_value",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub table: TableId,
    pub facts: Values<ColumnFact>,
}

named_enum! {
    /// A number about a column. All but `Toastable` are from `pg_statistic`.
    pub enum ColumnFact {
        HasStatistics = "has_statistics",
        WidthBytes = "width_bytes",
        NullShare = "null_share",
        /// `n_distinct`, where it is positive.
        DistinctValues = "distinct_values",
        /// `-n_distinct`, where it is negative: the distinct values as a share of the rows.
        DistinctShare = "distinct_share",
        /// The absolute correlation between the column's order and the table's.
        Correlation = "correlation",
        /// The column's storage is EXTENDED or EXTERNAL, and its table has TOAST pages.
        Toastable = "toastable",
        /// The column's order is the reverse of the table's.
        CorrelationIsNegative = "correlation_is_negative",
        /// ANALYZE kept none of the column's values, which it does when all are over 1 kB long.
        TooWideToKeep = "too_wide_to_keep",
        /// The sum of the squared frequencies of the most common values. It is reported only for a
        /// column that refers to a unique key, is compared with a value that the planner lacked, leads
        /// an Incremental Sort, or is a key of a window, a grouping or a Memoize.
        SquaredFrequencies = "squared_frequencies",
        /// The number of the most common values, and the sum of their frequencies. They are reported with that sum.
        CommonValues = "common_values",
        CommonShare = "common_share",
    }
}

/// A column with this share of distinct values counts as a unique key. Guessed.
const UNIQUE_SHARE: f64 = 0.99;

impl Column {
    pub fn is_unique(&self) -> bool {
        self.facts.get(ColumnFact::DistinctShare) >= UNIQUE_SHARE
    }

    /// Returns a fact from `pg_statistic`, or `None` if the column has no row there.
    pub fn statistic(&self, fact: ColumnFact) -> Option<f64> {
        self.facts.has(ColumnFact::HasStatistics).then(|| self.facts.get(fact))
    }

    /// Returns the correlation between the column's order and the table's, with its sign.
    pub fn correlation(&self) -> f64 {
        let sign = if self.facts.has(ColumnFact::CorrelationIsNegative) { -1.0 } else { 1.0 };
        sign * self.facts.get(ColumnFact::Correlation)
    }

    /// Returns the distinct values in a table of `rows` rows, or zero if that is unknown.
    pub fn distinct_among(&self, rows: f64) -> f64 {
        self.facts.get(ColumnFact::DistinctValues)
            + self.facts.get(ColumnFact::DistinctShare) * rows
    }
}

/// A row of `pg_proc`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Function {
    pub name: FunctionName,
    /// `procost`.
    pub cost: f32,
    pub arguments: Vec<DataType>,
    pub result: DataType,
    pub language: Language,
    /// A digest of `prosrc`, which is the body of a function or the symbol of a compiled one.
    pub source: Digest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Language {
    /// The function is a part of the server's executable.
    Internal,
    C,
    /// SQL or a procedural language.
    Interpreted,
    /// The same, for a function that is declared IMMUTABLE, and so promises to read no table.
    InterpretedImmutable,
}

impl Language {
    pub fn is_interpreted(self) -> bool {
        matches!(self, Self::Interpreted | Self::InterpretedImmutable)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FunctionName {
    /// The name of a function that is built in or written in C, in ASCII. Prices go by this name.
    Compiled(Vec<u8>),
    /// A digest of the name of a user's function in SQL or in a procedural language.
    Interpreted(Digest),
}

impl Function {
    /// Returns the name of a compiled function, and an empty string for any other.
    pub fn compiled_name(&self) -> &str {
        match &self.name {
            FunctionName::Compiled(name) => std::str::from_utf8(name).unwrap_or_default(),
            FunctionName::Interpreted(_) => "",
        }
    }
}

named_enum! {
    /// A data type, as far as its cost depends on it. OIDs are not stored, because those of
    /// users' types change with a dump and restore.
    pub enum DataType {
        /// Any type of fixed length that is not listed below.
        OtherFixed = "other fixed",
        /// Any type of variable length that is not listed below.
        OtherVariable = "other variable",
        Array = "array",
        Boolean = "boolean",
        /// `smallint` or `integer`.
        Integer = "integer",
        Bigint = "bigint",
        Real = "real",
        Double = "double",
        Numeric = "numeric",
        /// `text`, `varchar` or `char`.
        Text = "text",
        Bytea = "bytea",
        Json = "json",
        Jsonb = "jsonb",
        Date = "date",
        Time = "time",
        Timestamp = "timestamp",
        TimestampTz = "timestamptz",
        Interval = "interval",
        Uuid = "uuid",
        /// The pseudo-type `internal`, which many aggregates keep their state in.
        Internal = "internal",
        /// `regclass`, `regproc` or another OID that is printed as its object's name.
        ObjectName = "object name",
        /// The type `name`, which is a text that is padded to a fixed length.
        Name = "name",
    }
}

impl DataType {
    pub fn has_variable_length(self) -> bool {
        use DataType::*;
        matches!(self, OtherVariable | Array | Numeric | Text | Bytea | Json | Jsonb)
    }
}

impl Catalog {
    /// Returns the column's distinct values when its table was last analyzed, if that is known.
    pub fn distinct(&self, column: ColumnId) -> Option<f64> {
        Some(self[column].distinct_among(self.table_rows(column)))
            .filter(|&distinct| distinct > 0.0)
    }

    /// Returns the variance of the rows that the column's values have, over the square of their mean. It is a
    /// lower bound, as only the most common values are known.
    pub fn skew(&self, column: ColumnId) -> f64 {
        let facts = &self[column].facts;
        let squares = ratio(
            facts.get(ColumnFact::SquaredFrequencies),
            (1.0 - facts.get(ColumnFact::NullShare)).powi(2),
        );
        (self.distinct(column).unwrap_or(0.0) * squares - 1.0).max(0.0)
    }

    /// Returns how closely a column follows the table's order, in either direction, and at most 1. ANALYZE ranks equal
    /// values by their position, so values that lie at random already have the chance of a tie as their correlation.
    pub fn correlation_beyond_ties(&self, column: ColumnId) -> f64 {
        let ties = ratio(1.0 + self.skew(column), self.distinct(column).unwrap_or(0.0));
        ratio(self[column].facts.get(ColumnFact::Correlation) - ties, (1.0 - ties).max(0.0))
    }

    /// Returns the rows that the column's table had when it was last analyzed.
    pub fn table_rows(&self, column: ColumnId) -> f64 {
        self[self[column].table].get(TableFact::AnalyzedRows)
    }

    pub(super) fn validate(&self) -> Result<()> {
        self.tables.iter().try_for_each(Values::validate)?;
        self.columns.iter().try_for_each(|column| {
            intact(column.table.index() < self.tables.len(), "a column has no table")?;
            column.facts.validate()
        })
    }
}

impl Index<TableId> for Catalog {
    type Output = Values<TableFact>;

    fn index(&self, id: TableId) -> &Self::Output {
        &self.tables[id.index()]
    }
}

impl Index<ColumnId> for Catalog {
    type Output = Column;

    fn index(&self, id: ColumnId) -> &Column {
        &self.columns[id.index()]
    }
}

impl Index<FunctionId> for Catalog {
    type Output = Function;

    fn index(&self, id: FunctionId) -> &Function {
        &self.functions[id.index()]
    }
}
