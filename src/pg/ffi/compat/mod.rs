//! Everything that differs between PostgreSQL 15, 16, 17 and 18, and the server functions that
//! pgrx does not bind. No code outside this folder tests the version.
//!
//! - `activity`: a table's counters in the cumulative statistics.
//! - `bitmap`: the pages of a TID bitmap.
//! - `executor_run`: `ExecutorRun` and its hook, which lost an argument in 18.
//! - `json`: the SQL/JSON expressions.
//! - `settings`: the server's records of its settings.
//! - `unbound`: starts a generic plan on 15, which lacks `EXEC_FLAG_EXPLAIN_GENERIC`.
//! - `unguarded`: declarations of server functions without pgrx's error guard.

mod activity;
pub mod bitmap;
mod executor_run;
mod json;
mod settings;
#[cfg(feature = "pg15")]
mod unbound;
pub mod unguarded;

use pgrx::pg_sys::{self, JoinType, ffi::pg_guard_ffi_boundary};
use resource_model::facts::MatchKind;
use resource_model::plan::JoinKind;

use super::node::{Ref, array, follow};
pub use activity::{dead_and_changed_rows, entries_read, updates};
pub use executor_run::{Run, RunHook, executor_run_hook, standard_ExecutorRun};
pub use json::{json_call, json_table_parts};
pub use settings::{all_settings, replace_read_only_reset_value};

/// Declarations that pgrx lacks. Calls that can raise an error need `pg_guard_ffi_boundary`.
mod raw {
    use std::ffi::c_void;

    use pgrx::pg_sys::{List, Oid, RangeVar, Relation};

    /// The first fields of `pg_locale_struct`.
    #[cfg(feature = "pg18")]
    #[repr(C)]
    pub struct Locale {
        provider: std::ffi::c_char,
        deterministic: bool,
        pub collate_is_c: bool,
    }

    unsafe extern "C-unwind" {
        pub fn _bt_getrootheight(index: Relation) -> i32;

        pub fn get_partition_ancestors(table: Oid) -> *mut List;

        pub fn find_inheritance_children(parent: Oid, lock_mode: i32) -> *mut List;

        pub fn CreateTableAsRelExists(statement: *mut pgrx::pg_sys::CreateTableAsStmt) -> bool;

        pub fn die(signal: i32);

        #[cfg(not(feature = "pg18"))]
        pub fn lc_collate_is_c(collation: Oid) -> bool;
        #[cfg(feature = "pg18")]
        pub fn pg_newlocale_from_collation(collation: Oid) -> *const Locale;

        #[cfg_attr(
            any(feature = "pg15", feature = "pg16"),
            link_name = "RangeVarCallbackOwnsTable"
        )]
        #[cfg_attr(
            any(feature = "pg17", feature = "pg18"),
            link_name = "RangeVarCallbackMaintainsTable"
        )]
        pub fn check_may_refresh(name: *const RangeVar, oid: Oid, old: Oid, argument: *mut c_void);
    }
}

/// The permission check of REFRESH MATERIALIZED VIEW, as a callback for looking up its name.
pub use raw::check_may_refresh;

/// Returns whether `member` may `SET ROLE` to `role`. From 16 on, a grant can withhold that.
pub fn can_set_role(member: pg_sys::Oid, role: pg_sys::Oid) -> bool {
    // SAFETY: either function only reads the catalogs.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::is_member_of_role(member, role);
        #[cfg(not(feature = "pg15"))]
        return pg_sys::member_can_set_role(member, role);
    }
}

/// Returns whether the expression is JSON_VALUE or JSON_QUERY, which coerce their own result.
pub fn is_json_query(tag: pg_sys::NodeTag) -> bool {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    const TAGS: [pg_sys::NodeTag; 0] = [];
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    const TAGS: [pg_sys::NodeTag; 1] = [pg_sys::NodeTag::T_JsonExpr];
    TAGS.contains(&tag)
}

