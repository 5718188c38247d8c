//! The SQL functions. Each is a thin wrapper around the rest of the extension.
//!
//! The scripts in `sql/` declare them, with arguments and columns in the same order as here. A
//! column is NULL unless its Rust type matches its SQL type exactly: `i32` for `integer`, `i64` for
//! `bigint`, `Text` for `text`, or `&str` for a name that is known to be ASCII.
//!
//! - `learning`: gathers samples and trains on them.
//! - `managing`: activates, drops, exports and imports models.
//! - `estimating`: estimates a statement.
//! - `probing`: estimates one after running a sample of it.
//! - `evaluating`: reports how accurate the active model is.
//! - `views`: supplies the rows of `status` and `operator_samples`.
//! - `watching`: shows running statements.

mod estimating;
mod evaluating;
mod learning;
mod managing;
mod probing;
mod views;
mod watching;

crate::pg::function::export! {
    resource_estimator_measure => learning::measure(query);
    resource_estimator_flush => learning::flush();
    resource_estimator_reset_samples => learning::reset_samples();
    resource_estimator_train =>
        learning::train(iterations, max_leaves, learning_rate, seed, activate);
    resource_estimator_calibrate => learning::calibrate(budget);

    resource_estimator_activate => managing::activate(model_id);
    resource_estimator_drop_model => managing::drop_model(model_id);
    resource_estimator_export_model => managing::export_model(model_id);
    resource_estimator_import_model => managing::import_model(model, activate);
    resource_estimator_models_changed => managing::models_changed();

    resource_estimator_estimate => estimating::estimate_resources(query, params);
    resource_estimator_duration => estimating::estimate_duration(query, params);
    resource_estimator_estimate_as => estimating::estimate_as(query, userid);
    resource_estimator_explain => estimating::explain_resources(query, format, execute);
    resource_estimator_explain_with_params => estimating::explain_with_params(query, params, format);
    resource_estimator_probe => probing::probe_resources(query, params, budget);
    resource_estimator_explain_probed => probing::explain_probed(query, probe, format, params);
    resource_estimator_operators => estimating::operators(query);
    resource_estimator_pipelines => estimating::pipelines(query);

    resource_estimator_evaluate => evaluating::evaluate(true_rows);
    resource_estimator_operator_models => evaluating::active_operator_models();
    resource_estimator_sample_estimate => evaluating::sample_estimate(sample);

    resource_estimator_capture_status => views::capture_status();
    resource_estimator_sample_operators => views::sample_operators(sample);
    resource_estimator_name_features => views::name_features(operator, features);

    resource_estimator_activity => watching::running_statements();
    resource_estimator_explain_running => watching::explain_running(pid);
}
