//! Says which tables the current user may read in full, and whose statements that user may see.

use pgrx::pg_sys::{self, AclResult::ACLCHECK_OK, Oid, SysCacheIdentifier};

use super::node::{Ref, oids};
use super::{catalog, compat, server};

/// Returns whether neither privileges nor row security keep any row from the current user.
pub fn may_read_all_tables() -> bool {
    let user = server::user_id().into();
    // SAFETY: these only read the catalogs. A superuser passes both.
    unsafe {
        pg_sys::has_privs_of_role(user, pg_sys::ROLE_PG_READ_ALL_DATA.into())
            && pg_sys::has_bypassrls_privilege(user)
    }
}

/// Returns whether pg_stat_activity shows the current user what a session of `role` runs.
pub fn may_see_activity_of(role: u32) -> bool {
    let user = server::user_id().into();
    // SAFETY: this only reads the catalogs. A superuser has the privileges of every role.
    [pg_sys::ROLE_PG_READ_ALL_STATS, role]
        .into_iter()
        .any(|role| unsafe { pg_sys::has_privs_of_role(user, role.into()) })
}

/// Returns whether the user may read the table itself, or a partitioned table that it is a part of.
pub fn may_read(table: Oid) -> bool {
    let ancestors = || {
        // SAFETY: the result is a new list of OIDs.
        oids(unsafe { Ref::new(compat::partition_ancestors(table)) })
    };
    may_select_all(table)
        || (catalog::class(table, |form| form.relispartition) == Some(true)
            && ancestors().any(may_select_all))
}

/// Returns whether a search's matches in a table may be counted for an estimate. The error of a limit shows the estimate
/// of a SECURITY DEFINER function's query to the function's caller.
pub fn may_count(table: Oid) -> bool {
    !server::is_other_user() && may_read(table)
}

/// Returns whether `SELECT *` from the table is allowed, and returns every row.
fn may_select_all(table: Oid) -> bool {
    let Some(schema) = catalog::class(table, |form| form.relnamespace) else { return false };
    let (user, select) = (server::user_id().into(), pg_sys::ACL_SELECT as pg_sys::AclMode);
    let mut is_missing = false;
    // SAFETY: these only read the catalogs, and a table that was dropped meanwhile is no error.
    let is_granted = unsafe {
        let every_column = pg_sys::AclMaskHow::ACLMASK_ALL;
        (pg_sys::pg_class_aclcheck_ext(table, user, select, &raw mut is_missing) == ACLCHECK_OK
            || (!is_missing
                && pg_sys::pg_attribute_aclcheck_all(table, user, select, every_column)
                    == ACLCHECK_OK))
            && pg_sys::check_enable_rls(table, pg_sys::InvalidOid, true)
                != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    };
    // The table is not locked, and a schema that was dropped meanwhile would be an error.
    is_granted
        && catalog::namespace(schema, |_| ()).is_some()
        && compat::may_use_schema(schema, user)
}

/// Lists the other tables with this one's name. A temporary table has none and is none, because
/// what is learned on it is kept under its owner's name too.
pub fn namesakes(table: Oid) -> Vec<Oid> {
    use pg_sys::{
        RELKIND_FOREIGN_TABLE, RELKIND_MATVIEW, RELKIND_PARTITIONED_TABLE, RELKIND_RELATION,
    };
    let is_lasting_table = |form: &pg_sys::FormData_pg_class| {
        form.relpersistence as u8 != pg_sys::RELPERSISTENCE_TEMP
            && [RELKIND_RELATION, RELKIND_PARTITIONED_TABLE, RELKIND_MATVIEW, RELKIND_FOREIGN_TABLE]
                .contains(&(form.relkind as u8))
    };
    let Some(Some(name)) =
        catalog::class(table, |form| is_lasting_table(form).then_some(form.relname))
    else {
        return Vec::new();
    };
    let (cache, none) = (SysCacheIdentifier::RELNAMENSP as i32, pg_sys::Datum::from(0));
    // SAFETY: RELNAMENSP holds pg_class by name and schema, and the list is pinned while it is
    // read.
    unsafe {
        let list = pg_sys::SearchSysCacheList(cache, 1, (&raw const name).into(), none, none);
        let members = (*list).members.as_slice((*list).n_members as usize).iter();
        let others = members
            .map(|&member| {
                &*pg_sys::GETSTRUCT(&raw mut (*member).tuple).cast::<pg_sys::FormData_pg_class>()
            })
            .filter(|form| form.oid != table && is_lasting_table(form))
            .map(|form| form.oid)
            .collect();
        pg_sys::ReleaseCatCacheList(list);
        others
    }
}
