//! The SQL functions. Each turns arguments into one call of the rest, and its result into rows;
//! the install script declares them, with their columns in the same order.

mod estimating;
mod evaluating;
mod learning;
mod managing;
mod views;

crate::pg::function::export! {
    resource_estimator_estimate => estimating::estimate_resources,
    resource_estimator_explain => estimating::explain_resources,
    resource_estimator_operators => estimating::operators,
    resource_estimator_pipelines => estimating::pipelines,
    resource_estimator_measure => learning::measure,
    resource_estimator_flush => learning::flush,
    resource_estimator_calibrate => learning::calibrate,
    resource_estimator_train => learning::train,
    resource_estimator_reset_samples => learning::reset_samples,
    resource_estimator_activate => managing::activate,
    resource_estimator_drop_model => managing::drop_model,
    resource_estimator_export_model => managing::export_model,
    resource_estimator_import_model => managing::import_model,
    resource_estimator_models_changed => managing::models_changed,
    resource_estimator_evaluate => evaluating::evaluate,
    resource_estimator_operator_models => evaluating::operator_models,
    resource_estimator_sample_estimate => evaluating::sample_estimate,
    resource_estimator_capture_status => views::capture_status,
    resource_estimator_sample_operators => views::sample_operators,
    resource_estimator_name_features => views::name_features,
}
