//! Finds the queries inside each kind of statement, and plans them.

use std::ffi::c_char;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CmdType};

use super::hypothetical::as_if_explaining;
use super::parameters::Parameters;
use super::parse::with_error_positions_in;
use super::text::Analyzed;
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
    /// The planner is not to see the values of the parameters, although the plan runs with them.
    is_generic: bool,
    destination: Option<Destination>,
}

/// Receives each plan as soon as it is made, while the role that planned it is still current.
type Visitor<'a> = &'a mut dyn FnMut(Planned) -> Result<()>;

/// Plans each query of the statement, and passes the plans to `visit`. A statement whose parameters
/// have no values gets its generic plan.
pub fn plan(analyzed: &Analyzed, visit: Visitor) -> Result<()> {
    let context = PlanningContext {
        text: analyzed.statement.text(),
        cursor_options: pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
        parameters: analyzed.parameters,
        is_generic: false,
        destination: Some(Destination::Text),
    };
    // SAFETY: the queries were just made from that text, and are not shared.
    as_if_explaining(|| unsafe { plan_all(analyzed.queries, context, visit) })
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
                    let PlanningContext {
                        text,
                        cursor_options,
                        parameters,
                        is_generic,
                        destination,
                    } = context;
                    let plan = pg_sys::pg_plan_query(
                        query.as_ptr(),
                        text,
                        cursor_options,
                        if is_generic { null_mut() } else { parameters.list },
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
            if compat::table_to_create_exists(create) {
                return Ok(());
            }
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
                let compared = refresh.concurrent.then_some(Destination::ComparedTable);
                let context = storing(!refresh.skipData);
                let destination = context.destination.and(compared).or(context.destination);
                plan_all(
                    pg_sys::QueryRewrite(query),
                    PlanningContext { destination, ..context },
                    visit,
                )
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

/// Plans a prepared statement afresh, which leaves the plan cache and its counters alone. The plan
/// is generic if the next EXECUTE would choose that.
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
        let history = PlanHistory::of(source);
        let arguments: Vec<Node> = list!(execute, params).collect();
        let parameters = with_error_positions_in(context.text, || {
            Parameters::from_arguments(&types, &arguments, context.text)
        })?;
        if raw.is_null() {
            return Ok(());
        }
        let queries = || {
            with_error_positions_in(text, || {
                pg_sys::pg_analyze_and_rewrite_fixedparams(
                    pg_sys::copyObjectImpl(raw.cast()).cast(),
                    text,
                    types.as_ptr(),
                    types.len() as i32,
                    null_mut(),
                )
            })
        };
        let context = PlanningContext { text, parameters, is_generic: true, ..context };
        let is_generic = history.chooses_generic(|| {
            let mut cost = 0.0;
            plan_all(queries(), context, &mut |planned| {
                cost += (*(*planned.plan).planTree).total_cost;
                Ok(())
            })?;
            Ok(cost)
        })?;
        plan_all(queries(), PlanningContext { is_generic, ..context }, visit)
    }
}

/// What the plan cache decides between a generic and a custom plan by.
struct PlanHistory {
    /// The choice that `plan_cache_mode` forces: whether the plan is generic.
    forced: Option<bool>,
    /// It is negative until a generic plan has been made.
    generic_cost: f64,
    /// It is `None` until there have been enough custom plans to compare with.
    mean_custom_cost: Option<f64>,
}

impl PlanHistory {
    /// Derived from `choose_custom_plan`.
    const MIN_CUSTOM_PLANS: i64 = 5;

    fn of(source: &pg_sys::CachedPlanSource) -> Self {
        // SAFETY: only the backend's one thread writes the setting.
        let forced = match unsafe { pg_sys::plan_cache_mode } as u32 {
            _ if source.num_params == 0 => Some(true),
            pg_sys::PlanCacheMode::PLAN_CACHE_MODE_FORCE_GENERIC_PLAN => Some(true),
            pg_sys::PlanCacheMode::PLAN_CACHE_MODE_FORCE_CUSTOM_PLAN => Some(false),
            _ => None,
        };
        let count = source.num_custom_plans;
        let mean_custom_cost =
            (count >= Self::MIN_CUSTOM_PLANS).then(|| source.total_custom_cost / count as f64);
        Self { forced, generic_cost: source.generic_cost, mean_custom_cost }
    }

    /// Mirrors `GetCachedPlan`, which makes a generic plan to learn its cost if it has none.
    fn chooses_generic(&self, plan_generic: impl FnOnce() -> Result<f64>) -> Result<bool> {
        Ok(match (self.forced, self.mean_custom_cost) {
            (Some(is_generic), _) => is_generic,
            (None, None) => false,
            (None, Some(custom)) if self.generic_cost < 0.0 => plan_generic()? < custom,
            (None, Some(custom)) => self.generic_cost < custom,
        })
    }
}
