//! Memory contexts.

use std::ffi::{CStr, c_void};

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

/// Room for a call that a context makes when it is freed, by error or otherwise.
pub struct Cleanup {
    context: pg_sys::MemoryContext,
    callback: *mut pg_sys::MemoryContextCallback,
}

impl Cleanup {
    /// Only this step can fail, so it comes before whatever needs cleaning up.
    ///
    /// # Safety
    /// `context` is live until the result is registered or dropped.
    pub unsafe fn reserve(context: pg_sys::MemoryContext) -> Self {
        let size = size_of::<pg_sys::MemoryContextCallback>();
        // SAFETY: the caller's promise.
        Self { context, callback: unsafe { pg_sys::MemoryContextAllocZero(context, size) }.cast() }
    }

    /// # Safety
    /// `call` may be given `argument` at any time from now on, and does not unwind.
    pub unsafe fn register(
        self,
        call: unsafe extern "C-unwind" fn(*mut c_void),
        argument: *mut c_void,
    ) {
        // SAFETY: the callback lives in the context that calls it.
        unsafe {
            ((*self.callback).func, (*self.callback).arg) = (Some(call), argument);
            pg_sys::MemoryContextRegisterResetCallback(self.context, self.callback);
        }
    }
}
