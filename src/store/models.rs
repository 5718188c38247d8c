//! The table `models`, and each backend's copy of the active one.
//!
//! A trigger on the table announces every change through the server's cache invalidation, which
//! is transactional and reaches standbys. So an estimate reads the table only after a change.

use std::cell::RefCell;
use std::ffi::CStr;
use std::rc::Rc;

use resource_model::Model;

use super::{with_table, writing};
use crate::error::{Failure, Result};
use crate::pg::ffi::table::{Table, TableRow};
use crate::pg::ffi::{Value, spi};

const TABLE: &CStr = c"models";
const DEACTIVATE: &CStr = c"UPDATE resource_estimator.models SET active = false WHERE active";
/// Those from background training are counted apart, so that they never push a user's out.
const MAX_INACTIVE: i64 = 10;
const MAX_INACTIVE_AUTOMATIC: i64 = 3;
pub const BUILT_IN_ID: i64 = 0;
/// Made by `make builtin-model`.
const BUILT_IN: &[u8] = include_bytes!("../../data/builtin.model");

pub struct Stored {
    pub model_id: i64,
    /// The newest sample that the model was trained on; later ones are unseen.
    pub last_sample_id: i64,
    pub model: Model,
}

impl Stored {
    /// From a row of `model_id`, `last_sample_id` and `model`; without one, the built-in model.
    fn from_row(row: Option<&Vec<Value>>) -> Result<Self> {
        match row {
            Some(row) => Self::decode(&row[0], &row[1], row[2].as_bytes()),
            None => Self::decode(&BUILT_IN_ID.into(), &Value::Null, Some(BUILT_IN)),
        }
    }

    fn decode(model_id: &Value, last_sample_id: &Value, bytes: Option<&[u8]>) -> Result<Self> {
        let (model_id, bytes) = (model_id.as_int().unwrap_or_default(), bytes.unwrap_or_default());
        let model =
            Model::from_bytes(bytes).map_err(|cause| Failure::unusable_model(model_id, &cause))?;
        Ok(Self { model_id, last_sample_id: last_sample_id.as_int().unwrap_or(0), model })
    }
}

/// What the table last gave, which for a damaged model is the error.
#[derive(Clone)]
struct Cached {
    model: Result<Rc<Stored>>,
    /// False while the table is being read again, and if that came to nothing.
    is_current: bool,
}

thread_local! {
    static ACTIVE: RefCell<Option<Cached>> = const { RefCell::new(None) };
    static SHARED_BUILT_IN: Result<Rc<Stored>> = Stored::from_row(None).map(Rc::new);
}

pub fn active() -> Result<Rc<Stored>> {
    read_active(true).unwrap_or_else(|| Err(Failure::not_installed()))
}

/// For what the library does in any database, with or without the extension. It never waits:
/// behind a lock, the last model read stays in use, or else the built-in one answers.
pub fn active_or_built_in() -> Result<Rc<Stored>> {
    read_active(false).unwrap_or_else(|| SHARED_BUILT_IN.with(Clone::clone))
}

/// Rises whenever the active model may have changed.
pub fn changes_seen() -> u64 {
    Table::changes_seen()
}

/// `None` if the table is missing, or out of reach with nothing read from it before.
fn read_active(wait: bool) -> Option<Result<Rc<Stored>>> {
    let cached = ACTIVE.with_borrow(Clone::clone);
    if let Some(Cached { model, is_current: true }) = &cached
        && Table::watched_is_unchanged()
    {
        return Some(model.clone());
    }
    ACTIVE.set(cached.clone().map(|cached| Cached { is_current: false, ..cached }));
    let table = Table::find(TABLE)?;
    // Before the read, so that a change during it is not missed.
    table.watch();
    let decode = |row: &TableRow| {
        Stored::decode(&row.value(c"model_id"), &row.value(c"last_sample_id"), row.bytes(c"model"))
            .map(Rc::new)
    };
    let Some(stored) = table.flagged_row(c"active", wait, decode) else {
        return cached.filter(|_| !wait).map(|cached| cached.model);
    };
    let model = stored.unwrap_or_else(|| SHARED_BUILT_IN.with(Clone::clone));
    ACTIVE.set(Some(Cached { model: model.clone(), is_current: true }));
    Some(model)
}

pub fn built_in() -> Result<Model> {
    Stored::from_row(None).map(|stored| stored.model)
}

