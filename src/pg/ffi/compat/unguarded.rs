//! Declares server functions without the guard that pgrx puts around each call. Their errors
//! `longjmp` past Rust frames without unwinding, so no caller may hold anything to drop.

use std::ffi::c_char;

use pgrx::pg_sys::{
    DestReceiver, ParamListInfo, PlannedStmt, ProcessUtilityContext, Query, QueryCompletion,
    QueryDesc, QueryEnvironment, TimestampTz,
};

unsafe extern "C-unwind" {
    pub fn check_stack_depth();
    pub fn standard_planner(
        parse: *mut Query,
        text: *const c_char,
        options: i32,
        parameters: ParamListInfo,
    ) -> *mut PlannedStmt;
    pub fn standard_ExecutorStart(query: *mut QueryDesc, flags: i32);
    pub fn standard_ExecutorFinish(query: *mut QueryDesc);
    pub fn standard_ExecutorEnd(query: *mut QueryDesc);
    pub fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        text: *const c_char,
        read_only_tree: bool,
        context: ProcessUtilityContext::Type,
        parameters: ParamListInfo,
        environment: *mut QueryEnvironment,
        dest: *mut DestReceiver,
        completion: *mut QueryCompletion,
    );

    // These cannot raise an error: they only read a variable or the clock.
    pub safe fn GetCurrentStatementStartTimestamp() -> TimestampTz;
    pub safe fn GetCurrentTimestamp() -> TimestampTz;
}
