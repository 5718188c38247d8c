//! The settings that a plan runs under.

use std::ffi::CStr;

use pgrx::pg_sys;

/// The settings that decide when a node spills, how much is cached, and who runs a parallel plan.
pub struct Environment {
    pub work_mem_bytes: f64,
    pub hash_mem_bytes: f64,
    pub shared_pages: f64,
    pub temp_pages: f64,
    pub leader_participates: bool,
    pub random_page_cost: f64,
}

impl Environment {
    pub fn current() -> Self {
        // SAFETY: these variables are only written by the backend's one thread, which is this one.
        unsafe {
            let work_mem_bytes = f64::from(pg_sys::work_mem) * 1024.0;
            Self {
                work_mem_bytes,
                hash_mem_bytes: work_mem_bytes * pg_sys::hash_mem_multiplier,
                shared_pages: f64::from(pg_sys::NBuffers),
                temp_pages: f64::from(pg_sys::num_temp_buffers),
                leader_participates: pg_sys::parallel_leader_participation,
                random_page_cost: pg_sys::random_page_cost,
            }
        }
    }
}

/// Returns whether a plan that asks for JIT gets it. This looks for the provider's file, because
/// `pg_jit_available` would load the compiler.
pub fn can_compile() -> bool {
    static INSTALLED: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
        // SAFETY: both are C strings that are fixed when the server starts.
        let (folder, provider) = unsafe {
            (
                CStr::from_ptr((&raw const pg_sys::pkglib_path).cast()),
                CStr::from_ptr(pg_sys::jit_provider),
            )
        };
        let library = format!(
            "{}/{}{}",
            folder.to_string_lossy(),
            provider.to_string_lossy(),
            std::env::consts::DLL_SUFFIX
        );
        std::path::Path::new(&library).exists()
    });
    // SAFETY: the variable is only written by the backend's one thread, which is this one.
    unsafe { pg_sys::jit_enabled && *INSTALLED }
}
