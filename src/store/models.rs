//! The table `models`, and each backend's cached copy of the active model.
//!
//! A trigger on the table sends a relcache invalidation for every change. Invalidations are
//! transactional and reach standbys, so an estimate only has to read the table after a change.

use std::cell::RefCell;
use std::ffi::CStr;
use std::rc::Rc;

use pgrx::datum::DatumWithOid;
use resource_model::Model;

use super::{with_table, with_writable_table};
use crate::error::{Failure, Result};
use crate::pg::ffi::table::{Table, TableRow};
use crate::pg::ffi::{Text, spi};

/// How many inactive models are kept, besides those from background training. Guessed.
const MAX_INACTIVE_MODELS: i64 = 10;
/// How many inactive models from background training are kept. They have their own limit, so that
/// they never displace a user's model. Guessed.
const MAX_INACTIVE_AUTO_TRAIN_MODELS: i64 = 3;

const TABLE: &CStr = c"models";
const DEACTIVATE: &CStr = c"UPDATE resource_estimator.models SET active = false WHERE active";
pub const BUILT_IN_ID: i64 = 0;
/// The model that answers while no other is active. `make builtin-model` writes the file.
const BUILT_IN_BYTES: &[u8] = include_bytes!("../../data/builtin.model");

/// A decoded row of `models`, or the built-in model.
pub struct StoredModel {
    pub model_id: i64,
    /// The newest sample that the model was trained on.
    pub last_sample_id: i64,
    pub model: Model,
}

impl StoredModel {
    fn built_in() -> Result<Self> {
        Self::decode(Some(BUILT_IN_ID), None, Some(BUILT_IN_BYTES))
    }

    /// Runs a query for at most one row of `models`, and decodes that row.
    fn query(sql: &'static CStr, parameters: &[DatumWithOid]) -> Option<Result<Self>> {
        let decode = |row: &spi::Row| {
            let bytes: Option<Vec<u8>> = row.get("model");
            Some(Self::decode(row.get("model_id"), row.get("last_sample_id"), bytes.as_deref()))
        };
        spi::query(sql, parameters, decode).pop()
    }

    fn decode(
        model_id: Option<i64>,
        last_sample_id: Option<i64>,
        bytes: Option<&[u8]>,
    ) -> Result<Self> {
        let model_id = model_id.unwrap_or_default();
        let model = Model::from_bytes(bytes.unwrap_or_default())
            .map_err(|cause| Failure::unusable_model(model_id, &cause))?;
        Ok(Self { model_id, last_sample_id: last_sample_id.unwrap_or(0), model })
    }
}

/// The result of the last read of the active model. For a damaged model, that is the error.
#[derive(Clone)]
struct Cached {
    model: Result<Rc<StoredModel>>,
    /// False while the table is being read again, and after such a read has failed.
    is_current: bool,
}

thread_local! {
    static ACTIVE: RefCell<Option<Cached>> = const { RefCell::new(None) };
    static BUILT_IN: Result<Rc<StoredModel>> = StoredModel::built_in().map(Rc::new);
}

/// Returns the active model, waiting for any lock on the table.
pub fn active() -> Result<Rc<StoredModel>> {
    read_active(true).unwrap_or_else(|| Err(Failure::not_installed()))
}

/// Returns the active model without waiting, in a database with or without the extension. If the
/// table is locked, this returns the model that was last read, or else the built-in one.
pub fn active_or_built_in() -> Result<Rc<StoredModel>> {
    read_active(false).unwrap_or_else(|| BUILT_IN.with(Clone::clone))
}

/// Returns a counter that rises whenever the active model may have changed.
pub fn changes_seen() -> u64 {
    Table::changes_seen()
}

/// Returns the cached model, and reads the table first if it has changed. Returns `None` if the
/// table is missing, or if it is locked and nothing is cached.
fn read_active(wait: bool) -> Option<Result<Rc<StoredModel>>> {
    let cached = ACTIVE.with_borrow(Clone::clone);
    if let Some(Cached { model, is_current: true }) = &cached
        && Table::watched_is_unchanged()
    {
        return Some(model.clone());
    }
    ACTIVE.set(cached.clone().map(|cached| Cached { is_current: false, ..cached }));
    let table = Table::find(TABLE)?;
    // Watch before reading, so that a change during the read is not missed.
    table.watch();
    let decode = |row: &TableRow| {
        StoredModel::decode(row.get("model_id"), row.get("last_sample_id"), row.get("model"))
            .map(Rc::new)
    };
    let Some(stored) = table.first_row_where("active", wait, decode) else {
        return cached.filter(|_| !wait).map(|cached| cached.model);
    };
    let model = stored.unwrap_or_else(|| BUILT_IN.with(Clone::clone));
    ACTIVE.set(Some(Cached { model: model.clone(), is_current: true }));
    Some(model)
}

pub fn cached_built_in() -> Result<Rc<StoredModel>> {
    BUILT_IN.with(Clone::clone)
}

pub fn built_in() -> Result<Model> {
    StoredModel::built_in().map(|stored| stored.model)
}

/// Returns the model that training starts from: the latest calibration, or else the built-in model.
/// Starting from the active model would make each training depend on the one before.
pub fn base() -> Result<Model> {
    const LATEST: &CStr = c"
        SELECT model_id, last_sample_id, model FROM resource_estimator.models
        WHERE source = 'calibrate' ORDER BY model_id DESC LIMIT 1";
    match with_table(TABLE, || StoredModel::query(LATEST, &[]))? {
        Some(Ok(calibration)) => Ok(calibration.model),
        // Training is how a damaged model is replaced, so a damaged calibration must not fail it.
        Some(Err(_)) | None => built_in(),
    }
}

