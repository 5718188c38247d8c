//! Finds the queries inside each kind of statement, and plans them.

use std::ffi::c_char;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CmdType};

use super::hypothetical::as_if_explaining;
use super::parameters::Parameters;
use super::parse::{Statement, with_error_positions_in};
use crate::error::{Failure, Result};
use crate::pg::ffi::node::{Node, Ref, array, follow, list, nodes};
use crate::pg::ffi::{compat, server};
use crate::pg::plan::Destination;

/// A plan in the current memory context.
pub struct Planned {
    pub plan: *mut pg_sys::PlannedStmt,
    pub parameters: Parameters,
    /// `None` for a plan that is checked but never run, as with WITH NO DATA.
    pub destination: Option<Destination>,
}

/// How a query is to be planned, which depends on the statement that contains it.
#[derive(Clone, Copy)]
struct PlanningContext {
    text: *const c_char,
    cursor_options: i32,
    parameters: Parameters,
    destination: Option<Destination>,
}

/// Receives each plan as soon as it is made, while the role that planned it is still current.
type Visitor<'a> = &'a mut dyn FnMut(Planned) -> Result<()>;

/// Plans each query of the statement, and passes the plans to `visit`. Without `values`, a
/// statement that has parameters gets its generic plan.
pub fn plan(
    statement: &Statement,
    values: Option<&[Option<String>]>,
    visit: Visitor,
) -> Result<()> {
    let (queries, types) = statement.analyze_with_parameters();
    let context = PlanningContext {
        text: statement.text(),
        cursor_options: pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
        parameters: Parameters::from_texts(&types, values)?,
        destination: Some(Destination::Text),
    };
    // SAFETY: the queries were just made from that text, and are not shared.
    as_if_explaining(|| unsafe { plan_all(queries, context, visit) })
}

/// Plans a list of rewritten queries.
///
/// # Safety
/// `queries` were made from `context.text`. They are not shared, because the planner changes them.
unsafe fn plan_all(
    queries: *mut pg_sys::List,
    context: PlanningContext,
    visit: Visitor,
) -> Result<()> {
    // SAFETY: each query is valid and not shared, and is not read again after it is planned.
    unsafe {
        for query in nodes(Ref::new(queries)).filter_map(Ref::cast::<pg_sys::Query>) {
            match follow!(query, utilityStmt).filter(|_| query.commandType == CmdType::CMD_UTILITY)
            {
                Some(utility) => plan_utility(utility, context, visit)?,
                None => {
                    let PlanningContext { text, cursor_options, parameters, destination } = context;
                    let plan = pg_sys::pg_plan_query(
                        query.as_ptr(),
                        text,
                        cursor_options,
                        parameters.list,
                    );
                    visit(Planned { plan, parameters, destination })?;
                }
            }
        }
    }
    Ok(())
}

/// Plans the query inside a utility statement. The only other utility statement that can get here
/// is a NOTIFY added by a rule, which has no plan.
///
/// # Safety
/// `utility` was analyzed from `context.text`. It is not shared, because rewriting changes it.
unsafe fn plan_utility(utility: Node, context: PlanningContext, visit: Visitor) -> Result<()> {
    let storing = |fills: bool| PlanningContext {
        destination: fills.then_some(Destination::NewTable),
        ..context
    };
    // SAFETY: analysis has left an unrewritten query in each statement, and `view_query` returns a
    // copy, so nothing that is rewritten here is shared.
    unsafe {
        if let Some(create) = utility.cast::<pg_sys::CreateTableAsStmt>() {
            let fills = follow!(create, into).is_some_and(|into| !into.skipData);
            plan_all(pg_sys::QueryRewrite(create.query.cast()), storing(fills), visit)?;
        } else if let Some(cursor) = utility.cast::<pg_sys::DeclareCursorStmt>() {
            plan_all(
                pg_sys::QueryRewrite(cursor.query.cast()),
                PlanningContext { cursor_options: cursor.options, ..context },
                visit,
            )?;
        } else if let Some(refresh) = utility.cast::<pg_sys::RefreshMatViewStmt>() {
            // Planning evaluates the view's functions, which must not get the caller's rights.
            let (owner, query) = view_query(refresh)?;
            server::as_role(owner, compat::REFRESH_SETTINGS, || {
                pg_sys::AcquireRewriteLocks(query, true, false);
                plan_all(pg_sys::QueryRewrite(query), storing(!refresh.skipData), visit)
            })?;
        } else if let Some(execute) = utility.cast::<pg_sys::ExecuteStmt>() {
            plan_prepared(execute, context, visit)?;
        }
    }
    Ok(())
}

/// Returns the owner of a materialized view and a copy of its query. Raises an error unless the
/// current user may refresh the view.
fn view_query(
    refresh: Ref<pg_sys::RefreshMatViewStmt>,
) -> Result<(pg_sys::Oid, *mut pg_sys::Query)> {
    let mode = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: `refresh` is a valid node, and the view is locked and open while its rule is copied.
    unsafe {
        let oid = pg_sys::RangeVarGetRelidExtended(
            refresh.relation,
            mode,
            0,
            Some(compat::check_may_refresh),
            null_mut(),
        );
        let view = pg_sys::relation_open(oid, pg_sys::NoLock as i32);
        let query = Ref::new(view)
            .filter(|view| {
                follow!(view, rd_rel)
                    .is_some_and(|form| form.relkind as u8 == pg_sys::RELKIND_MATVIEW)
            })
            .and_then(|view| array!(follow!(view, rd_rules)?, rules, numLocks).first().copied())
            .and_then(|rule| list!(Ref::new(rule)?, actions).next())
            .map(|query| pg_sys::copyObjectImpl(query.as_ptr().cast()).cast::<pg_sys::Query>());
        let owner = (*(*view).rd_rel).relowner;
        pg_sys::relation_close(view, pg_sys::NoLock as i32);
        Ok((owner, query.ok_or_else(Failure::not_a_materialized_view)?))
    }
}

/// Plans a prepared statement afresh, which leaves the plan cache and its counters alone.
///
/// # Safety
/// `execute` was parsed from `context.text`, which is still allocated.
unsafe fn plan_prepared(
    execute: Ref<pg_sys::ExecuteStmt>,
    context: PlanningContext,
    visit: Visitor,
) -> Result<()> {
    // SAFETY: the prepared statement's text and tree are copied before anything can drop it.
    unsafe {
        let source = &*(*pg_sys::FetchPreparedStatement(execute.name, true)).plansource;
        let text = pg_sys::pstrdup(source.query_string).cast_const();
        let raw = pg_sys::copyObjectImpl(source.raw_parse_tree.cast()).cast::<pg_sys::RawStmt>();
        let types = (0..source.num_params as usize)
            .map(|at| *source.param_types.add(at))
            .collect::<Vec<_>>();
        let arguments: Vec<Node> = list!(execute, params).collect();
        let parameters = with_error_positions_in(context.text, || {
            Parameters::from_arguments(&types, &arguments, context.text)
        })?;
        if raw.is_null() {
            return Ok(());
        }
        let queries = with_error_positions_in(text, || {
            pg_sys::pg_analyze_and_rewrite_fixedparams(
                raw,
                text,
                types.as_ptr(),
                types.len() as i32,
                null_mut(),
            )
        });
        plan_all(queries, PlanningContext { text, parameters, ..context }, visit)
    }
}
