//! `EXPLAIN (RESOURCES)`: runs the server's EXPLAIN without that option, and adds to its output.
//!
//! Only PostgreSQL 18 lets an extension print inside EXPLAIN. This way works on all versions.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Datum, DestReceiver, PlannedStmt, TupleDesc, TupleTableSlot};
use pgrx::{FromDatum, IntoDatum, pg_guard};

use crate::CALLBACKS;
use crate::error::{Failure, Result};
use crate::pg::ffi::Text;
use crate::pg::ffi::node::{Ref, bytes, follow, list};
use crate::pg::instrument::StartedQuery;
use crate::pg::plan::{DescribedPlan, Naming, tree};

/// The value of EXPLAIN's `FORMAT` option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
    Xml,
    Yaml,
}

/// Turns EXPLAIN's output for these plans into the output with their estimates.
pub type Annotator = fn(Format, &str, &[DescribedPlan]) -> Result<String>;

/// The plans that one EXPLAIN started, and the rows that it printed.
#[derive(Default)]
struct Collected {
    plans: Vec<DescribedPlan>,
    rows: Vec<String>,
    /// Each plan is to be probed.
    probes: bool,
}

thread_local! {
    /// What the innermost `EXPLAIN (RESOURCES)` has collected so far.
    static COLLECTED: RefCell<Collected> = RefCell::default();
}

/// Reads a plan that is being explained, and keeps it for the estimate.
pub(super) fn collect_plan(query: &StartedQuery) {
    let top = follow!(query.view(), planstate);
    tree::show_deferred_subplans(
        &top.and_then(|top| tree::flatten(top, usize::MAX)).unwrap_or_default(),
    );
    let probes = COLLECTED.with_borrow(|own| own.probes);
    let mut described = query.describe(if probes { Naming::Remedies } else { Naming::Relations });
    if let Some(plan) = described.as_mut().filter(|_| probes) {
        (CALLBACKS.probe)(query, plan);
    }
    COLLECTED.with_borrow_mut(|collected| collected.plans.extend(described));
}

/// Runs an EXPLAIN, and adds estimates to its output if it has the `RESOURCES` option.
///
/// `explain` runs the server's EXPLAIN. It gets the statement without that option, the receiver for
/// its rows, and whether estimates were asked for.
///
/// # Safety
/// `statement` holds a valid `ExplainStmt`, and `dest` is a receiver that has not been started.
pub(super) unsafe fn run(
    statement: *mut PlannedStmt,
    dest: *mut DestReceiver,
    annotate: Annotator,
    explain: impl FnOnce(*mut PlannedStmt, *mut DestReceiver, bool),
) {
    struct Restore(Collected);
    impl Drop for Restore {
        fn drop(&mut self) {
            COLLECTED.set(std::mem::take(&mut self.0));
        }
    }

    // SAFETY: `utilityStmt` is an `ExplainStmt`. It may belong to a cached plan, so only shallow
    // copies are changed. They and the collector outlive the call that uses them.
    unsafe {
        let mut own: pg_sys::ExplainStmt = *(*statement).utilityStmt.cast();
        let options = Options::take_from(&mut own);
        if options.probe == Some(true) && options.resources != Some(true) {
            Failure::probe_needs_resources().raise();
        }
        let Some(wanted) = options.resources.or(options.probe) else {
            return explain(statement, dest, false);
        };
        let mut copy = PlannedStmt { utilityStmt: (&raw mut own).cast(), ..*statement };
        if !wanted {
            return explain(&raw mut copy, dest, false);
        }
        let columns = pg_sys::ExplainResultDesc(&raw mut own);
        let mut collector = DestReceiver {
            receiveSlot: Some(collect),
            rStartup: Some(start_collecting),
            rShutdown: Some(stop_collecting),
            rDestroy: Some(stop_collecting),
            mydest: pg_sys::CommandDest::DestTuplestore,
        };
        let _outer =
            Restore(COLLECTED.replace(Collected {
                probes: options.probe == Some(true),
                ..Collected::default()
            }));
        explain(&raw mut copy, &raw mut collector, true);
        let Collected { plans, rows, .. } = COLLECTED.take();
        let output = annotate(options.format, &rows.join("\n"), &plans)
            .unwrap_or_else(|failure| failure.raise());
        match options.format {
            Format::Text => send(output.split_terminator('\n'), columns, dest),
            _ => send([output.as_str()], columns, dest),
        }
    }
}

