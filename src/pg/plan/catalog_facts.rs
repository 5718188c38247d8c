//! Collects what the catalogs say about the columns and functions of one plan, each once.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use pgrx::pg_sys::{self, Oid};
use resource_model::facts::{
    self, Catalog, ColumnFact, ColumnId, DataType, Function, FunctionId, FunctionName, Language,
    TableFact, TableId,
};
use resource_model::{Digest, Values};

use crate::pg::ffi::catalog::{self, Column};
use crate::pg::ffi::toast::{self, Toast};

/// A lower correlation is not worth the time of reading the most common values. Guessed.
const MIN_CHECKED_CORRELATION: f64 = 0.5;
/// The OIDs of the languages `internal` and `c`. Derived from pg_language.dat.
pub const INTERNAL_LANGUAGE: u32 = 12;
const C_LANGUAGE: u32 = 13;
/// The size of TOASTed values is sampled only for this many of a plan's tables. Guessed.
const MAX_SAMPLED_TOAST_TABLES: usize = 32;

#[derive(Default)]
pub struct CatalogFacts {
    catalog: Catalog,
    tables: HashMap<Oid, TableId>,
    columns: HashMap<Column, ColumnId>,
    /// Each function comes with a digest of its name.
    functions: HashMap<Oid, (FunctionId, Digest)>,
    /// The tables whose TOAST table has been looked at.
    toast_checked: HashSet<Oid>,
}

impl CatalogFacts {
    pub fn finish(self) -> Catalog {
        self.catalog
    }

    pub fn column(&mut self, column: Column) -> ColumnId {
        if let Some(&id) = self.columns.get(&column) {
            return id;
        }
        let facts = column.statistics().map_or_else(Values::default, |statistics| {
            // `Values` takes a negative number as zero, so only one form of `n_distinct` is set.
            Values::from_iter([
                (ColumnFact::HasStatistics, 1.0),
                (ColumnFact::WidthBytes, statistics.width),
                (ColumnFact::NullShare, statistics.null_share),
                (ColumnFact::DistinctValues, statistics.n_distinct),
                (ColumnFact::DistinctShare, -statistics.n_distinct),
                (ColumnFact::Correlation, statistics.correlation.abs()),
                (ColumnFact::CorrelationIsNegative, f64::from(statistics.correlation < 0.0)),
                (
                    ColumnFact::TooWideToKeep,
                    f64::from(!statistics.has_slots && statistics.n_distinct < 0.0),
                ),
            ])
        });
        let (table, id) =
            (self.table(column.relation), ColumnId(self.catalog.columns.len() as u32));
        self.catalog.columns.push(facts::Column { table, facts });
        self.columns.insert(column, id);
        id
    }

    /// Adds a column whose values are used, with its table's TOAST facts if it may be stored there.
    pub fn value_column(&mut self, column: Column, data_type: DataType) -> ColumnId {
        if data_type.has_variable_length() && self.toast_checked.insert(column.relation) {
            self.describe_toast(column.relation);
        }
        self.column(column)
    }

    /// Adds a column, with how unevenly its rows are spread over its values.
    pub fn column_with_skew(&mut self, column: Column) -> ColumnId {
        let id = self.column(column);
        let facts = &mut self.catalog.columns[id.index()].facts;
        if !facts.has(ColumnFact::SquaredFrequencies) {
            let [count, share, squares] = column.common_moments().unwrap_or_default();
            facts.set(ColumnFact::CommonValues, count);
            facts.set(ColumnFact::CommonShare, share);
            facts.set(ColumnFact::SquaredFrequencies, squares);
        }
        id
    }

    /// Adds a column that a condition is on. A high correlation may come from one very common value, which
    /// its skew then shows.
    pub fn filtered_column(&mut self, column: Column) -> ColumnId {
        let id = self.column(column);
        let facts = &self.catalog[id].facts;
        if facts.has(ColumnFact::DistinctValues)
            && facts.get(ColumnFact::Correlation) > MIN_CHECKED_CORRELATION
        {
            self.column_with_skew(column);
        }
        id
    }

    pub fn has_statistics(&mut self, column: Column) -> bool {
        let id = self.column(column);
        self.catalog[id].facts.has(ColumnFact::HasStatistics)
    }

    /// Returns whether the statistics say that no two rows have the same value in the column.
    pub fn is_unique(&self, column: ColumnId) -> bool {
        self.catalog[column].is_unique()
    }

    pub fn function(&mut self, function: Oid) -> FunctionId {
        self.named_function(function).0
    }

    /// Also returns a digest of the function's name, which unlike its OID survives a dump and
    /// restore.
    pub fn named_function(&mut self, function: Oid) -> (FunctionId, Digest) {
        *self.functions.entry(function).or_insert_with(|| {
            let function = cached_function(function);
            let name = match &function.name {
                FunctionName::Compiled(name) => Digest::default().bytes(name),
                FunctionName::Interpreted(digest) => *digest,
            };
            self.catalog.functions.push(function);
            (FunctionId(self.catalog.functions.len() as u32 - 1), name)
        })
    }

    pub fn compiled_name(&self, function: FunctionId) -> &str {
        self.catalog[function].compiled_name()
    }

