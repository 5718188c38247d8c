//! Training that nobody asked for: when it is due, and whether its model goes live.
//!
//! It has three steps, so that the long one in the middle needs no transaction.

use std::rc::Rc;

use resource_model::eval::{report, validation};
use resource_model::train::{Options, train};
use resource_model::{Model, Monitor, Sample};
use serde_json::json;

use crate::error::Result;
use crate::store::models::{self, NewModel, Stored, Summary};
use crate::store::samples;

/// Training is due after this many new samples, provided that they are one for every few old ones.
const MIN_NEW: i64 = 50;
const OLD_PER_NEW: i64 = 4;
/// The same when the active model's error has drifted, as the newest `MIN_NEW` samples show.
const OLD_PER_NEW_IN_DRIFT: i64 = 100;
/// One new sample in this many is kept from training, to judge both models by.
const NEW_PER_JUDGE: usize = 5;
const MAX_JUDGES: usize = 1000;

pub fn is_due() -> Result<bool> {
    let (new, old) =
        samples::count_around(models::summary()?.last_sample_id, OLD_PER_NEW_IN_DRIFT + 1)?;
    if new < MIN_NEW || old > new * OLD_PER_NEW_IN_DRIFT {
        return Ok(false);
    }
    if old <= new * OLD_PER_NEW {
        return Ok(true);
    }
    let newest = samples::newest(MIN_NEW)?;
    Ok(models::active().map_or(true, |active| {
        validation::has_drifted(&active.model, &newest.iter().collect::<Vec<_>>())
    }))
}

pub struct Inputs {
    before: Summary,
    samples: Vec<(i64, Sample)>,
    base: Model,
    /// `None` if the active model is damaged.
    incumbent: Option<Rc<Stored>>,
}

pub struct Challenger {
    before: Summary,
    model: Model,
    samples: usize,
    last_sample_id: i64,
    report: serde_json::Value,
    wins: bool,
}

impl Inputs {
    pub fn load() -> Result<Self> {
        Ok(Self {
            before: models::summary()?,
            samples: samples::load()?,
            base: models::base()?,
            incumbent: models::active().ok(),
        })
    }

    /// The newest samples judge, as no stored model has seen them.
    pub fn train(self, monitor: &mut dyn Monitor) -> resource_model::Result<Challenger> {
        let new = self
            .samples
            .iter()
            .filter(|(sample_id, _)| *sample_id > self.before.last_sample_id)
            .count();
        let taught = self.samples.len() - new.div_ceil(NEW_PER_JUDGE).min(MAX_JUDGES);
        let all: Vec<&Sample> = self.samples.iter().map(|(_, sample)| sample).collect();
        let (teachers, judges) = all.split_at(taught);

        let options = Options::default();
        let trained = train(teachers, &self.base, &options, monitor)?;
        let own = validation::mean_ratio_error(&trained.model, judges, monitor)?;
        let to_beat = self
            .incumbent
            .as_ref()
            .map(|active| validation::mean_ratio_error(&active.model, judges, monitor))
            .transpose()?;
        let mut report = report::training_report(&trained, teachers, &options);
        report["contest"] = json!({
            "statements": judges.len(),
            "ratio_error": own,
            "rival_model_id": self.incumbent.map(|active| active.model_id),
            "rival_ratio_error": to_beat,
        });
        Ok(Challenger {
            before: self.before,
            model: trained.model,
            samples: taught,
            last_sample_id: self.samples[taught - 1].0,
            report,
            wins: to_beat.is_none_or(|to_beat| own < to_beat),
        })
    }
}

impl Challenger {
    /// A loser is stored too: it shows why, and marks the samples that have had their turn.
    pub fn store(self) -> Result<()> {
        let Self { before, model, samples, last_sample_id, report, wins } = self;
        let new = NewModel {
            model: &model,
            source: "auto_train",
            samples,
            last_sample_id,
            report,
            activate: wins,
        };
        models::insert_unless_changed(&new, before).map(drop)
    }
}
