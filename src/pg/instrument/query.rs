//! A handle on a started `QueryDesc`, so that the code which uses one needs no `unsafe`.

use pgrx::pg_sys::{self, CommandDest, QueryDesc};
use resource_model::sampling::fingerprint;
use resource_model::{Digest, Usage};

use super::receiver;
use crate::pg::ffi::node::{Ref, follow, oids};
use crate::pg::ffi::{clock, memory, server};
use crate::pg::plan::{self, DescribedPlan, Destination, Naming};

/// These limit the work of [`statement_key`], and set how far it tells plans apart. All are guessed.
const KEY_TEXT_BYTES: usize = 65_536;
const KEY_TABLES: usize = 4;
const COST_CLASS_FACTOR: u64 = 4;
/// Optimization and inlining, which take most of the JIT compiler's time.
pub(in crate::pg) const COSTLY_JIT_FLAGS: i32 = (pg_sys::PGJIT_OPT3 | pg_sys::PGJIT_INLINE) as i32;

/// A query between `ExecutorStart` and `ExecutorEnd`, whose plan and executor state are valid.
///
/// An executor hook makes one and lends it out for the length of a call. Running the plan takes a
/// mutable borrow, so no view of the query is held while the server changes it.
pub struct StartedQuery(*mut QueryDesc);

impl StartedQuery {
    /// # Safety
    /// `ExecutorStart` has returned for `query`, and its executor state outlives the result.
    pub(in crate::pg) unsafe fn new(query: *mut QueryDesc) -> Self {
        Self(query)
    }

    pub(in crate::pg) fn as_ptr(&self) -> *mut QueryDesc {
        self.0
    }

    pub(in crate::pg) fn view(&self) -> Ref<'_, QueryDesc> {
        // SAFETY: a started query is not null, and its trees last as long as its executor state.
        unsafe { Ref::new(self.0).unwrap_unchecked() }
    }

    pub(in crate::pg) fn estate(&self) -> Ref<'_, pg_sys::EState> {
        // SAFETY: `ExecutorStart` sets `estate`, and only `ExecutorEnd` clears it.
        unsafe { follow!(self.view(), estate).unwrap_unchecked() }
    }

    /// Returns whether the plan may launch parallel workers.
    pub(in crate::pg) fn is_parallel(&self) -> bool {
        follow!(self.view(), plannedstmt).is_some_and(|statement| statement.parallelModeNeeded)
    }

    /// Returns whether the query is a SELECT without a data-modifying CTE, so that it does no more
    /// work than its rows are fetched for.
    pub fn only_reads(&self) -> bool {
        follow!(self.view(), plannedstmt).is_some_and(|statement| {
            statement.commandType == pg_sys::CmdType::CMD_SELECT && !statement.hasModifyingCTE
        })
    }

    /// Returns whether a function runs the query, and may ask for only its first rows. A cursor or
    /// a client's portal is expected to be read to its end.
    pub fn may_stop_early(&self) -> bool {
        self.only_reads() && is_run_by_function(self.view())
    }

    /// Returns the most that the query can use, if its plan is simple and its rows are not stored in a table.
    pub fn upper_bound(&self) -> Option<Usage> {
        use CommandDest::{DestIntoRel, DestTransientRel};
        let stores_rows = sends_to(self.view(), &[DestIntoRel, DestTransientRel]);
        (!stores_rows).then(|| clock::uncounted(|| plan::simple::upper_bound(self.view())))?
    }

    /// Keeps this process and its workers from inlining and optimizing the code that they compile. The
    /// plan must not have run yet.
    pub(in crate::pg) fn compile_cheaply(&mut self) {
        // SAFETY: no view of the query is held. The server reads these flags when it launches workers, and
        // when it first runs an expression.
        unsafe {
            let estate = (*self.0).estate;
            (*estate).es_jit_flags &= !COSTLY_JIT_FLAGS;
            if let Some(context) = (*estate).es_jit.as_mut() {
                context.flags &= !COSTLY_JIT_FLAGS;
            }
        }
    }

    /// Reads the plan, for an estimate. Returns `None` if a part of the plan is missing.
    pub fn describe(&self, naming: Naming) -> Option<DescribedPlan> {
        let query = self.view();
        let jit_flags = self.estate().es_jit_flags;
        let mut described = memory::in_scratch_memory(|| {
            clock::uncounted(|| plan::read_whole(query, jit_flags, naming))
        })?;
        // A portal sets its receiver only when it runs, and most portals send rows to a client.
        let destination = match follow!(query, dest)?.mydest {
            CommandDest::DestNone => Destination::Text,
            _ => receiver::destination_of(follow!(query, dest)?),
        };
        destination.mark(&mut described.facts.reported);
        Some(described)
    }
}

/// Digests what tells one statement from another for sampling: its database, its text without constants,
/// its first tables, and its top node and cost within a factor of [`COST_CLASS_FACTOR`]. It neither raises
/// an error nor panics.
pub(in crate::pg) fn statement_key(query: Ref<QueryDesc>) -> Option<Digest> {
    let statement = follow!(query, plannedstmt)?;
    let top = follow!(statement, planTree)?;
    let cost_class = (top.total_cost as u64).max(1).ilog(COST_CLASS_FACTOR);
    let tables = oids(follow!(statement, relationOids)).take(KEY_TABLES);
    let plan = tables.fold(u64::from(cost_class) << 32 | top.type_ as u64, |all, table| {
        all.rotate_left(16) ^ u64::from(table.to_u32())
    });
    Some(fingerprint(own_text(query, statement)).number(plan).number(server::database_id().into()))
}

/// Returns the statement's part of the source text, as far as that lies in the first [`KEY_TEXT_BYTES`].
fn own_text<'a>(query: Ref<'a, QueryDesc>, statement: Ref<pg_sys::PlannedStmt>) -> &'a [u8] {
    // SAFETY: the pointer is a field of `query`.
    let Some(first) = (unsafe { query.reach(query.sourceText) }) else { return &[] };
    let start = statement.stmt_location.max(0) as usize;
    let end = if statement.stmt_len > 0 { start + statement.stmt_len as usize } else { usize::MAX };
    // SAFETY: the text is a C string, which is not read past its end even if the location is wrong.
    let text = unsafe {
        let length = libc::strnlen(first.as_ptr(), end.min(KEY_TEXT_BYTES));
        std::slice::from_raw_parts(first.as_ptr().cast(), length)
    };
    text.get(start..).unwrap_or_default()
}

/// Returns whether SPI or a SQL function runs the query.
#[inline(always)]
pub(in crate::pg) fn is_run_by_function(query: Ref<QueryDesc>) -> bool {
    sends_to(query, &[CommandDest::DestSPI, CommandDest::DestSQLFunction])
}

#[inline(always)]
pub(in crate::pg) fn sends_to<const N: usize>(
    query: Ref<QueryDesc>,
    kinds: &[CommandDest::Type; N],
) -> bool {
    follow!(query, dest).is_some_and(|dest| kinds.map(|kind| kind == dest.mydest) != [false; N])
}
