//! A PostgreSQL extension that estimates a query's CPU time and logical reads before it runs.
//!
//! Data flows one way: the executor hooks in [`pg`] measure a plan, [`capture`] queues the
//! sample, [`store`] keeps it, and the functions in [`api`] train on it and estimate with the
//! result, as does [`admission`]. The mathematics is in the `resource_model` crate.

mod admission;
mod api;
mod calibration;
mod capture;
mod error;
mod estimation;
mod pg;
mod report;
mod settings;
mod store;
mod training;

/// The name of the extension, of its library and of its schema.
const SCHEMA: &std::ffi::CStr = c"resource_estimator";

pgrx::pg_module_magic!();

// For cargo-pgrx, which makes its own install script. `make install` copies the files.
pgrx::extension_sql_file!("../sql/resource_estimator--0.1.0.sql", name = "release_0_1_0");

#[pgrx::pg_guard]
extern "C-unwind" fn _PG_init() {
    settings::define();
    capture::reserve_shared_memory();
    pg::hooks::install(pg::hooks::Callbacks {
        needs_path_info: || capture::is_enabled() || settings::limits().is_some(),
        on_planned: admission::forget_plans_costing,
        may_capture: capture::may_capture,
        must_check: admission::must_check,
        confirm_capture: capture::confirm_capture,
        on_captured: capture::enqueue,
        admit: admission::admit,
        annotate: report::annotate,
        stop_workers: capture::stop_workers,
    });
}
