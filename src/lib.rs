//! A PostgreSQL extension that estimates a query's CPU time and logical reads before it runs.
//!
//! The mathematics is in the `resource_model` crate. This crate connects it to the server, and its
//! modules are listed here in the order that data flows through them:
//!
//! - [`pg`] is the boundary with the server: the hooks, the reading of plans, and the measuring of
//!   statements. It holds all the `unsafe` code.
//! - [`capture`] chooses which statements of the workload to measure, and queues their samples.
//! - [`calibration`] generates and measures a synthetic workload.
//! - [`store`] keeps samples and models in the extension's tables.
//! - [`training`] makes a model from the stored samples.
//! - [`estimation`] applies the active model to a statement's plans.
//! - [`admission`] checks that estimate against the limits before a statement runs.
//! - [`activity`] says how far a running statement has got, and explains the cancel of a runaway.
//! - [`report`] formats the estimate for people and for EXPLAIN.
//! - [`api`] holds the SQL functions.
//!
//! [`settings`] and [`error`] serve all of them. `CALLBACKS`, below, connects the hooks to capture
//! and admission.

mod activity;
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

// Only cargo-pgrx uses these, to generate its install script. `make install` copies `sql/` as it
// is.
pgrx::extension_sql_file!("../sql/resource_estimator--0.1.0.sql", name = "release_0_1_0");
pgrx::extension_sql_file!(
    "../sql/resource_estimator--0.1.0--0.2.0.sql",
    name = "release_0_2_0",
    requires = ["release_0_1_0"]
);

/// This is a constant so that the compiler inlines the callbacks that every statement passes through.
const CALLBACKS: pg::hooks::Callbacks = pg::hooks::Callbacks {
    on_planned: |planner_cost| {
        capture::invalidate_for_new_plan(planner_cost);
        admission::invalidate_for_new_plan(planner_cost);
    },
    is_routine: |info| settings::limits().is_none() && capture::is_known_not_due(info),
    may_capture: capture::may_capture,
    must_check: admission::must_check,
    confirm_capture: capture::confirm_capture,
    on_captured: capture::enqueue,
    admit: admission::admit,
    admit_rows: admission::admit_rows,
    is_jit_too_costly: activity::is_jit_too_costly,
    on_runaway: activity::on_runaway,
    annotate: report::annotate,
    probe: estimation::probe_explained,
    on_dropping_database: capture::wait_for_workers_to_leave,
};

/// Defines the settings, requests shared memory and installs the hooks, when the library is loaded.
#[pgrx::pg_guard]
extern "C-unwind" fn _PG_init() {
    settings::define();
    capture::reserve_shared_memory();
    if pg::ffi::server::is_preloading() {
        // Every backend inherits the decoded model. A failure is reported where the model is used.
        drop(store::models::cached_built_in());
    }
    pg::hooks::install();
}
