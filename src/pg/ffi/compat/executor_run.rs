//! Calls and hooks `ExecutorRun`, whose argument `execute_once` was removed in PostgreSQL 18.

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

/// The arguments of `ExecutorRun`.
#[derive(Clone, Copy)]
pub struct Run {
    pub query: *mut QueryDesc,
    pub direction: ScanDirection::Type,
    pub count: u64,
    #[cfg(not(feature = "pg18"))]
    once: bool,
}

/// An `ExecutorRun` hook that is the same for all versions.
pub trait RunHook {
    /// # Safety
    /// `run` holds the hook's own arguments, and the caller's frame holds nothing to drop.
    unsafe fn run(run: Run);
}

/// Declares everything that depends on the argument list, given the extra argument if there is one.
macro_rules! executor_run {
    ($($extra:ident: $kind:ty = $usual:expr)?) => {
        type RunFunction =
            unsafe extern "C-unwind" fn(*mut QueryDesc, ScanDirection::Type, u64, $($kind)?);

        unsafe extern "C-unwind" {
            /// Runs the plan. This declaration lacks pgrx's error guard.
            pub fn standard_ExecutorRun(
                query: *mut QueryDesc,
                direction: ScanDirection::Type,
                count: u64,
                $($extra: $kind)?
            );
        }

        /// Receives this version's hook arguments, and passes them to `Hook`.
        pub unsafe extern "C-unwind" fn executor_run_hook<Hook: RunHook>(
            query: *mut QueryDesc,
            direction: ScanDirection::Type,
            count: u64,
            $($extra: $kind)?
        ) {
            // SAFETY: these are the hook's own arguments, and this frame holds nothing to drop.
            unsafe { Hook::run(Run { query, direction, count, $($extra)? }) }
        }

        impl Run {
            /// Runs a query to its end, through every hook.
            ///
            /// # Safety
            /// `ExecutorStart` has been called on `query`, and `ExecutorFinish` has not.
            pub unsafe fn run_to_completion(query: *mut QueryDesc) {
                let forward = ScanDirection::ForwardScanDirection;
                // SAFETY: the query is started and not yet finished.
                unsafe { pg_sys::ExecutorRun(query, forward, 0, $($usual)?) }
            }

            /// Passes the arguments on to `function`, without pgrx's error guard.
            ///
            /// # Safety
            /// The hook call that received these arguments is still in progress. An error leaves by
            /// `longjmp`, so no frame up to the nearest guard may hold anything to drop.
            #[inline(always)]
            pub unsafe fn call(self, function: RunFunction) {
                let Self { query, direction, count, $($extra)? } = self;
                // SAFETY: these are the arguments that PostgreSQL passed to the hook.
                unsafe { function(query, direction, count, $($extra)?) }
            }
        }
    };
}
#[cfg(not(feature = "pg18"))]
executor_run!(once: bool = true);
#[cfg(feature = "pg18")]
executor_run!();
