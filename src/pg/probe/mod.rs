//! Runs a sample of a plan, and reports what each node did. It changes nothing and leaves nothing.
//!
//! A copy of the plan is started in a read-only subtransaction, beside the caller's own executor
//! state. The copy is never finished or ended: rolling the subtransaction back frees all that it
//! holds, in the same way whether it came to its end, ran out of time or raised an error.
//!
//! - [`copy`] makes the copy, which checks only the right to read and computes no volatile default.
//! - [`guard`] refuses volatile functions and foreign tables, inside other functions too.
//! - [`deadline`] interrupts whatever is running when the time is up.
//! - [`sampler`] wraps every node. It counts rows by cluster, and keeps writes from happening.
//! - [`driver`] reads the source of a pipeline, and [`blocks`] that of a sequential or a
//!   [`bitmap`] scan. A filter's first rows wait in [`deferred`].
//! - [`lookup`] joins through an index, in place of a hash table of a sample.

mod bitmap;
mod blocks;
mod copy;
mod deadline;
mod deferred;
mod driver;
pub(super) mod guard;
mod lookup;
mod sampler;

use std::cell::Cell;
use std::ptr::{NonNull, null_mut};

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, NodeTag, ffi::pg_guard_ffi_boundary};
use resource_model::PartialRun;
use resource_model::plan::{Operator, Plan};
use resource_model::probe::Strategy;

use super::ffi::node::follow;
use super::ffi::subtransaction::{Subtransaction, is_same_class};
use super::ffi::{clock, compat, memory, server};
use super::hooks;
use super::instrument::StartedQuery;
use super::instrument::meter::{COUNT_ROWS, Meter, Phase};
use super::plan::tree;
use deadline::Deadline;
use guard::Guard;
use sampler::Sampler;

/// The reason why a plan was not probed.
#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    /// It calls the function of this name, or steps a sequence.
    Volatile(String),
    ForeignTable,
    CustomScan,
    UnboundParameter,
    Serializable,
    /// No subtransaction can begin, as during a parallel query.
    NoSubtransaction,
    /// It would run with another role's rights, or change rows that the caller may not select.
    Rights,
    /// Starting the plan took all the time.
    NoTime,
    /// The sample raised an error with this message.
    Error(String),
    Internal,
}

/// What came of probing a plan.
#[derive(Clone, Debug)]
pub struct Probe {
    pub outcome: Result<PartialRun, Refusal>,
    pub ms: f64,
}

/// The instruments of a started copy. Dropping them is sound once none of its nodes runs again.
struct Instruments {
    meter: NonNull<Meter>,
    sampler: NonNull<Sampler>,
}

impl Drop for Instruments {
    fn drop(&mut self) {
        // SAFETY: `start` made both, and the copy is abandoned when they are dropped.
        unsafe {
            Meter::free(self.meter);
            Sampler::free(self.sampler);
        }
    }
}

/// Runs one round of a probe. `plan` is the description of `query`, which has not run.
///
/// A cancel, a timeout and a conflict with recovery are not caught.
pub fn sample(
    query: &StartedQuery,
    plan: &Plan,
    strategy: &Strategy,
) -> Result<PartialRun, Refusal> {
    let started_ns = clock::wall_ns();
    check(query, plan)?;
    let subtransaction = Subtransaction::begin_read_only();
    let guard = Guard::install();
    let deadline = Deadline::set(strategy.round_ms);
    let instruments = Cell::new(None);
    let work = || {
        let own = start(query, plan, strategy, started_ns)?;
        let (meter, sampler) = (own.meter, own.sampler);
        instruments.set(Some(own));
        // SAFETY: both are live until `instruments` is dropped, and the closure holds nothing to drop.
        unsafe {
            Meter::resume(meter, Phase::Run, true);
            pg_guard_ffi_boundary(|| Sampler::run(sampler));
        }
        Ok(())
    };
    let quietly = || server::with_settings(&[(c"client_min_messages", c"error")], work);
    let outcome = subtransaction.catch(
        // SAFETY: the subtransaction's context lasts until it is rolled back.
        || unsafe {
            memory::with_context(pg_sys::CurTransactionContext, || hooks::probing(quietly))
        },
        |report| match report.sql_error_code() {
            ERRCODE_QUERY_CANCELED if deadline.has_raised_cancel() => Some(None),
            ERRCODE_QUERY_CANCELED if guard.has_refused() && !deadline.saw_cancel() => Some(None),
            code if is_same_class(code, ERRCODE_QUERY_CANCELED)
                || is_same_class(code, ERRCODE_TRANSACTION_ROLLBACK)
                || deadline.saw_cancel() =>
            {
                None
            }
            ERRCODE_INSUFFICIENT_PRIVILEGE => Some(Some(Refusal::Rights)),
            // The message could quote a value that was computed from hidden rows.
            _ if strategy.hides_rows => Some(Some(Refusal::Error(String::new()))),
            _ => Some(Some(Refusal::Error(report.message().to_owned()))),
        },
    );
    drop(deadline);
    let instruments: Option<Instruments> = instruments.take();
    let is_interrupted = match (guard.refusal(), outcome) {
        (Some(refusal), _) | (_, Ok(Err(refusal)) | Err(Some(refusal))) => return Err(refusal),
        (None, Ok(Ok(()))) => false,
        (None, Err(None)) => true,
    };
    let Instruments { meter, sampler } = *instruments.as_ref().ok_or(Refusal::NoTime)?;
    // SAFETY: the meter was resumed, no node runs any more, and the copy's memory is not yet freed.
    // `start` checked that the copy has the nodes of `plan`.
    let nodes = unsafe {
        Meter::pause(meter, Phase::Run);
        sampler.as_ref().report(Meter::measurements(meter, plan).ok_or(Refusal::Internal)?)
    };
    Ok(PartialRun { nodes, is_interrupted })
}