    pub fn is_interpreted(&mut self, function: Oid) -> bool {
        let id = self.function(function);
        self.catalog[id].language.is_interpreted()
    }

    pub fn result_type(&self, function: FunctionId) -> DataType {
        self.catalog[function].result
    }

    fn table(&mut self, relation: Oid) -> TableId {
        *self.tables.entry(relation).or_insert_with(|| {
            let rows = catalog::class(relation, |form| f64::from(form.reltuples));
            self.catalog
                .tables
                .push(rows.map(|rows| (TableFact::AnalyzedRows, rows)).into_iter().collect());
            TableId(self.catalog.tables.len() as u32 - 1)
        })
    }

    fn describe_toast(&mut self, relation: Oid) {
        let may_sample = self.toast_checked.len() <= MAX_SAMPLED_TOAST_TABLES;
        let Some(Toast { pages, pages_per_value }) = toast::of(relation, may_sample) else {
            return;
        };
        catalog::with_relation(relation, |open| {
            let table = self.table(relation).index();
            let rows = catalog::rows(open, catalog::pages(open));
            self.catalog.tables[table].set(TableFact::ToastPages, pages);
            self.catalog.tables[table].set(TableFact::ToastPagesPerValue, pages_per_value);
            self.catalog.tables[table].set(TableFact::CurrentRows, rows);
            let storages = [pg_sys::TYPSTORAGE_EXTENDED, pg_sys::TYPSTORAGE_EXTERNAL];
            for attribute in catalog::attributes(open) {
                if !attribute.attisdropped && storages.contains(&(attribute.attstorage as u8)) {
                    let id = self.column(Column { relation, number: attribute.attnum });
                    self.catalog.columns[id.index()].facts.flag(ColumnFact::Toastable, true);
                }
            }
        });
    }
}

/// Returns the function's row of `pg_proc`. Those of built-in functions are kept, because they are
/// few and do not change.
fn cached_function(oid: Oid) -> Function {
    thread_local! {
        static BUILT_IN: RefCell<HashMap<Oid, Function>> = RefCell::default();
    }
    if let Some(function) = BUILT_IN.with_borrow(|known| known.get(&oid).cloned()) {
        return function;
    }
    let is_built_in = catalog::is_built_in(oid);
    let function = catalog::function(oid, |form, arguments| {
        let name = catalog::name_bytes(&form.proname);
        let language = match form.prolang.to_u32() {
            INTERNAL_LANGUAGE => Language::Internal,
            C_LANGUAGE => Language::C,
            _ if form.provolatile as u8 == pg_sys::PROVOLATILE_IMMUTABLE => {
                Language::InterpretedImmutable
            }
            _ => Language::Interpreted,
        };
        Function {
            language,
            source: if is_built_in { Digest::default() } else { catalog::function_source(oid) },
            name: if is_built_in || !language.is_interpreted() {
                FunctionName::Compiled(name.to_vec())
            } else {
                FunctionName::Interpreted(Digest::default().bytes(name))
            },
            cost: form.procost,
            arguments: arguments.iter().copied().map(data_type).collect(),
            result: data_type(form.prorettype),
        }
    });
    // A plan takes no lock on its functions, so one may have been dropped since it was made.
    let function = function.unwrap_or(Function {
        name: FunctionName::Compiled(Vec::new()),
        cost: 1.0,
        arguments: Vec::new(),
        result: DataType::OtherVariable,
        language: Language::Internal,
        source: Digest::default(),
    });
    if is_built_in {
        BUILT_IN.with_borrow_mut(|known| known.insert(oid, function.clone()));
    }
    function
}

pub fn data_type(type_oid: Oid) -> DataType {
    match type_oid {
        pg_sys::BOOLOID => DataType::Boolean,
        pg_sys::INT2OID | pg_sys::INT4OID => DataType::Integer,
        pg_sys::INT8OID => DataType::Bigint,
        pg_sys::FLOAT4OID => DataType::Real,
        pg_sys::FLOAT8OID => DataType::Double,
        pg_sys::NUMERICOID => DataType::Numeric,
        pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID => DataType::Text,
        pg_sys::BYTEAOID => DataType::Bytea,
        pg_sys::JSONOID => DataType::Json,
        pg_sys::JSONBOID => DataType::Jsonb,
        pg_sys::DATEOID => DataType::Date,
        pg_sys::TIMEOID => DataType::Time,
        pg_sys::TIMESTAMPOID => DataType::Timestamp,
        pg_sys::TIMESTAMPTZOID => DataType::TimestampTz,
        pg_sys::INTERVALOID => DataType::Interval,
        pg_sys::UUIDOID => DataType::Uuid,
        pg_sys::REGCLASSOID
        | pg_sys::REGTYPEOID
        | pg_sys::REGPROCOID
        | pg_sys::REGPROCEDUREOID
        | pg_sys::REGOPEROID
        | pg_sys::REGOPERATOROID => DataType::ObjectName,
        pg_sys::NAMEOID => DataType::Name,
        pg_sys::INTERNALOID => DataType::Internal,
        _ => match catalog::type_of(type_oid, |form| (form.typlen, form.typelem)) {
            Some((..0, pg_sys::InvalidOid)) => DataType::OtherVariable,
            Some((..0, _)) => DataType::Array,
            _ => DataType::OtherFixed,
        },
    }
}