/// The EXPLAIN options that matter here.
struct Options {
    /// The value of `RESOURCES`, or `None` if the statement does not name it.
    resources: Option<bool>,
    /// Likewise for `PROBE`.
    probe: Option<bool>,
    format: Format,
}

impl Options {
    /// Reads the options, and gives the statement a new list without `RESOURCES` and `PROBE`. The
    /// server checks the other options.
    ///
    /// # Safety
    /// `statement` is a shallow copy of a valid `ExplainStmt`.
    unsafe fn take_from(statement: &mut pg_sys::ExplainStmt) -> Self {
        let (mut options, mut others) =
            (Self { resources: None, probe: None, format: Format::Text }, std::ptr::null_mut());
        // SAFETY: the copy points to the original's valid list, which is only read. `defGetBoolean`
        // and `defGetString` each get a `DefElem`.
        unsafe {
            let view = Ref::new(&raw const *statement).into_iter();
            for option in
                view.flat_map(|view| list!(view, options)).filter_map(Ref::cast::<pg_sys::DefElem>)
            {
                match bytes(follow!(option, defname)) {
                    b"resources" => {
                        options.resources = Some(pg_sys::defGetBoolean(option.as_ptr()));
                        continue;
                    }
                    b"probe" => {
                        options.probe = Some(pg_sys::defGetBoolean(option.as_ptr()));
                        continue;
                    }
                    b"format" => {
                        options.format =
                            match bytes(Ref::new(pg_sys::defGetString(option.as_ptr()))) {
                                b"json" => Format::Json,
                                b"xml" => Format::Xml,
                                b"yaml" => Format::Yaml,
                                _ => Format::Text,
                            };
                    }
                    _ => {}
                }
                others = pg_sys::lappend(others, option.as_ptr().cast());
            }
        }
        statement.options = others;
        options
    }
}

unsafe extern "C-unwind" fn start_collecting(_: *mut DestReceiver, _: i32, _: TupleDesc) {}

unsafe extern "C-unwind" fn stop_collecting(_: *mut DestReceiver) {}

/// Keeps one row of EXPLAIN's output. It is the collector's `receiveSlot`.
#[pg_guard]
unsafe extern "C-unwind" fn collect(
    row: *mut TupleTableSlot,
    _receiver: *mut DestReceiver,
) -> bool {
    // SAFETY: EXPLAIN sends virtual rows of one column, whose text, json and xml have one layout.
    let value = unsafe { Text::from_datum(*(*row).tts_values, *(*row).tts_isnull) };
    COLLECTED.with_borrow_mut(|collected| collected.rows.extend(value.map(|text| text.0)));
    true
}

/// Sends the rows to `dest`, as `ExplainQuery` does.
///
/// # Safety
/// `columns` is EXPLAIN's descriptor, and `dest` a receiver that has not been started.
unsafe fn send<'a>(
    rows: impl IntoIterator<Item = &'a str>,
    columns: TupleDesc,
    dest: *mut DestReceiver,
) {
    // SAFETY: `dest` is started here, and each row has the one text-like column of `columns`.
    unsafe {
        let output =
            pg_sys::begin_tup_output_tupdesc(dest, columns, &raw const pg_sys::TTSOpsVirtual);
        for row in rows {
            let text = Text(row.to_owned()).into_datum();
            let (mut value, mut is_null) = (text.unwrap_or(Datum::from(0)), text.is_none());
            pg_sys::do_tup_output(output, &raw mut value, &raw mut is_null);
        }
        pg_sys::end_tup_output(output);
    }
}
