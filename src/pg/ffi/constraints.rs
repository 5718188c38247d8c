//! The expressions and foreign keys that the catalogs attach to a table or a domain.
//!
//! Each expression is a copy in the current memory context, as it was stored. The planner has not
//! simplified it, because that could run a function.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier as Cache};

use super::catalog::{self, Relation};
use super::node::{Node, Ref, array, descendants, follow, list, nodes, oids};

/// The column `stxexprs`. Derived from pg_statistic_ext.h, which pgrx has no bindings for on PostgreSQL 18.
const STATISTICS_EXPRESSIONS: u32 = 9;

/// Lists the CHECK constraints of a table, and the expressions of its generated columns.
pub fn row_expressions<'a>(table: Relation) -> Vec<Node<'a>> {
    let Some(all) = follow!(table, rd_att).and_then(|columns| follow!(columns, constr)) else {
        return Vec::new();
    };
    let is_generated = |default: &&pg_sys::AttrDefault| {
        catalog::attributes(table)
            .iter()
            .any(|column| column.attnum == default.adnum && column.attgenerated != 0)
    };
    let generated =
        array!(all, defval, num_defval).iter().filter(is_generated).map(|default| default.adbin);
    let texts = array!(all, check, num_check).iter().map(|check| check.ccbin).chain(generated);
    // SAFETY: each text is a node tree that the server has written.
    texts.filter_map(|text| unsafe { Ref::new(pg_sys::stringToNode(text).cast()) }).collect()
}

/// Lists an index's key expressions and its predicate.
pub fn index_expressions<'a>(index: Oid) -> Vec<Node<'a>> {
    let keys = index_tree(index, pg_sys::Anum_pg_index_indexprs);
    keys.into_iter().chain(index_predicate(index)).collect()
}

/// Returns the WHERE clause of a partial index.
pub fn index_predicate<'a>(index: Oid) -> Option<Node<'a>> {
    index_tree(index, pg_sys::Anum_pg_index_indpred)
}

/// Returns whether an index or extended statistics give the planner statistics on an expression of that column.
pub fn has_expression_statistics(table: Relation, column: i16) -> bool {
    // SAFETY: the table is open; the list is a fresh copy.
    let extended = oids(unsafe { Ref::new(pg_sys::RelationGetStatExtList(table.as_ptr())) });
    // SAFETY: STATEXTOID holds pg_statistic_ext by OID, and that column is NULL or a node tree.
    let extended = extended
        .filter_map(|own| unsafe { stored_tree(Cache::STATEXTOID, own, STATISTICS_EXPRESSIONS) });
    let indexed = catalog::indexes(table)
        .into_iter()
        .filter_map(|own| index_tree(own, pg_sys::Anum_pg_index_indexprs));
    let mut columns =
        indexed.chain(extended).flat_map(descendants).filter_map(Ref::cast::<pg_sys::Var>);
    columns.any(|own| own.varattno == column)
}

fn index_tree<'a>(index: Oid, column: u32) -> Option<Node<'a>> {
    // SAFETY: INDEXRELID holds pg_index by OID, and the callers' columns are NULL or node trees.
    unsafe { stored_tree(Cache::INDEXRELID, index, column) }
}

/// # Safety
/// `cache` holds a catalog by OID, whose `column` is NULL or a node tree.
unsafe fn stored_tree<'a>(cache: Cache::Type, row: Oid, column: u32) -> Option<Node<'a>> {
    let mut is_null = false;
    // SAFETY: see above.
    let tree = unsafe {
        catalog::with_row(cache, &[row.into()], |(), tuple| {
            let text =
                pg_sys::SysCacheGetAttr(cache as i32, tuple, column as i16, &raw mut is_null);
            (!is_null)
                .then(|| pg_sys::stringToNode(pg_sys::text_to_cstring(text.cast_mut_ptr())))
                .and_then(|tree| Ref::new(tree.cast()))
        })
    };
    tree.flatten()
}

/// Lists the CHECK constraints of a domain. The type cache has simplified these, as the executor
/// does when it starts.
pub fn domain_checks<'a>(domain: Oid) -> Vec<Node<'a>> {
    // SAFETY: the reference is allocated in the context that releases it, and its list holds
    // `DomainConstraintState`s.
    unsafe {
        let reference = pg_sys::palloc0(size_of::<pg_sys::DomainConstraintRef>()).cast();
        pg_sys::InitDomainConstraintRef(domain, reference, pg_sys::CurrentMemoryContext, false);
        let constraints = Ref::new(reference).into_iter().flat_map(|own| list!(own, constraints));
        constraints
            .filter_map(|own| {
                Some(follow!(own.assume::<pg_sys::DomainConstraintState>(), check_expr)?.node())
            })
            .collect()
    }
}

/// Returns the referring and the referred columns of one of the table's foreign keys.
pub fn foreign_key_columns(table: Relation, constraint: Oid) -> Option<[Vec<i16>; 2]> {
    // SAFETY: the list belongs to the open table, and is read before anything can invalidate it.
    let keys = nodes(unsafe { Ref::new(pg_sys::RelationGetFKeyList(table.as_ptr())) });
    let key = keys
        .filter_map(Ref::cast::<pg_sys::ForeignKeyCacheInfo>)
        .find(|key| key.conoid == constraint)?;
    Some([&key.conkey, &key.confkey].map(|columns| columns[..key.nkeys as usize].to_vec()))
}
