//! The SQL functions that choose among stored models, and move them between databases.

use resource_model::Model;

use crate::error::{Failure, Result};
use crate::store::models::{self, NewModel};

pub fn activate(model_id: i64) -> Result<()> {
    models::activate(model_id)
}

pub fn drop_model(model_id: i64) -> Result<()> {
    models::delete(model_id)
}

pub fn export_model(model_id: Option<i64>) -> Result<Vec<u8>> {
    Ok(match model_id {
        Some(model_id) => models::find(model_id)?.to_bytes()?,
        None => models::active()?.model.to_bytes()?,
    })
}

pub fn import_model(model: Vec<u8>, activate: bool) -> Result<i64> {
    let model = Model::from_bytes(&model).map_err(|cause| Failure::not_importable(&cause))?;
    let report = serde_json::json!({"operators": resource_model::eval::report::operators(&model)});
    models::insert(&NewModel {
        model: &model,
        source: "import",
        samples: 0,
        last_sample_id: 0,
        report,
        activate,
    })
}

/// Implements the statement trigger on the table `models`.
pub fn models_changed() -> Result<()> {
    models::announce_change();
    Ok(())
}
