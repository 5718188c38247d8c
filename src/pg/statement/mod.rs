//! Plans a statement that was given as text without running it, or runs it to measure it.
//!
//! - `parse`: parses and analyzes the text.
//! - `text`: mends a text from pg_stat_statements or a driver until it can be analyzed.
//! - `parameters`: binds values to `$1`, `$2` and so on.
//! - `volatility`: keeps that from running a volatile function.
//! - `hypothetical`: makes HypoPG's indexes visible to the planner.
//! - `planning`: finds the queries inside the statement, and plans them.
//! - `freeze`: runs a query into a frozen table, for calibration.

mod freeze;
mod hypothetical;
mod parameters;
mod parse;
mod planning;
mod text;
mod volatility;

use std::cell::RefCell;
use std::ptr::null_mut;

use pgrx::pg_sys;

use super::ffi::memory::in_scratch_memory;
use super::ffi::node::{Ref, nodes};
use super::ffi::subtransaction::Subtransaction;
use super::ffi::{compat, server};
use super::hooks;
use super::instrument::recording::Recipient;
use super::instrument::{Capture, StartedQuery, receiver};
use super::plan::{self, DescribedPlan, Naming};
use super::probe::{Probe, Refusal};
use crate::error::{DropReason, Failure, Result};
pub use freeze::load_frozen;
use parse::Statement;
use planning::Planned;

/// Plans the statement as EXPLAIN does, with the same permission checks. Rules may rewrite one
/// statement into several plans, or none. `values` are the values of its parameters.
pub fn describe(
    text: &str,
    values: Option<&[Option<String>]>,
    naming: Naming,
) -> Result<Vec<DescribedPlan>> {
    describe_each(text, values, naming, None)
}

/// As [`describe`], and passes each plan that may run with the caller's rights to `probe`. All of it
/// happens in a read-only subtransaction, whose rollback releases the tables' locks.
pub fn describe_and_probe(
    text: &str,
    values: Option<&[Option<String>]>,
    naming: Naming,
    probe: Prober,
) -> Result<Vec<DescribedPlan>> {
    let _subtransaction = Subtransaction::begin_read_only();
    describe_each(text, values, naming, Some(probe))
}

/// Probes a plan that has been started for EXPLAIN, and stores the outcome in its description.
type Prober<'a> = &'a dyn Fn(&StartedQuery, &mut DescribedPlan);

fn describe_each(
    text: &str,
    values: Option<&[Option<String>]>,
    naming: Naming,
    probe: Option<Prober>,
) -> Result<Vec<DescribedPlan>> {
    in_scratch_memory(|| {
        let (analyzed, caller) = (text::analyze(text, values)?, server::user_id());
        let mut plans = Vec::new();
        planning::plan(&analyzed, &mut |planned| {
            let refusal = (server::user_id() != caller)
                .then_some(Refusal::Rights)
                .or((!planned.parameters.all_bound).then_some(Refusal::UnboundParameter));
            let probe = |query: &StartedQuery, plan: &mut DescribedPlan| match (probe, refusal) {
                (Some(_), Some(refusal)) => {
                    plan.probe = Some(Probe { outcome: Err(refusal), ms: 0.0 })
                }
                (Some(probe), None) => probe(query, plan),
                (None, _) => {}
            };
            describe_plan(&analyzed.statement, planned, naming, probe)
                .map(|described| plans.extend(described))
        })?;
        Ok(plans)
    })
}

/// Starts a plan for EXPLAIN, which checks permissions, reads it, and passes it to `before_end`.
/// Returns `None` for a plan that the statement would not run.
fn describe_plan(
    statement: &Statement,
    planned: Planned,
    naming: Naming,
    before_end: impl FnOnce(&StartedQuery, &mut DescribedPlan),
) -> Result<Option<DescribedPlan>> {
    let Planned { plan, parameters, destination } = planned;
    // SAFETY: the plan was just made and is not shared. It is started for EXPLAIN only, so no node
    // runs. The SQL function that called us has an active snapshot.
    let described = unsafe {
        // Starting it with JIT would load the compiler and generate code for nothing.
        let jit_flags = std::mem::take(&mut (*plan).jitFlags);
        let query = create_query_desc(statement, plan, parameters.list, pg_sys::None_Receiver);
        pg_sys::ExecutorStart(query, compat::explain_flags(plan, parameters.all_bound));
        let mut described =
            Ref::new(query).and_then(|query| plan::read_whole(query, jit_flags, naming));
        if let Some((described, destination)) = described.as_mut().zip(destination) {
            destination.mark(&mut described.facts.reported);
            before_end(&StartedQuery::new(query), described);
        }
        pg_sys::ExecutorEnd(query);
        pg_sys::FreeQueryDesc(query);
        described
    };
    let described = described.ok_or_else(|| Failure::not_captured(DropReason::Internal))?;
    Ok(destination.map(|_| described))
}

