//! Which of a table's columns are stored out of line, which no catalog records.

use pgrx::pg_sys::{self, Oid};

use crate::pg::ffi::catalog::{self, Column};
use crate::pg::ffi::node::follow;

/// ANALYZE counts an out-of-line value at the size of its pointer.
const POINTER_BYTES: f64 = 18.0;
/// A value goes out of line when its row exceeds about a quarter of a page.
const MIN_VALUE_PAGES: f64 = 0.25;

pub struct Toast {
    columns: Vec<i16>,
    /// For each of those columns.
    pages_per_row: f64,
}

impl Toast {
    /// `None` if the table has nothing out of line.
    pub fn of(table: Oid) -> Option<Self> {
        let toast = catalog::class(table, |form| form.reltoastrelid)
            .filter(|&oid| oid != pg_sys::InvalidOid)?;
        let pages = catalog::with_relation(toast, catalog::pages).filter(|&pages| pages > 0.0)?;
        catalog::with_relation(table, |relation| {
            let widths: Vec<(i16, f64)> = (catalog::attributes(relation).iter())
                .filter(|column| !column.attisdropped && b"xe".contains(&(column.attstorage as u8)))
                .map(|column| {
                    (
                        column.attnum,
                        Column { relation: table, number: column.attnum }
                            .width()
                            .unwrap_or(POINTER_BYTES),
                    )
                })
                .collect();
            // Columns that are all pointers if there are any, and otherwise the widest.
            let widest = widths.iter().map(|(_, width)| *width).fold(0.0, f64::max);
            let telltale = if widths.iter().any(|(_, width)| *width == POINTER_BYTES) {
                POINTER_BYTES
            } else {
                widest
            };
            let columns: Vec<i16> = widths
                .iter()
                .filter(|(_, width)| *width == telltale)
                .map(|(number, _)| *number)
                .collect();
            let rows = f64::from(follow!(relation, rd_rel)?.reltuples)
                .max(catalog::rows(relation, catalog::pages(relation)));
            Some(Self {
                pages_per_row: pages / rows.max(1.0) / columns.len().max(1) as f64,
                columns,
            })
        })?
    }

    /// The share of the column's values that are out of line, and the pages that each fills.
    pub fn holds(&self, column: Column) -> Option<(f64, f64)> {
        self.columns.contains(&column.number).then(|| {
            let filled = column.filled_share().filter(|&share| share > 0.0).unwrap_or(1.0);
            let share = (self.pages_per_row / MIN_VALUE_PAGES).min(filled);
            (share, self.pages_per_row / share)
        })
    }
}
