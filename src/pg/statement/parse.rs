//! Parses a user's text into exactly one statement that has a plan, and analyzes it.

use std::cell::Cell;
use std::ffi::{c_char, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use crate::error::{Failure, Result};
use crate::pg::ffi::node::{Node, Ref, bytes, follow, list, nodes};
use crate::pg::ffi::text::{c_string, decode};

/// A raw parse tree and its text, both in the current memory context.
pub struct Statement {
    raw: *mut pg_sys::RawStmt,
    text: *const c_char,
    /// The command around the statement that was dropped: EXPLAIN, PREPARE or COPY.
    wrapper: Option<&'static str>,
    /// The types that PREPARE gave the first parameters.
    declared_types: Vec<pg_sys::Oid>,
}

impl Statement {
    /// Parses `text`, ignoring a leading byte-order mark, and an EXPLAIN, PREPARE or COPY TO around
    /// a statement.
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
        let mut statement =
            Self { raw: raw.as_ptr(), text, wrapper: None, declared_types: Vec::new() };
        while statement.unwrap()? {}
        use NodeTag::*;
        match statement.tag() {
            T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt
            | T_ExecuteStmt | T_DeclareCursorStmt | T_CreateTableAsStmt | T_RefreshMatViewStmt => {
                Ok(statement)
            }
            _ => Err(Failure::has_no_plan(&statement.command())),
        }
    }

    /// Replaces a command that only wraps a statement with that statement. Returns whether it did.
    fn unwrap(&mut self) -> Result<bool> {
        // SAFETY: `raw` is a valid `RawStmt`, which is only written to at the end.
        let Some(command) = unsafe { Ref::new(self.raw) }.and_then(|raw| follow!(raw, stmt)) else {
            return Ok(false);
        };
        let (wrapper, inner) = if let Some(explain) = command.cast::<pg_sys::ExplainStmt>() {
            ("EXPLAIN", explain.query)
        } else if let Some(prepare) = command.cast::<pg_sys::PrepareStmt>() {
            // SAFETY: the list holds `TypeName`s.
            let resolve =
                |name: Node| unsafe { pg_sys::typenameTypeId(null_mut(), name.as_ptr().cast()) };
            self.declared_types = list!(prepare, argtypes).map(resolve).collect();
            ("PREPARE", prepare.query)
        } else if let Some(copy) = command.cast::<pg_sys::CopyStmt>().filter(|copy| !copy.is_from) {
            if let Some(table) = follow!(copy, relation) {
                *self = Self { wrapper: Some("COPY"), ..Self::parse(&query_of_copy(copy, table))? };
                return Ok(false);
            }
            ("COPY", copy.query)
        } else {
            return Ok(false);
        };
        self.wrapper.get_or_insert(wrapper);
        // SAFETY: the tree is not shared, and what each of these commands wraps is a statement.
        unsafe { (*self.raw).stmt = inner };
        Ok(true)
    }

    /// Fails for the statements that cannot be measured. A cursor does its work only when it is
    /// fetched from, and a user who passes EXPLAIN DELETE does not expect rows to be deleted.
    pub fn require_runnable(&self) -> Result<()> {
        if let Some(wrapper) = self.wrapper {
            return Err(Failure::cannot_measure(wrapper, "Measuring executes the statement."));
        }
        match self.tag() {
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
    /// the types of the parameters. Those that are `InvalidOid` in `known`, or missing, are inferred.
    pub fn analyze_with_parameters(
        &self,
        known: &[pg_sys::Oid],
    ) -> (*mut pg_sys::List, Vec<pg_sys::Oid>) {
        let known =
            [&self.declared_types[..], known.get(self.declared_types.len()..).unwrap_or_default()]
                .concat();
        let (mut types, mut count) = (null_mut(), known.len() as i32);
        // SAFETY: `raw` was parsed from `text`. The array has `count` types, and analysis may
        // enlarge it with `repalloc`.
        unsafe {
            if count > 0 {
                types = pg_sys::palloc(size_of_val(&known[..])).cast::<pg_sys::Oid>();
                types.copy_from(known.as_ptr(), known.len());
            }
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

/// Returns the query that reads what `COPY table TO` does.
fn query_of_copy(copy: Ref<pg_sys::CopyStmt>, table: Ref<pg_sys::RangeVar>) -> String {
    let quoted = |name| format!("\"{}\"", decode(bytes(Some(name))).replace('"', "\"\""));
    let columns =
        list!(copy, attlist).filter_map(|name| follow!(name.cast::<pg_sys::String>()?, sval));
    let columns =
        columns.map(quoted).reduce(|all, own| all + ", " + &own).unwrap_or("*".to_owned());
    let names = [follow!(table, catalogname), follow!(table, schemaname), follow!(table, relname)];
    format!(
        "SELECT {columns} FROM ONLY {}",
        names.into_iter().flatten().map(quoted).collect::<Vec<_>>().join(".")
    )
}

thread_local! {
    static ERROR_POSITION: Cell<usize> = const { Cell::new(0) };
}

/// Returns the position of the last error under [`with_error_positions_in`], and forgets it. pgrx
/// leaves that out of the errors that it catches.
pub fn take_error_position() -> usize {
    ERROR_POSITION.take()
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
                ERROR_POSITION.set(position as usize);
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
