//! Declares server functions without the guard that pgrx puts around each call. Their errors
//! `longjmp` past Rust frames without unwinding, so no caller may hold anything to drop.

use std::ffi::{c_char, c_void};

use pgrx::pg_sys::{
    self, DestReceiver, ParamListInfo, PlannedStmt, ProcessUtilityContext, Query, QueryCompletion,
    QueryDesc, QueryEnvironment, ScanDirection, TableScanDesc, TimestampTz,
};

unsafe extern "C-unwind" {
    pub fn check_stack_depth();
    pub fn palloc(bytes: usize) -> *mut c_void;
    pub fn lappend(list: *mut pg_sys::List, item: *mut c_void) -> *mut pg_sys::List;
    pub fn pg_re_throw() -> !;
    pub fn on_shmem_exit(callback: extern "C" fn(i32, pg_sys::Datum), argument: pg_sys::Datum);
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

    pub fn ExecReScan(node: *mut pg_sys::PlanState);
    pub fn MultiExecProcNode(node: *mut pg_sys::PlanState) -> *mut pg_sys::Node;
    fn ProcessInterrupts();
    pub fn pg_detoast_datum(value: *mut pg_sys::varlena) -> *mut pg_sys::varlena;
    pub fn appendBinaryStringInfo(buffer: pg_sys::StringInfo, data: *const c_char, length: i32);
    pub fn MemoryContextReset(context: pg_sys::MemoryContext);
    pub fn heap_getnextslot(
        scan: TableScanDesc,
        direction: ScanDirection::Type,
        slot: *mut pg_sys::TupleTableSlot,
    ) -> bool;
    pub fn heap_rescan(
        scan: TableScanDesc,
        key: pg_sys::ScanKey,
        set: bool,
        strategy: bool,
        sync: bool,
        page_mode: bool,
    );
    pub fn heap_setscanlimits(scan: TableScanDesc, first: u32, count: u32);
    pub fn index_getnext_tid(
        scan: pg_sys::IndexScanDesc,
        direction: ScanDirection::Type,
    ) -> pg_sys::ItemPointer;

    // These cannot raise an error: they only read a variable or the clock.
    pub safe fn GetCurrentStatementStartTimestamp() -> TimestampTz;
    pub safe fn GetCurrentTimestamp() -> TimestampTz;
    pub safe fn IsInParallelMode() -> bool;
    pub safe fn GetSessionUserId() -> pg_sys::Oid;
    pub safe fn pgstat_get_my_query_id() -> u64;
    pub fn geterrcode() -> i32;
}

/// Does what `CHECK_FOR_INTERRUPTS` does.
///
/// # Safety
/// No calling frame holds anything to drop.
pub unsafe fn check_for_interrupts() {
    // SAFETY: only signal handlers write to the flag meanwhile.
    unsafe {
        if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
            ProcessInterrupts();
        }
    }
}
