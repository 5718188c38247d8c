//! What a plan's nodes stand for in this database: the names that a report shows, and the tables
//! whose privileges apply. None of it is stored.

use std::collections::HashMap;

use pgrx::pg_sys::{self, Oid};
use resource_model::correction::Sources;
use resource_model::plan::{Access, Attribute, Plan};

use super::Filtered;
use super::scope::{Name, Scope};
use super::tree::{self, TreeNode};
use crate::pg::ffi::node::{Ref, bytes, follow, list, members};
use crate::pg::ffi::text::decode;
use crate::pg::ffi::{catalog, rights};

/// How much of a plan's [`Labels`] is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    None,
    /// The names of its tables and CTEs.
    Relations,
    /// Those names, and those that a remedy for a misestimate would have.
    Remedies,
    /// All of that, and the text of EXPLAIN.
    Explained,
}

#[derive(Clone, Debug, Default)]
pub struct Labels {
    relations: Vec<Option<String>>,
    /// The tables that each node reads or writes, with the node's position.
    tables: Vec<(usize, Oid)>,
    /// The nodes that return the rows of a function that is not built in. It may read any table.
    function_scans: Vec<usize>,
    /// What `EXPLAIN (COSTS OFF)` prints.
    pub explained: String,
    /// For each node, what a remedy would name. It is empty unless that is wanted.
    filtered: Vec<Option<Filtered>>,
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
        if naming == Naming::Explained {
            tree::show_deferred_subplans(sources);
        }
        Self {
            relations: sources.iter().map(|&source| relation(source, scope)).collect(),
            tables: (sources.iter().enumerate())
                .flat_map(|(at, &source)| entries(source).map(move |entry| (at, entry)))
                .filter_map(|(at, entry)| Some((at, scope.table(entry)?)))
                .collect(),
            function_scans: (0..sources.len())
                .filter(|&at| returns_function_rows(sources[at]))
                .collect(),
            explained: if naming == Naming::Explained { explained(query) } else { String::new() },
            filtered: (sources.iter().take_while(|_| naming != Naming::Relations))
                .map(|&source| Filtered::of(source, scope))
                .collect(),
        }
    }

    /// Marks each node with the current user's access to it, which decides how much of what was
    /// learned from other roles' statements goes into its estimate.
    pub fn mark_access(&self, plan: &mut Plan, sources: &Sources) {
        if rights::may_read_all_tables() {
            return;
        }
        let number = |access: Access| f64::from(access as u8);
        for node in &mut plan.nodes {
            node.attributes.set(Attribute::Access, number(Access::Namesakes));
        }
        for &at in &self.function_scans {
            plan.nodes[at].attributes.set(Attribute::Access, number(Access::Nothing));
        }
        let mut known = HashMap::new();
        for &(at, table) in &self.tables {
            let access = *known.entry(table).or_insert_with(|| access_to(table, sources));
            plan.nodes[at].attributes.raise(Attribute::Access, number(access));
        }
    }

    /// Returns whether the plan reads a table that the current user may not read in full.
    pub fn hides_rows(&self) -> bool {
        !rights::may_read_all_tables()
            && self.tables.iter().any(|&(_, table)| !rights::may_read(table))
    }

    pub fn filtered(&self, at: usize) -> Option<&Filtered> {
        self.filtered.get(at)?.as_ref()
    }

    /// Returns the name of the table or the CTE that the node reads or writes.
    pub fn relation(&self, at: usize) -> Option<&str> {
        self.relations.get(at)?.as_deref()
    }
}

/// Returns the access to one table of a user who may not read all tables.
fn access_to(table: Oid, sources: &Sources) -> Access {
    if !rights::may_read(table) {
        return Access::Nothing;
    }
    let namesakes = rights::namesakes(table);
    let schemas =
        || namesakes.iter().chain([&table]).map(|&own| Name::of(own).schema).collect::<Vec<_>>();
    if namesakes.iter().copied().all(rights::may_read)
        && sources.are_among(Name::of(table).relation, &schemas())
    {
        Access::Namesakes
    } else {
        Access::OwnTable
    }
}

fn returns_function_rows(source: TreeNode) -> bool {
    let scanned = source.plan.cast::<pg_sys::FunctionScan>().into_iter();
    let scanned = scanned
        .flat_map(|scan| list!(scan, functions))
        .filter_map(|call| follow!(call.cast::<pg_sys::RangeTblFunction>()?, funcexpr));
    let projected = list!(source.plan, targetlist)
        .take_while(|_| source.plan.type_ == pg_sys::NodeTag::T_ProjectSet)
        .filter_map(|entry| Some(follow!(entry.cast::<pg_sys::TargetEntry>()?, expr)?.node()));
    let mut calls = scanned.chain(projected).filter_map(Ref::cast::<pg_sys::FuncExpr>);
    calls.any(|call| call.funcretset && !catalog::is_built_in(call.funcid))
}

/// Lists the range table entries of a node. A foreign or custom scan may stand for a join.
fn entries(source: TreeNode) -> impl Iterator<Item = u32> {
    let foreign =
        source.plan.cast::<pg_sys::ForeignScan>().and_then(|scan| follow!(scan, fs_relids));
    let custom =
        source.plan.cast::<pg_sys::CustomScan>().and_then(|scan| follow!(scan, custom_relids));
    own_entry(source).into_iter().chain(members(foreign.or(custom)).map(|entry| entry as u32))
}

fn own_entry(source: TreeNode) -> Option<u32> {
    let scanned = source.plan.cast::<pg_sys::Scan>().map(|scan| scan.scanrelid);
    let modified = source.plan.cast::<pg_sys::ModifyTable>().map(|modify| modify.nominalRelation);
    scanned.or(modified)
}

fn relation(source: TreeNode, scope: &Scope) -> Option<String> {
    let entry = scope.entry(own_entry(source)?)?;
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