pub fn may_use_schema(schema: pg_sys::Oid, role: pg_sys::Oid) -> bool {
    let usage = pg_sys::ACL_USAGE as pg_sys::AclMode;
    // SAFETY: either function only reads the catalogs.
    let result = unsafe {
        #[cfg(feature = "pg15")]
        let result = pg_sys::pg_namespace_aclcheck(schema, role, usage);
        #[cfg(not(feature = "pg15"))]
        let result = pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, role, usage);
        result
    };
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// Returns the OIDs of the partitioned tables above a partition.
pub fn partition_ancestors(table: pg_sys::Oid) -> *mut pg_sys::List {
    // SAFETY: the function only reads pg_inherits, and the closure holds nothing to drop.
    unsafe { pg_guard_ffi_boundary(|| raw::get_partition_ancestors(table)) }
}

/// Returns the OIDs of a table's partitions, without locking them.
pub fn partitions(table: pg_sys::Oid) -> *mut pg_sys::List {
    // SAFETY: the function only reads pg_inherits, and the closure holds nothing to drop.
    unsafe {
        pg_guard_ffi_boundary(|| raw::find_inheritance_children(table, pg_sys::NoLock as i32))
    }
}

/// Returns whether CREATE TABLE AS has nothing to do, because its table exists. Without IF NOT
/// EXISTS, that raises the statement's own error.
pub fn table_to_create_exists(statement: Ref<pg_sys::CreateTableAsStmt>) -> bool {
    // SAFETY: the function only reads the statement, and the closure holds nothing to drop.
    unsafe { pg_guard_ffi_boundary(|| raw::CreateTableAsRelExists(statement.as_ptr())) }
}

/// Returns how an Append or a Merge Append prunes its members. From 18 on, the statement holds that.
#[allow(unused_variables, reason = "each version needs only one argument's fields")]
pub fn prune_info<'a>(
    plan: Ref<'a, pg_sys::Plan>,
    statement: Ref<'a, pg_sys::PlannedStmt>,
) -> Option<Ref<'a, pg_sys::PartitionPruneInfo>> {
    let (append, merge) = (plan.cast::<pg_sys::Append>(), plan.cast::<pg_sys::MergeAppend>());
    #[cfg(not(feature = "pg18"))]
    return append
        .and_then(|own| follow!(own, part_prune_info))
        .or_else(|| follow!(merge?, part_prune_info));
    #[cfg(feature = "pg18")]
    {
        let index =
            append.map(|own| own.part_prune_index).or(merge.map(|own| own.part_prune_index))?;
        super::node::nth(follow!(statement, partPruneInfos), index.try_into().ok()?)?.cast()
    }
}

/// The chunk header that a sort's memory context adds to each row. Derived from PostgreSQL's
/// source: `GenerationChunk` in 15, `MemoryChunk` in 16, and none in the bump context from 17 on.
pub const SORT_ROW_OVERHEAD_BYTES: f64 = if cfg!(feature = "pg15") {
    24.0
} else if cfg!(feature = "pg16") {
    8.0
} else {
    0.0
};

/// Whether a B-tree scan for a list of values finds all those on one leaf without descending again.
pub const LISTS_SHARE_LEAVES: bool = !cfg!(any(feature = "pg15", feature = "pg16"));

/// Whether a B-tree scan can descend again for each value of a key that has no condition.
pub const SKIPS_KEYS: bool = cfg!(feature = "pg18");

/// The settings that REFRESH MATERIALIZED VIEW runs its query under.
pub const REFRESH_SETTINGS: &[(&std::ffi::CStr, &std::ffi::CStr)] =
    if cfg!(any(feature = "pg15", feature = "pg16")) {
        &[]
    } else {
        &[(c"search_path", c"pg_catalog, pg_temp")]
    };

/// Returns the number of levels above the leaves of a B-tree.
///
/// # Safety
/// `index` is an open B-tree index.
pub unsafe fn btree_height(index: pg_sys::Relation) -> i32 {
    // SAFETY: `index` is an open B-tree, and the closure holds nothing to drop.
    unsafe { pg_guard_ffi_boundary(|| raw::_bt_getrootheight(index)) }
}

