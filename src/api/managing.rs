//! The functions that choose among stored models, and move them between databases.

use resource_model::Model;

use crate::error::{Failure, Result};
use crate::pg::function::{Arguments, Rows};
use crate::store::models::{self, NewModel};

fn model_id(arguments: &Arguments) -> Result<i64> {
    arguments[0].as_int().ok_or_else(|| Failure::null_argument("model_id"))
}

pub fn activate(arguments: &Arguments) -> Result<Rows> {
    models::activate(model_id(arguments)?).map(|()| Rows::new())
}

pub fn drop_model(arguments: &Arguments) -> Result<Rows> {
    models::delete(model_id(arguments)?).map(|()| Rows::new())
}

pub fn export_model(arguments: &Arguments) -> Result<Rows> {
    let bytes = match arguments[0].as_int() {
        Some(model_id) => models::find(model_id)?.to_bytes(),
        None => models::active()?.model.to_bytes(),
    };
    Ok(vec![vec![bytes?.into()]])
}

pub fn import_model(arguments: &Arguments) -> Result<Rows> {
    let bytes = arguments[0].as_bytes().ok_or_else(|| Failure::null_argument("model"))?;
    let activate = arguments[1].as_bool().ok_or_else(|| Failure::null_argument("activate"))?;
    let model = Model::from_bytes(bytes).map_err(|cause| Failure::not_importable(&cause))?;
    let report = serde_json::json!({"operators": resource_model::eval::report::operators(&model)});
    let new = NewModel {
        model: &model,
        source: "import",
        samples: 0,
        last_sample_id: 0,
        report,
        activate,
    };
    Ok(vec![vec![models::insert(&new)?.into()]])
}

pub fn models_changed(_: &Arguments) -> Result<Rows> {
    models::announce_change();
    Ok(Rows::new())
}
