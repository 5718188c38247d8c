//! Memory contexts.

use std::ffi::CStr;

use pgrx::pg_sys;

/// A new context, which goes when the current one does.
pub fn child_context(name: &'static CStr) -> pg_sys::MemoryContext {
    let (first, largest) =
        (pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize);
    // SAFETY: there is always a current context, and the name lasts.
    unsafe {
        pg_sys::AllocSetContextCreateInternal(
            pg_sys::CurrentMemoryContext,
            name.as_ptr(),
            0,
            first,
            largest,
        )
    }
}

/// Frees what the server allocates for `work` when that returns, so that a sweep over many
/// statements stays small. After an error it goes with the surrounding context.
pub fn in_scratch_memory<T>(work: impl FnOnce() -> T) -> T {
    let scratch = child_context(c"resource_estimator scratch");
    // SAFETY: callers return plain Rust data, so nothing points into the context afterwards.
    unsafe {
        let result = inside(scratch, work);
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}

/// Makes `context` current for `work`, and puts the other back even after a panic.
///
/// # Safety
/// `context` outlives the call.
pub unsafe fn inside<T>(context: pg_sys::MemoryContext, work: impl FnOnce() -> T) -> T {
    struct Restore(pg_sys::MemoryContext);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: puts back what was current, which no error has freed yet.
            unsafe { pg_sys::CurrentMemoryContext = self.0 };
        }
    }
    // SAFETY: the caller's promise.
    let _restore = Restore(unsafe { pg_sys::MemoryContextSwitchTo(context) });
    work()
}
