//! The executor's hooks.

use pgrx::pg_sys::{
    self, CommandDest, QueryDesc, ffi::pg_guard_ffi_boundary, panic::pgrx_extern_c_guard,
};

use super::nesting::{self, nested};
use super::{Candidate, Started, chain, explain, installed};
use crate::pg::ffi::clock;
use crate::pg::ffi::compat::{Run, RunHook};
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::instrument::meter::{self, Phase};
use crate::pg::instrument::recording::{self, Recipient};
use crate::pg::ipc::slots;
use crate::pg::plan::Naming;

/// What is to be done for a statement, beyond starting it.
#[derive(Clone, Copy, Default)]
struct Duties {
    /// This is a parallel worker whose leader is recording.
    records_for_leader: bool,
    requested_by: Option<Recipient>,
    may_capture: bool,
    must_check: bool,
    is_explained: bool,
}

impl Duties {
    /// For a parallel worker's plan, and under a regime.
    fn special(query: Ref<QueryDesc>, flags: i32, candidate: &Candidate) -> Self {
        let (mode, here) = (nesting::mode().unwrap_or_default(), nesting::Place::here());
        if is_for_leader(query) {
            return Self {
                records_for_leader: meter::is_metered_worker(query.instrument_options),
                ..Self::default()
            };
        }
        Self {
            requested_by: mode
                .request
                .filter(|(at, _)| runs(flags) && *at == here)
                .map(|(_, recipient)| recipient),
            must_check: runs(flags)
                && !mode.unlimited
                && (installed().policy.must_check)(candidate),
            is_explained: mode.explained == Some(here),
            ..Self::default()
        }
    }
}

fn runs(flags: i32) -> bool {
    flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY == 0
}

fn is_for_leader(query: Ref<QueryDesc>) -> bool {
    sends_to(query, &[CommandDest::DestTupleQueue])
}

fn sends_to(query: Ref<QueryDesc>, kinds: &[CommandDest::Type]) -> bool {
    follow!(query, dest).is_some_and(|dest| kinds.contains(&dest.mydest))
}

fn is_for_function(query: Ref<QueryDesc>) -> bool {
    sends_to(query, &[CommandDest::DestSPI, CommandDest::DestSQLFunction])
}

#[inline(always)]
fn candidate(query: Ref<QueryDesc>) -> Candidate {
    let top = follow!(query, plannedstmt).and_then(|statement| follow!(statement, planTree));
    Candidate {
        // A deferred trigger runs at commit, outside every hook.
        nested: nesting::depth() > 0 || is_for_function(query),
        planner_cost: top.map_or(0.0, |top| top.total_cost),
        plan_address: query.plannedstmt.addr(),
    }
}

pub unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: i32) {
    // SAFETY: the arguments are the hook's own, and this frame holds nothing to drop.
    unsafe {
        let view = Ref::new(query).unwrap_unchecked();
        let (candidate, policy) = (candidate(view), &installed().policy);
        if nesting::is_special() || is_for_leader(view) {
            return start_specially(query, flags, &candidate);
        }
        if runs(flags) {
            let (may_capture, must_check) =
                ((policy.may_capture)(&candidate), (policy.must_check)(&candidate));
            if may_capture || must_check {
                return start_with(
                    Duties { may_capture, must_check, ..Duties::default() },
                    query,
                    flags,
                    &candidate,
                );
            }
        }
        nested(|| chain!(start(query, flags)));
    }
}

/// # Safety
/// As for [`start`].
#[cold]
unsafe fn start_specially(query: *mut QueryDesc, flags: i32, candidate: &Candidate) {
    // SAFETY: the caller's promise.
    unsafe {
        start_with(
            Duties::special(Ref::new(query).unwrap_unchecked(), flags, candidate),
            query,
            flags,
            candidate,
        )
    }
}

/// # Safety
/// As for [`start`].
#[inline(never)]
unsafe fn start_with(duties: Duties, query: *mut QueryDesc, flags: i32, candidate: &Candidate) {
    let policy = &installed().policy;
    // SAFETY: the caller's promise. Setting options before the start is how instrumentation is
    // asked for, and everything after the start gets a started query.
    let work = || unsafe {
        let passive = Recipient { deliver: policy.recipient, naming: Naming::None };
        let recipient = duties
            .requested_by
            .or_else(|| (duties.may_capture && (policy.captures)(candidate)).then_some(passive));
        let records = duties.records_for_leader || recipient.is_some();
        let cpu_ns = || if records { clock::cpu_ns() } else { 0 };
        if records {
            (*query).instrument_options |= meter::COUNT_ROWS;
        }
        let before = cpu_ns();
        nested(|| pg_guard_ffi_boundary(|| chain!(start(query, flags))));
        let startup_cpu_ns = cpu_ns() - before;

        // After the start, which checks permissions: an estimate says something about the data.
        if duties.must_check {
            (policy.admit)(candidate, Started::new(query));
        }
        if duties.is_explained {
            explain::note(Started::new(query));
        }
        if records {
            recording::begin(query, startup_cpu_ns, recipient);
        }
    };
    // SAFETY: no frame from the server's down to here holds anything to drop.
    unsafe { pgrx_extern_c_guard(work) }
}

pub struct Running;

impl RunHook for Running {
    #[inline(always)]
    unsafe fn run(run: Run) {
        // SAFETY: the caller's promise; the query is started, and this is its run phase.
        unsafe {
            let previous = move || run.through(installed().run.unwrap_unchecked());
            if recording::is_idle() {
                return nested(previous);
            }
            guarded(move || {
                recording::metered(run.query, Phase::Run, || {
                    nested(|| pg_guard_ffi_boundary(previous))
                });
                recording::note_run(run.query, run.direction, run.count);
            });
        }
    }
}

pub unsafe extern "C-unwind" fn finish(query: *mut QueryDesc) {
    // SAFETY: the query is started, this is its finish phase, and this frame holds nothing to drop.
    unsafe {
        let previous = move || chain!(finish(query));
        if recording::is_idle() {
            return nested(previous);
        }
        guarded(move || {
            recording::metered(query, Phase::Finish, || nested(|| pg_guard_ffi_boundary(previous)))
        });
    }
}

pub unsafe extern "C-unwind" fn end(query: *mut QueryDesc) {
    // SAFETY: the executor state is freed only by the last call, and this frame holds nothing to drop.
    unsafe {
        if !recording::is_idle() || slots::any_is_held() {
            guarded(move || {
                recording::end(query);
                slots::release(query);
            });
        }
        chain!(end(query));
    }
}

/// Out of line, so that the unguarded path sets up nothing for it.
///
/// # Safety
/// The callers' frames hold nothing to drop.
#[cold]
#[inline(never)]
unsafe fn guarded(work: impl FnOnce()) {
    // SAFETY: the caller's promise.
    unsafe { pgrx_extern_c_guard(work) }
}
