//! Creates, switches and cleans up memory contexts, where pgrx's `PgMemoryContexts` has faults.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys;

/// Creates a child of the current memory context, which is deleted with its parent.
pub fn child_context(name: &'static CStr) -> pg_sys::MemoryContext {
    let (first, largest) =
        (pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize);
    // SAFETY: there is always a current context, and the name is static, as PostgreSQL requires.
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

/// Runs `work` in a new memory context, and deletes that context when `work` returns. After an
/// error it is deleted with its parent.
///
/// pgrx's `Transient` context leaks its name on every use (test `estimating_leaks_no_memory`), and
/// its `Owned` context leaves a copy of its name in the parent.
pub fn in_scratch_memory<T>(work: impl FnOnce() -> T) -> T {
    let scratch = child_context(c"resource_estimator scratch");
    // SAFETY: callers return plain Rust data, so nothing points into the context afterwards.
    unsafe {
        let result = with_context(scratch, work);
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}

/// Runs `work` with `context` as the current memory context.
///
/// pgrx's `switch_to` does not switch back after a panic. We catch panics with
/// [`catch_panic`](super::catch_panic), so the application would go on in the wrong context.
///
/// # Safety
/// `context` outlives the call.
pub unsafe fn with_context<T>(context: pg_sys::MemoryContext, work: impl FnOnce() -> T) -> T {
    struct Restore(pg_sys::MemoryContext);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the previous context still exists, because unwinding precedes the abort.
            unsafe { pg_sys::CurrentMemoryContext = self.0 };
        }
    }
    // SAFETY: `context` is live until `_restore` switches away from it.
    let _restore = Restore(unsafe { pg_sys::MemoryContextSwitchTo(context) });
    work()
}

/// A reset callback of a memory context, which runs when the context is freed, also by an abort.
///
/// pgrx's `leak_and_drop_on_delete` allocates its callback after it has taken the value, so running
/// out of memory skips the cleanup. Here allocation is a separate, earlier step.
pub struct ResetCallback {
    context: pg_sys::MemoryContext,
    callback: *mut pg_sys::MemoryContextCallback,
}

impl ResetCallback {
    /// Allocates the callback. This can fail, so call it before acquiring what needs cleaning up.
    ///
    /// # Safety
    /// `context` is live until the result is registered or dropped.
    pub unsafe fn reserve(context: pg_sys::MemoryContext) -> Self {
        let size = size_of::<pg_sys::MemoryContextCallback>();
        // SAFETY: `context` is live, and all zeros is a valid `MemoryContextCallback`.
        Self { context, callback: unsafe { pg_sys::MemoryContextAllocZero(context, size) }.cast() }
    }

    /// Registers `call(argument)` to run when the context is freed. This cannot fail.
    ///
    /// # Safety
    /// `argument` stays valid for `call` until the context is freed, and `call` does not unwind.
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

/// Allocates a node of zeros in the current context, as `makeNode` does.
///
/// # Safety
/// `T` is the struct of the nodes that have `tag`.
pub unsafe fn new_node<T>(tag: pg_sys::NodeTag) -> *mut T {
    // SAFETY: the allocation has the struct's size, and the struct starts with its tag.
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        node.cast::<pg_sys::NodeTag>().write(tag);
        node.cast()
    }
}
