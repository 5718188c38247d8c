//! Parses a user's text into exactly one statement that has a plan, and analyzes it.

use std::ffi::{c_char, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use crate::error::{Failure, Result};
use crate::pg::ffi::node::{Ref, follow, nodes};
use crate::pg::ffi::text::c_string;

/// A raw parse tree and its text, both in the current memory context.
pub struct Statement {
    raw: *mut pg_sys::RawStmt,
    text: *const c_char,
    /// Whether a leading EXPLAIN was dropped.
    explained: bool,
}

impl Statement {
    /// Parses `text`, ignoring a leading byte-order mark or EXPLAIN.
    pub fn parse(text: &str) -> Result<Self> {
        // The mark becomes a space, which keeps error positions right. In a database that is not in
        // UTF-8, it arrives as three separate characters.
        let text = match text.strip_prefix('\u{feff}').or(text.strip_prefix("\u{ef}\u{bb}\u{bf}")) {
            Some(rest) => c_string(&format!(" {rest}")).cast_const(),
            None => c_string(text).cast_const(),
        };
        // SAFETY: the text is a C string in the current context, and so is the tree.
        let statements =
            unsafe { with_error_positions_in(text, || Ref::new(pg_sys::pg_parse_query(text))) };
        let statements: Vec<_> =
            nodes(statements).filter_map(Ref::cast::<pg_sys::RawStmt>).collect();
        let [raw] = statements[..] else {
            return Err(Failure::not_one_statement(statements.len()));
        };
        let explained = follow!(raw, stmt)
            .and_then(Ref::cast::<pg_sys::ExplainStmt>)
            .map(|explain| explain.query);
        let statement = Self { raw: raw.as_ptr(), text, explained: explained.is_some() };
        if let Some(query) = explained {
            // SAFETY: the tree is not shared, and the query of an EXPLAIN is itself a statement.
            unsafe { (*statement.raw).stmt = query };
        }
        use NodeTag::*;
        match statement.tag() {
            T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt
            | T_ExecuteStmt | T_DeclareCursorStmt | T_CreateTableAsStmt | T_RefreshMatViewStmt => {
                Ok(statement)
            }
            _ => Err(Failure::has_no_plan(&statement.command())),
        }
    }

    /// Fails for the statements that cannot be measured. A cursor does its work only when it is
    /// fetched from, and a user who passes EXPLAIN DELETE does not expect rows to be deleted.
    pub fn require_runnable(&self) -> Result<()> {
        match self.tag() {
            _ if self.explained => {
                Err(Failure::cannot_measure("EXPLAIN", "Measuring executes the statement."))
            }
            NodeTag::T_DeclareCursorStmt => Err(Failure::cannot_measure(
                "DECLARE CURSOR",
                "A cursor does its work only when rows are fetched.",
            )),
            _ => Ok(()),
        }
    }

    pub fn text(&self) -> *const c_char {
        self.text
    }

    /// Analyzes and rewrites the statement, and returns the list of queries.
    pub fn analyze(&self) -> *mut pg_sys::List {
        // SAFETY: `raw` was parsed from `text`, and both are still allocated.
        unsafe {
            with_error_positions_in(self.text, || {
                pg_sys::pg_analyze_and_rewrite_fixedparams(
                    self.raw,
                    self.text,
                    null_mut(),
                    0,
                    null_mut(),
                )
            })
        }
    }

    /// Analyzes and rewrites a statement that may have parameters. Returns the list of queries, and
    /// the types inferred for the parameters.
    pub fn analyze_with_parameters(&self) -> (*mut pg_sys::List, Vec<pg_sys::Oid>) {
        let (mut types, mut count) = (null_mut(), 0);
        // SAFETY: `raw` was parsed from `text`, and analysis allocates `count` types.
        unsafe {
            let queries = with_error_positions_in(self.text, || {
                pg_sys::pg_analyze_and_rewrite_varparams(
                    self.raw,
                    self.text,
                    &raw mut types,
                    &raw mut count,
                    null_mut(),
                )
            });
            (queries, (0..count as usize).map(|at| *types.add(at)).collect())
        }
    }

    fn tag(&self) -> NodeTag {
        // SAFETY: `raw` is a valid `RawStmt`, whose `stmt` is never null.
        unsafe { (*(*self.raw).stmt).type_ }
    }

    fn command(&self) -> String {
        // SAFETY: `stmt` is a valid statement, and the name of a command tag is a static C string.
        let name = unsafe {
            std::ffi::CStr::from_ptr(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(
                (*self.raw).stmt,
            )))
        };
        name.to_string_lossy().into_owned()
    }
}

/// Makes the position of an error in `work` point into `text`, not into the statement that
/// called our function.
///
/// # Safety
/// `text` is a C string that outlives the call.
pub unsafe fn with_error_positions_in<T>(text: *const c_char, work: impl FnOnce() -> T) -> T {
    // These are declared without pgrx's guard, because they run while an error is being reported.
    // None of them raises an error.
    unsafe extern "C-unwind" {
        fn geterrposition() -> i32;
        fn errposition(position: i32) -> i32;
        fn internalerrposition(position: i32) -> i32;
        fn internalerrquery(text: *const c_char) -> i32;
    }
    unsafe extern "C-unwind" fn relocate(text: *mut c_void) {
        // SAFETY: PostgreSQL only calls this while it builds a report, and `text` is still valid.
        unsafe {
            let position = geterrposition();
            if position > 0 {
                errposition(0);
                internalerrposition(position);
                internalerrquery(text.cast());
            }
        }
    }
    struct Pop(*mut pg_sys::ErrorContextCallback);
    impl Drop for Pop {
        fn drop(&mut self) {
            // SAFETY: the previous entry belongs to an outer frame, which is still live.
            unsafe { pg_sys::error_context_stack = self.0 };
        }
    }
    // SAFETY: the entry is on the stack only while this frame lives.
    unsafe {
        let pop = Pop(pg_sys::error_context_stack);
        let mut entry = pg_sys::ErrorContextCallback {
            previous: pop.0,
            callback: Some(relocate),
            arg: text.cast_mut().cast(),
        };
        pg_sys::error_context_stack = &raw mut entry;
        work()
    }
}