/// Refuses what can be told from the plan and the transaction alone.
fn check(query: &StartedQuery, plan: &Plan) -> Result<(), Refusal> {
    let has = |operator| plan.position(operator).is_some();
    // SAFETY: these only read the state of the transaction.
    let (is_parallel, isolation) = unsafe { (pg_sys::IsInParallelMode(), pg_sys::XactIsoLevel) };
    if has(Operator::ForeignScan)
        || follow!(query.view(), plannedstmt).is_some_and(guard::has_foreign_table)
    {
        Err(Refusal::ForeignTable)
    } else if has(Operator::CustomScan) {
        Err(Refusal::CustomScan)
    } else if isolation == pg_sys::XACT_SERIALIZABLE as i32 {
        // Predicate locks outlast the subtransaction, and could make other transactions fail.
        Err(Refusal::Serializable)
    } else if is_parallel || guard::is_installed() {
        Err(Refusal::NoSubtransaction)
    } else {
        Ok(())
    }
}

/// Starts a copy of the query's plan in the current memory context, and wraps its nodes. No hook of
/// the executor is called, so that other extensions do not take it for a statement.
fn start(
    query: &StartedQuery,
    plan: &Plan,
    strategy: &Strategy,
    started_ns: u64,
) -> Result<Instruments, Refusal> {
    let original = query.view();
    let statement = follow!(original, plannedstmt).ok_or(Refusal::Internal)?;
    let statement = copy::for_reading(statement, strategy.hash_table_rows())?;
    // SAFETY: the snapshot, the parameters and the environment are those of a started query, which
    // outlasts the copy. The closure holds nothing to drop.
    let copy = unsafe {
        let copy = pg_sys::CreateQueryDesc(
            statement,
            original.sourceText,
            original.snapshot,
            null_mut(),
            pg_sys::None_Receiver,
            original.params,
            original.queryEnv,
            COUNT_ROWS,
        );
        pg_guard_ffi_boundary(|| compat::unguarded::standard_ExecutorStart(copy, 0));
        StartedQuery::new(copy)
    };
    let nodes = follow!(copy.view(), planstate).and_then(|top| tree::flatten(top, usize::MAX));
    let described = plan.nodes.iter().filter(|node| !node.operator.is_pseudo()).count();
    let nodes = nodes.filter(|nodes| nodes.len() == described).ok_or(Refusal::Internal)?;
    // An identity column's sequence is stepped without any call that the guard could see.
    let writes = nodes.iter().any(|node| node.plan.type_ == NodeTag::T_ModifyTable);
    if writes && nodes.iter().any(|node| copy::computes_volatile(node.plan)) {
        return Err(Refusal::Volatile("nextval".to_owned()));
    }
    // SAFETY: these are all the nodes of the copy, which has not run. The sampler wraps them now,
    // and the meter wraps the sampler when it is first resumed.
    unsafe {
        let meter = Meter::new(&copy, &nodes, 0).ok_or(Refusal::Internal)?;
        pg_sys::MemoryContextSwitchTo(copy.estate().es_query_cxt);
        Ok(Instruments { meter, sampler: Sampler::new(&nodes, plan, strategy, started_ns) })
    }
}
