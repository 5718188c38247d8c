//! Guesses how large a function's argument is, and how much of it is in a TOAST table.
//!
//! No catalog says which of a table's columns fill its TOAST table, so that is inferred from the
//! widths that ANALYZE saw.

use crate::facts::{Catalog, ColumnFact, ColumnId, DataType, TableFact, Value};
use crate::plan::PAGE_BYTES;

/// The size of a value that no statistics describe. Guessed.
const UNKNOWN_VALUE_BYTES: f64 = 32.0;
/// The length of a `name`, whose width in the statistics includes its padding. Guessed.
const NAME_BYTES: f64 = 16.0;
/// The fields of a record whose definition the plan does not show. Guessed.
const UNKNOWN_RECORD_FIELDS: f64 = 6.0;
/// The size of one field of a row or of a JSON document. Guessed.
const FIELD_BYTES: f64 = 20.0;
/// ANALYZE counts an out-of-line value at the size of its pointer. Derived from
/// `TOAST_POINTER_SIZE`.
const TOAST_POINTER_BYTES: f64 = 18.0;
/// The least that an out-of-line value is taken to fill. Derived from `TOAST_TUPLE_THRESHOLD`,
/// which is about a quarter of a page.
const MIN_TOASTED_PAGES: f64 = 0.25;
/// The entries on a page of a TOAST index. Derived from the 366 keys of 20 bytes that fill 90%.
const TOAST_INDEX_FANOUT: f64 = 366.0;
/// ANALYZE keeps no value that is longer than this once it is decompressed. Derived from
/// `WIDTH_THRESHOLD`.
const MAX_ANALYZED_BYTES: f64 = 1024.0;
/// How many times longer a compressed value is once it is decompressed. Guessed.
const COMPRESSION_FACTOR: f64 = 10.0;

/// How much a function is given to work on.
#[derive(Clone, Copy, Default)]
pub struct Size {
    pub bytes: f64,
    /// The scalars in the value, counting those inside a row or a document.
    pub fields: f64,
}

/// How a column's values are stored out of line.
#[derive(Clone, Copy)]
pub struct Toasted {
    /// The share of the table's rows whose value is out of line.
    pub share: f64,
    pub pages_per_value: f64,
    /// The pages that fetching one value visits, those of the TOAST index included.
    pub visits_per_value: f64,
}

impl Toasted {
    /// Describes a TOAST table of `pages` pages that serves `rows` values, of which at most the share `most`
    /// is in it. `sampled` is the pages for each value that is, or zero if that is unknown.
    pub fn of(pages: f64, sampled: f64, rows: f64, most: f64) -> Self {
        let share = (pages / rows / sampled.max(MIN_TOASTED_PAGES)).min(most);
        let pages_per_value = pages / rows / share;
        let index_levels = (pages / MIN_TOASTED_PAGES).log(TOAST_INDEX_FANOUT).ceil().max(1.0);
        // A value usually starts in the middle of a page, after the first of that page's chunks.
        let visits_per_value = index_levels + pages_per_value + 1.0 - MIN_TOASTED_PAGES;
        Self { share, pages_per_value, visits_per_value }
    }

    /// Returns the same for only the first chunk of each value.
    pub fn first_chunk(self) -> Self {
        let spared = (self.pages_per_value - MIN_TOASTED_PAGES).max(0.0);
        Self {
            pages_per_value: self.pages_per_value - spared,
            visits_per_value: self.visits_per_value - spared,
            ..self
        }
    }
}

pub struct ValueSizes<'a> {
    catalog: &'a Catalog,
    /// One entry for each column of the catalog.
    toasted: Vec<Option<Toasted>>,
}