/// Returns whether comparing text under `collation` calls into the locale library.
pub fn is_locale_collation(collation: pg_sys::Oid) -> bool {
    // SAFETY: either function takes any collation that exists, and plans hold no others.
    let is_c = || unsafe {
        #[cfg(not(feature = "pg18"))]
        return pg_guard_ffi_boundary(|| raw::lc_collate_is_c(collation));
        #[cfg(feature = "pg18")]
        return (*pg_guard_ffi_boundary(|| raw::pg_newlocale_from_collation(collation)))
            .collate_is_c;
    };
    collation != pg_sys::InvalidOid && !is_c()
}

pub fn nanoseconds(time: pg_sys::instr_time) -> f64 {
    #[cfg(feature = "pg15")]
    return time.tv_sec as f64 * 1e9 + time.tv_nsec as f64;
    #[cfg(not(feature = "pg15"))]
    return time.ticks as f64;
}

/// Returns the time that the JIT compiler has taken, by its own timers.
pub fn jit_ns(timers: &pg_sys::JitInstrumentation) -> f64 {
    let phases = [
        timers.generation_counter,
        timers.inlining_counter,
        timers.optimization_counter,
        timers.emission_counter,
    ];
    phases.map(nanoseconds).iter().sum()
}

/// The first fields of `HashJoinTableData`, which pgrx does not bind. Version 18 has one flag fewer,
/// which leaves the other fields where they were.
#[repr(C)]
pub struct HashJoinTable {
    bucket_counts: [i32; 5],
    buckets: usize,
    flags: [bool; 2],
    skew_buckets: usize,
    skew_counts: [i32; 2],
    skew_numbers: usize,
    pub batches: i32,
    pub current_batch: i32,
    earlier_batches: [i32; 2],
    may_grow: bool,
    pub rows: f64,
}

pub fn attributes(desc: Ref<'_, pg_sys::TupleDescData>) -> &[pg_sys::FormData_pg_attribute] {
    #[cfg(not(feature = "pg18"))]
    let first = desc.attrs.as_ptr();
    #[cfg(feature = "pg18")]
    let first = desc.compact_attrs.as_ptr().wrapping_add(desc.natts as usize).cast();
    // SAFETY: a tuple descriptor ends in `natts` attributes; from 18, after as many compact ones.
    unsafe { desc.reach_array(first, desc.natts) }
}

/// Returns the columns that INTERSECT or EXCEPT compares.
pub fn set_operation_keys(set: Ref<'_, pg_sys::SetOp>) -> &[i16] {
    #[cfg(not(feature = "pg18"))]
    return array!(set, dupColIdx, numCols);
    #[cfg(feature = "pg18")]
    return array!(set, cmpColIdx, numCols);
}

/// Returns whether an aggregate sorts its own input for ORDER BY or DISTINCT. From 16 on, the plan
/// may supply the input already sorted.
pub fn sorts_its_input(aggregate: Ref<pg_sys::Aggref>) -> bool {
    #[cfg(not(feature = "pg15"))]
    if aggregate.aggpresorted {
        return false;
    }
    !aggregate.aggorder.is_null() || !aggregate.aggdistinct.is_null()
}

/// Returns the rows that a WHEN clause of a MERGE is for. NOT MATCHED BY SOURCE is new in 17.
pub fn match_kind(action: Ref<pg_sys::MergeAction>) -> MatchKind {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    return if action.matched { MatchKind::Matched } else { MatchKind::NotInTarget };
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    match action.matchKind {
        pg_sys::MergeMatchKind::MERGE_WHEN_MATCHED => MatchKind::Matched,
        pg_sys::MergeMatchKind::MERGE_WHEN_NOT_MATCHED_BY_SOURCE => MatchKind::NotInSource,
        _ => MatchKind::NotInTarget,
    }
}

