//! Names a scan's table and the columns that it compares with constants, as SQL would.

use pgrx::pg_sys;

use super::scope::Scope;
use super::tree::TreeNode;
use crate::pg::ffi::catalog;
use crate::pg::ffi::node::{
    Node, Ref, bytes, flattened, follow, list, nodes, operands, without_relabel,
};
use crate::pg::ffi::text::decode;

/// The most columns of one statistics object. Derived from `STATS_MAX_DIMENSIONS`.
const MAX_STATISTICS_COLUMNS: usize = 8;

/// All names are quoted where they have to be.
#[derive(Clone, Debug)]
pub struct Filtered {
    pub table: String,
    /// A name for extended statistics on `columns`.
    pub statistics: String,
    /// The columns that extended statistics could help with.
    pub columns: Vec<String>,
}

impl Filtered {
    pub(super) fn of(source: TreeNode, scope: &Scope) -> Option<Self> {
        let table = scope.table(source.plan.cast::<pg_sys::Scan>()?.scanrelid)?;
        let searched =
            (source.plan.cast::<pg_sys::IndexScan>().and_then(|own| follow!(own, indexqualorig)))
                .or_else(|| follow!(source.plan.cast::<pg_sys::BitmapHeapScan>()?, bitmapqualorig));
        let mut numbers: Vec<i16> =
            (list!(source.plan, qual).chain(nodes(searched))).filter_map(compared_column).collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers.truncate(MAX_STATISTICS_COLUMNS);
        let text = |own: *const std::ffi::c_char| {
            // SAFETY: the server returns C strings in the current memory context.
            decode(bytes(unsafe { Ref::new(own) }))
        };
        let schema = catalog::class(table, |form| form.relnamespace)?;
        // SAFETY: the table is locked, so it and its columns exist.
        unsafe {
            let (name, schema_name) =
                (pg_sys::get_rel_name(table), pg_sys::get_namespace_name(schema));
            let qualifier =
                if pg_sys::RelationIsVisible(table) { std::ptr::null() } else { schema_name };
            let columns: Vec<_> =
                numbers.iter().map(|&own| pg_sys::get_attname(table, own, false)).collect();
            let first = columns.first().map_or(std::ptr::null(), |own| own.cast_const());
            let statistics = pg_sys::makeObjectName(name, first, c"stat".as_ptr());
            Some(Self {
                table: text(pg_sys::quote_qualified_identifier(qualifier, name)),
                statistics: text(pg_sys::quote_qualified_identifier(qualifier, statistics)),
                columns: columns.iter().map(|&own| text(pg_sys::quote_identifier(own))).collect(),
            })
        }
    }
}

/// Returns the number of the column that a condition tests by itself, or against a constant.
fn compared_column(condition: Node) -> Option<i16> {
    let mut parts = if condition.cast::<pg_sys::Var>().is_some() {
        vec![condition]
    } else {
        operands(condition)
    };
    parts = parts.into_iter().flat_map(flattened).filter_map(without_relabel).collect();
    parts.retain(|part| part.cast::<pg_sys::Const>().is_none());
    let [column] = parts[..] else { return None };
    let column = column.cast::<pg_sys::Var>()?;
    // An Index Only Scan's variables are columns of the index.
    (column.varno > 0 && column.varattno > 0).then_some(column.varattno)
}
