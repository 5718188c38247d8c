//! The names that a report shows for a plan. They are never stored.

use pgrx::pg_sys;

use super::scope::Scope;
use super::tree::TreeNode;
use crate::pg::ffi::catalog;
use crate::pg::ffi::node::{Ref, bytes, follow};
use crate::pg::ffi::text::decode;

/// How much of a plan's [`Labels`] is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    None,
    /// The names of its tables and CTEs.
    Relations,
    /// Those names, and the text of EXPLAIN.
    Explained,
}

#[derive(Clone, Debug, Default)]
pub struct Labels {
    relations: Vec<Option<String>>,
    /// What `EXPLAIN (COSTS OFF)` prints.
    pub explained: String,
}

impl Labels {
    pub(super) fn of(
        query: Ref<pg_sys::QueryDesc>,
        sources: &[TreeNode],
        scope: &Scope,
        naming: Naming,
    ) -> Self {
        if naming == Naming::None {
            return Self::default();
        }
        Self {
            relations: sources.iter().map(|&source| relation(source, scope)).collect(),
            explained: if naming == Naming::Explained { explained(query) } else { String::new() },
        }
    }

    /// Returns the name of the table or the CTE that the node reads or writes.
    pub fn relation(&self, at: usize) -> Option<&str> {
        self.relations.get(at)?.as_deref()
    }
}

fn relation(source: TreeNode, scope: &Scope) -> Option<String> {
    let scanned = source.plan.cast::<pg_sys::Scan>().map(|scan| scan.scanrelid);
    let modified = source.plan.cast::<pg_sys::ModifyTable>().map(|modify| modify.nominalRelation);
    let entry = scope.entry(scanned.or(modified)?)?;
    match follow!(entry, ctename) {
        Some(cte) => Some(decode(bytes(Some(cte)))),
        None => catalog::class(entry.relid, |form| decode(catalog::name_bytes(&form.relname))),
    }
}

fn explained(query: Ref<pg_sys::QueryDesc>) -> String {
    // SAFETY: the query is started and has not run, and the text is a C string.
    unsafe {
        let state = pg_sys::NewExplainState();
        (*state).costs = false;
        pg_sys::ExplainPrintPlan(state, query.as_ptr());
        decode(std::ffi::CStr::from_ptr((*(*state).str_).data).to_bytes())
    }
}