pub fn join_kind(join_type: JoinType::Type) -> JoinKind {
    match join_type {
        JoinType::JOIN_LEFT => JoinKind::Left,
        JoinType::JOIN_FULL => JoinKind::Full,
        JoinType::JOIN_RIGHT => JoinKind::Right,
        JoinType::JOIN_SEMI => JoinKind::Semi,
        JoinType::JOIN_ANTI => JoinKind::Anti,
        #[cfg(not(feature = "pg15"))]
        JoinType::JOIN_RIGHT_ANTI => JoinKind::RightAnti,
        #[cfg(feature = "pg18")]
        JoinType::JOIN_RIGHT_SEMI => JoinKind::RightSemi,
        _ => JoinKind::Inner,
    }
}

pub fn query_id(statement: &pg_sys::PlannedStmt) -> i64 {
    // The field is unsigned before 18.
    i64::from_ne_bytes(statement.queryId.to_ne_bytes())
}

/// Makes SIGTERM end this process at its next check for interrupts, as it does a backend.
pub fn die_on_sigterm() {
    // SAFETY: `die` is PostgreSQL's own signal handler, and is safe to run at any moment.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::pqsignal(libc::SIGTERM, Some(raw::die));
        #[cfg(feature = "pg18")]
        pg_sys::pqsignal_be(libc::SIGTERM, Some(raw::die));
    }
}

/// Returns the `ExecutorStart` flags for EXPLAIN, given whether all parameters have values. On 15
/// this changes the plan if they do not.
///
/// # Safety
/// `plan` is a valid plan that nothing else refers to, and it is never run.
pub unsafe fn explain_flags(plan: *mut pg_sys::PlannedStmt, all_bound: bool) -> i32 {
    #[cfg(feature = "pg15")]
    let generic = {
        if !all_bound {
            // SAFETY: nothing else refers to the plan, and it is only started for EXPLAIN.
            unsafe { unbound::defer_pruning(plan) };
        }
        0
    };
    #[cfg(not(feature = "pg15"))]
    let generic = if all_bound || plan.is_null() { 0 } else { pg_sys::EXEC_FLAG_EXPLAIN_GENERIC };
    (pg_sys::EXEC_FLAG_EXPLAIN_ONLY | generic) as i32
}

/// Returns whether the plan was started without initial pruning, as for EXPLAIN (GENERIC_PLAN).
pub fn skips_pruning(estate: Ref<pg_sys::EState>) -> bool {
    #[cfg(feature = "pg15")]
    const GENERIC: u32 = 0;
    #[cfg(not(feature = "pg15"))]
    const GENERIC: u32 = pg_sys::EXEC_FLAG_EXPLAIN_GENERIC;
    (estate.es_top_eflags as u32 & GENERIC).count_ones() > 0
}

/// Lists each table whose privileges a statement checks, with pointers to the role that they are
/// checked for and to the privileges. From 16 on, they are kept apart from the range table.
///
/// # Safety
/// `statement` is valid, and the pointers are used no longer than it is.
pub unsafe fn required_privileges(
    statement: *mut pg_sys::PlannedStmt,
) -> Vec<(pg_sys::Oid, *mut pg_sys::Oid, *mut pg_sys::AclMode)> {
    // SAFETY: each list holds nodes of the one type that they are cast to.
    unsafe {
        #[cfg(feature = "pg15")]
        let (list, cast) =
            ((*statement).rtable, <*mut pg_sys::Node>::cast::<pg_sys::RangeTblEntry>);
        #[cfg(not(feature = "pg15"))]
        let (list, cast) =
            ((*statement).permInfos, <*mut pg_sys::Node>::cast::<pg_sys::RTEPermissionInfo>);
        let entries = super::node::nodes(Ref::new(list)).map(|entry| cast(entry.as_ptr()));
        entries
            .map(|own| ((*own).relid, &raw mut (*own).checkAsUser, &raw mut (*own).requiredPerms))
            .collect()
    }
}