/// Runs the statement with the caller's rights, and returns a capture for each of its plans.
pub fn execute(text: &str, naming: Naming) -> Result<Vec<Capture>> {
    thread_local! {
        /// The captures so far. This is a stack, because a measured statement may call `measure`.
        static OUTCOMES: RefCell<Vec<std::result::Result<Capture, DropReason>>> = const { RefCell::new(Vec::new()) };
    }
    /// The start of this call's part of the stack, which is popped even after an error.
    struct Frame(usize);
    impl Drop for Frame {
        fn drop(&mut self) {
            OUTCOMES.with_borrow_mut(|outcomes| outcomes.truncate(self.0));
        }
    }
    let frame = Frame(OUTCOMES.with_borrow(Vec::len));
    in_scratch_memory(|| {
        let statement = Statement::parse(text)?;
        statement.require_runnable()?;
        hooks::capturing(
            Recipient {
                deliver: |outcome| OUTCOMES.with_borrow_mut(|outcomes| outcomes.push(outcome)),
                naming,
            },
            || run(&statement, receiver::formatter),
        );
        let outcomes = OUTCOMES.with_borrow_mut(|outcomes| outcomes.split_off(frame.0));
        if outcomes.is_empty() {
            Failure::nothing_measured().warn();
        }
        outcomes.into_iter().map(|outcome| outcome.map_err(Failure::not_captured)).collect()
    })
}

/// Plans and runs the statement, and sends the rows of each plan to a receiver from `destination`.
fn run(statement: &Statement, mut destination: impl FnMut() -> *mut pg_sys::DestReceiver) {
    // SAFETY: the calls follow `PortalRunMulti` and `ProcessQuery`, and each plan runs under a
    // pushed snapshot. After an error, the transaction's abort cleans up.
    unsafe {
        let queries = statement.analyze();
        let plans = pg_sys::pg_plan_queries(
            queries,
            statement.text(),
            pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
            null_mut(),
        );
        for plan in nodes(Ref::new(plans)).filter_map(Ref::cast::<pg_sys::PlannedStmt>) {
            pg_sys::CommandCounterIncrement();
            pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
            pg_sys::UpdateActiveSnapshotCommandId();
            let dest = destination();
            if plan.utilityStmt.is_null() {
                let query = create_query_desc(statement, plan.as_ptr(), null_mut(), dest);
                pg_sys::ExecutorStart(query, 0);
                compat::Run::run_to_completion(query);
                pg_sys::ExecutorFinish(query);
                pg_sys::ExecutorEnd(query);
                pg_sys::FreeQueryDesc(query);
            } else {
                let context = pg_sys::ProcessUtilityContext::PROCESS_UTILITY_QUERY;
                pg_sys::ProcessUtility(
                    plan.as_ptr(),
                    statement.text(),
                    false,
                    context,
                    null_mut(),
                    null_mut(),
                    dest,
                    null_mut(),
                );
            }
            pg_sys::PopActiveSnapshot();
        }
        pg_sys::CommandCounterIncrement();
    }
}

/// # Safety
/// `plan` is a plan of `statement`, and there is an active snapshot.
unsafe fn create_query_desc(
    statement: &Statement,
    plan: *mut pg_sys::PlannedStmt,
    parameters: pg_sys::ParamListInfo,
    dest: *mut pg_sys::DestReceiver,
) -> *mut pg_sys::QueryDesc {
    // SAFETY: there is an active snapshot, and the text lives as long as the plan does.
    unsafe {
        pg_sys::CreateQueryDesc(
            plan,
            statement.text(),
            pg_sys::GetActiveSnapshot(),
            null_mut(),
            dest,
            parameters,
            null_mut(),
            0,
        )
    }
}