/// What training starts from: the latest calibration, or else the built-in model. It is never
/// the active model as such, which would make each training depend on the one before.
pub fn base() -> Result<Model> {
    const LATEST: &CStr = c"
        SELECT model_id, last_sample_id, model FROM resource_estimator.models
        WHERE source = 'calibrate' ORDER BY model_id DESC LIMIT 1";
    let rows = with_table(TABLE, |_| spi::run(LATEST, &[]))?;
    // Training is how a damaged model is replaced, so one must not stand in its way.
    Stored::from_row(rows.first()).map(|stored| stored.model).or_else(|_| built_in())
}

pub struct NewModel<'a> {
    pub model: &'a Model,
    /// The function that made it.
    pub source: &'static str,
    pub samples: usize,
    pub last_sample_id: i64,
    pub report: serde_json::Value,
    pub activate: bool,
}

/// Stores a model, and returns its `model_id`.
pub fn insert(new: &NewModel) -> Result<i64> {
    const INSERT: &CStr = c"
        INSERT INTO resource_estimator.models (active, source, samples, last_sample_id, report, model)
        VALUES ($1, $2, $3, $4, $5::jsonb, $6) RETURNING model_id";
    let row = [
        new.activate.into(),
        new.source.into(),
        new.samples.into(),
        new.last_sample_id.into(),
        new.report.to_string().into(),
        new.model.to_bytes()?.into(),
    ];
    // The latest calibration stays, as every training starts from it.
    const PRUNE: &CStr = c"
        DELETE FROM resource_estimator.models
        WHERE model_id IN ((SELECT model_id FROM resource_estimator.models
                            WHERE NOT active AND source <> 'auto_train' ORDER BY model_id DESC OFFSET $1)
                           UNION ALL
                           (SELECT model_id FROM resource_estimator.models
                            WHERE NOT active AND source = 'auto_train' ORDER BY model_id DESC OFFSET $2))
          AND model_id IS DISTINCT FROM
              (SELECT max(model_id) FROM resource_estimator.models WHERE source = 'calibrate')";
    changing(|| {
        if new.activate {
            spi::run(DEACTIVATE, &[]);
        }
        let inserted = spi::run(INSERT, &row);
        spi::run(PRUNE, &[MAX_INACTIVE.into(), MAX_INACTIVE_AUTOMATIC.into()]);
        Ok(inserted.first().and_then(|row| row[0].as_int()).unwrap_or_default())
    })
}

/// Fails if there is no such model, or if it cannot be used.
pub fn find(model_id: i64) -> Result<Model> {
    const FIND: &CStr = c"SELECT model_id, last_sample_id, model FROM resource_estimator.models WHERE model_id = $1";
    let rows = with_table(TABLE, |_| spi::run(FIND, &[model_id.into()]))?;
    if rows.is_empty() && model_id != BUILT_IN_ID {
        return Err(Failure::no_such_model(model_id));
    }
    Stored::from_row(rows.first()).map(|stored| stored.model)
}

pub fn activate(model_id: i64) -> Result<()> {
    changing(|| {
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
    // An error undoes the deletion.
    changing(|| {
        match spi::run(DELETE, &[model_id.into()]).first().and_then(|row| row[0].as_bool()) {
            Some(false) => Ok(()),
            Some(true) => Err(Failure::model_is_active(model_id)),
            None => Err(Failure::no_such_model(model_id)),
        }
    })
}

/// The state of the table in brief.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Summary {
    active_model_id: Option<i64>,
    newest_model_id: Option<i64>,
    /// The newest sample that any stored model was trained on.
    pub last_sample_id: i64,
}

pub fn summary() -> Result<Summary> {
    const SUMMARY: &CStr = c"
        SELECT max(model_id) FILTER (WHERE active), max(model_id), max(last_sample_id) FROM resource_estimator.models";
    let row = with_table(TABLE, |_| spi::run(SUMMARY, &[]))?.remove(0);
    Ok(Summary {
        active_model_id: row[0].as_int(),
        newest_model_id: row[1].as_int(),
        last_sample_id: row[2].as_int().unwrap_or(0),
    })
}

/// Stores a model, unless someone has stored or activated one since `before`.
pub fn insert_unless_changed(new: &NewModel, before: Summary) -> Result<Option<i64>> {
    changing(|| (summary()? == before).then(|| insert(new)).transpose())
}

/// Those who change the table take turns; readers are not held up.
fn changing<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    writing(TABLE, || {
        spi::run(c"LOCK resource_estimator.models IN SHARE ROW EXCLUSIVE MODE", &[]);
        work()
    })?
}

/// Does nothing while the extension is being restored and does not yet own its table.
pub fn announce_change() {
    if let Some(table) = Table::find(TABLE) {
        table.announce_change();
    }
}