impl<'a> ValueSizes<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        let mut toastable: Vec<ColumnId> = (0..catalog.columns.len() as u32)
            .map(ColumnId)
            .filter(|&id| catalog[id].facts.has(ColumnFact::Toastable))
            .collect();
        toastable.sort_by_key(|&id| catalog[id].table.index());
        let mut toasted = vec![None; catalog.columns.len()];
        for columns in toastable.chunk_by(|&a, &b| catalog[a].table == catalog[b].table) {
            for (column, storage) in share_toast_table(columns, catalog) {
                toasted[column.index()] = Some(storage);
            }
        }
        Self { catalog, toasted }
    }

    /// Returns how `value` is stored out of line, if it is.
    pub fn toasted(&self, value: Value) -> Option<Toasted> {
        let Value::Scalar { column, .. } = value else { return None };
        self.toasted[column?.index()]
    }

    /// Returns the full size of a value that is stored compressed in its row. That shows in a
    /// column that is narrow although its values are too long for ANALYZE.
    pub fn decompressed_bytes(&self, value: Value) -> Option<f64> {
        let Value::Scalar { column, .. } = value else { return None };
        let column = &self.catalog[column?].facts;
        let width = column.get(ColumnFact::WidthBytes);
        (column.has(ColumnFact::TooWideToKeep)
            && width > 2.0 * TOAST_POINTER_BYTES
            && width < MAX_ANALYZED_BYTES
            && self.toasted(value).is_none())
        .then(|| (COMPRESSION_FACTOR * width).max(MIN_TOASTED_PAGES * PAGE_BYTES))
    }

    pub fn size(&self, value: Value) -> Size {
        match value {
            Value::Constant => Size { bytes: 0.0, fields: 1.0 },
            Value::Row { fields } => {
                let fields = fields.map_or(UNKNOWN_RECORD_FIELDS, f64::from);
                Size { bytes: fields * FIELD_BYTES, fields }
            }
            Value::Scalar { data_type: DataType::Name, .. } => {
                Size { bytes: NAME_BYTES, fields: 1.0 }
            }
            Value::Scalar { column, data_type } => {
                let width =
                    column.and_then(|id| self.catalog[id].statistic(ColumnFact::WidthBytes));
                let out_of_line = self.toasted(value).map(|own| own.share * own.pages_per_value);
                let bytes = self.decompressed_bytes(value).or(width).unwrap_or(UNKNOWN_VALUE_BYTES)
                    + out_of_line.unwrap_or(0.0) * PAGE_BYTES;
                let fields = if data_type == DataType::Jsonb { bytes / FIELD_BYTES } else { 1.0 };
                Size { bytes, fields: fields.max(1.0) }
            }
        }
    }
}

/// Divides one table's TOAST pages evenly among those of its toastable `columns` that hold nothing
/// but TOAST pointers. If there are none, the widest columns get them.
fn share_toast_table(columns: &[ColumnId], catalog: &Catalog) -> Vec<(ColumnId, Toasted)> {
    let width = |&id: &ColumnId| {
        catalog[id].statistic(ColumnFact::WidthBytes).unwrap_or(TOAST_POINTER_BYTES)
    };
    let owners_width = if columns.iter().any(|id| width(id) == TOAST_POINTER_BYTES) {
        TOAST_POINTER_BYTES
    } else {
        columns.iter().map(width).fold(0.0, f64::max)
    };
    let owners = columns.iter().filter(|id| width(id) == owners_width);

    let table = &catalog[catalog[columns[0]].table];
    let rows = table.get(TableFact::AnalyzedRows).max(table.get(TableFact::CurrentRows)).max(1.0);
    let rows = rows * owners.clone().count() as f64;
    let (pages, pages_per_value) =
        (table.get(TableFact::ToastPages), table.get(TableFact::ToastPagesPerValue));
    let storage = |&id: &ColumnId| {
        let not_null = 1.0 - catalog[id].facts.get(ColumnFact::NullShare);
        let most = if not_null > 0.0 { not_null } else { 1.0 };
        (id, Toasted::of(pages, pages_per_value, rows, most))
    };
    owners.map(storage).collect()
}