pub struct NewModel<'a> {
    pub model: &'a Model,
    /// What produced the model: `train`, `calibrate`, `import` or `auto_train`.
    pub source: &'static str,
    pub samples: usize,
    pub last_sample_id: i64,
    pub report: serde_json::Value,
    pub activate: bool,
}

/// Stores a model, deletes the oldest inactive ones, and returns the new `model_id`.
pub fn insert(new: &NewModel) -> Result<i64> {
    const INSERT: &CStr = c"
        INSERT INTO resource_estimator.models (active, source, samples, last_sample_id, report, model)
        VALUES ($1, $2, $3, $4, $5::jsonb, $6) RETURNING model_id";
    let row = [
        new.activate.into(),
        new.source.into(),
        (new.samples as i64).into(),
        new.last_sample_id.into(),
        Text(new.report.to_string()).into(),
        new.model.to_bytes()?.into(),
    ];
    // The latest calibration is kept, because every training starts from it.
    const PRUNE: &CStr = c"
        DELETE FROM resource_estimator.models
        WHERE model_id IN ((SELECT model_id FROM resource_estimator.models
                            WHERE NOT active AND source <> 'auto_train' ORDER BY model_id DESC OFFSET $1)
                           UNION ALL
                           (SELECT model_id FROM resource_estimator.models
                            WHERE NOT active AND source = 'auto_train' ORDER BY model_id DESC OFFSET $2))
          AND model_id IS DISTINCT FROM
              (SELECT max(model_id) FROM resource_estimator.models WHERE source = 'calibrate')";
    with_write_lock(|| {
        if new.activate {
            spi::run(DEACTIVATE, &[]);
        }
        let model_id = spi::query_value(INSERT, &row, "model_id");
        spi::run(PRUNE, &[MAX_INACTIVE_MODELS.into(), MAX_INACTIVE_AUTO_TRAIN_MODELS.into()]);
        Ok(model_id.unwrap_or_default())
    })
}

/// Returns a stored model or the built-in one. Fails if it does not exist or is damaged.
pub fn find(model_id: i64) -> Result<Model> {
    const FIND: &CStr = c"
        SELECT model_id, last_sample_id, model FROM resource_estimator.models WHERE model_id = $1";
    match with_table(TABLE, || StoredModel::query(FIND, &[model_id.into()]))? {
        Some(stored) => Ok(stored?.model),
        None if model_id == BUILT_IN_ID => built_in(),
        None => Err(Failure::no_such_model(model_id)),
    }
}

/// Makes a model the active one. The built-in model is active when no row is.
pub fn activate(model_id: i64) -> Result<()> {
    with_write_lock(|| {
        find(model_id)?;
        spi::run(DEACTIVATE, &[]);
        spi::run(
            c"UPDATE resource_estimator.models SET active = true WHERE model_id = $1",
            &[model_id.into()],
        );
        Ok(())
    })
}

pub fn delete(model_id: i64) -> Result<()> {
    const DELETE: &CStr =
        c"DELETE FROM resource_estimator.models WHERE model_id = $1 RETURNING active";
    // If the model was active, raising the failure rolls the deletion back.
    with_write_lock(|| match spi::query_value(DELETE, &[model_id.into()], "active") {
        Some(false) => Ok(()),
        Some(true) => Err(Failure::model_is_active(model_id)),
        None => Err(Failure::no_such_model(model_id)),
    })
}

/// Enough of the table's state to tell whether a model has been stored or activated.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Summary {
    active_model_id: Option<i64>,
    newest_model_id: Option<i64>,
    /// The newest sample that any stored model was trained on.
    pub last_sample_id: i64,
}

pub fn summary() -> Result<Summary> {
    const SUMMARY: &CStr = c"
        SELECT max(model_id) FILTER (WHERE active) AS active_model_id,
               max(model_id) AS newest_model_id, max(last_sample_id) AS last_sample_id
        FROM resource_estimator.models";
    let read = |row: &spi::Row| {
        Some(Summary {
            active_model_id: row.get("active_model_id"),
            newest_model_id: row.get("newest_model_id"),
            last_sample_id: row.get("last_sample_id").unwrap_or(0),
        })
    };
    with_table(TABLE, || spi::query(SUMMARY, &[], read).pop().unwrap_or_default())
}

pub fn any_is_younger_than(seconds: i64) -> Result<bool> {
    const YOUNGER: &CStr = c"
        SELECT EXISTS (SELECT FROM resource_estimator.models WHERE trained_at > now() - $1 * interval '1 s')";
    with_table(TABLE, || spi::query_value(YOUNGER, &[seconds.into()], "exists").unwrap_or_default())
}

/// Stores a model, unless someone has stored or activated one since `before`.
pub fn insert_unless_changed(new: &NewModel, before: Summary) -> Result<Option<i64>> {
    with_write_lock(|| (summary()? == before).then(|| insert(new)).transpose())
}

/// Runs `work` under a lock that excludes other writers of the table, but not readers.
fn with_write_lock<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    with_writable_table(TABLE, || {
        spi::run(c"LOCK resource_estimator.models IN SHARE ROW EXCLUSIVE MODE", &[]);
        work()
    })?
}

/// Invalidates every backend's cached model. This does nothing during a restore, while the table
/// does not belong to the extension yet.
pub fn announce_change() {
    if let Some(table) = Table::find(TABLE) {
        table.announce_change();
    }
}
