//! Background training: when it is due, and whether its model becomes the active one.
//!
//! It has three steps, `TrainingInputs::load`, `TrainingInputs::train` and `Candidate::store`, so
//! that the long one in the middle needs no transaction. A sample is new if it came after those
//! that any stored model was trained on.

use std::rc::Rc;

use resource_model::eval::{report, validation};
use resource_model::train::{Options, train};
use resource_model::{Model, Monitor, Sample};
use serde_json::json;

use crate::error::Result;
use crate::store::models::{self, NewModel, StoredModel, Summary};
use crate::store::samples;

/// Training is never due with fewer new samples than this. Drift is also checked on this many of
/// the newest samples. Guessed.
const MIN_NEW_SAMPLES: i64 = 50;
/// Training is due when there are at most this many old samples for each new one. Guessed.
const MAX_OLD_PER_NEW: i64 = 4;
/// Takes the place of `MAX_OLD_PER_NEW` when the active model has drifted. Guessed.
const MAX_OLD_PER_NEW_IN_DRIFT: i64 = 100;
/// Drift is reason enough, however many old samples there are, this long after the last training.
/// Guessed.
const DRIFT_SECONDS: i64 = 600;
/// The heaviest new sample of this many plan shapes is checked for news too. Guessed.
const HEAVIEST_SAMPLES: i64 = 50;

/// The validation set gets one sample for this many new ones. Guessed.
const NEW_PER_VALIDATION_SAMPLE: usize = 5;
/// The largest size of the validation set. Guessed.
const MAX_VALIDATION_SAMPLES: usize = 1000;

/// Returns whether enough new samples have arrived to train again, and have something to teach.
pub fn is_due() -> Result<bool> {
    let last_sample_id = models::summary()?.last_sample_id;
    let (new, old) = samples::count_newer_and_older(last_sample_id, MAX_OLD_PER_NEW_IN_DRIFT + 1)?;
    // Known statements give few samples, so a large table may take days to grow by a hundredth.
    if new < MIN_NEW_SAMPLES
        || (old > new * MAX_OLD_PER_NEW_IN_DRIFT && models::any_is_younger_than(DRIFT_SECONDS)?)
    {
        return Ok(false);
    }
    let Ok(active) = models::active() else { return Ok(true) };
    let newest = samples::newest(MIN_NEW_SAMPLES)?;
    if old > new * MAX_OLD_PER_NEW {
        return Ok(validation::has_drifted(&active.model, &newest.iter().collect::<Vec<_>>()));
    }
    let heaviest = samples::heaviest_after(last_sample_id, HEAVIEST_SAMPLES)?;
    Ok(validation::has_news(&active.model, &newest, &heaviest))
}

/// Everything that a training reads from the tables.
pub struct TrainingInputs {
    models_at_load: Summary,
    /// The samples with their `sample_id`, oldest first.
    samples: Vec<(i64, Sample)>,
    base: Model,
    /// The model to compare with, or `None` if the active model is damaged.
    active: Option<Rc<StoredModel>>,
}

/// A trained model that is not yet stored.
pub struct Candidate {
    models_at_load: Summary,
    model: Model,
    samples: usize,
    last_sample_id: i64,
    report: serde_json::Value,
    /// True if its validation error is lower than that of the active model, or that one is damaged.
    is_better: bool,
}

impl TrainingInputs {
    pub fn load() -> Result<Self> {
        Ok(Self {
            models_at_load: models::summary()?,
            samples: samples::load()?,
            base: models::base()?,
            active: models::active().ok(),
        })
    }

    /// Trains a model, and compares it with the active one. The newest samples are held out as the
    /// validation set, because neither model has then seen them.
    pub fn train(self, monitor: &mut dyn Monitor) -> resource_model::Result<Candidate> {
        let new = self
            .samples
            .iter()
            .filter(|(sample_id, _)| *sample_id > self.models_at_load.last_sample_id)
            .count();
        let train_len = self.samples.len()
            - new.div_ceil(NEW_PER_VALIDATION_SAMPLE).min(MAX_VALIDATION_SAMPLES);
        let all: Vec<&Sample> = self.samples.iter().map(|(_, sample)| sample).collect();
        let (train_set, validation_set) = all.split_at(train_len);

        let options = Options::default();
        let trained = train(train_set, &self.base, &options, monitor)?;
        let candidate_error =
            validation::mean_ratio_error(&trained.model, validation_set, monitor)?;
        let active_error = self
            .active
            .as_ref()
            .map(|active| validation::mean_ratio_error(&active.model, validation_set, monitor))
            .transpose()?;
        let mut report = report::training_report(&trained, train_set, &options);
        // These keys are part of the released format of `models.report`.
        report["contest"] = json!({
            "statements": validation_set.len(),
            "ratio_error": candidate_error,
            "rival_model_id": self.active.map(|active| active.model_id),
            "rival_ratio_error": active_error,
        });
        Ok(Candidate {
            models_at_load: self.models_at_load,
            model: trained.model,
            samples: train_len,
            last_sample_id: self.samples[train_len - 1].0,
            report,
            is_better: active_error.is_none_or(|active_error| candidate_error < active_error),
        })
    }
}

impl Candidate {
    /// Stores the model, and activates it if it is better. A worse model is stored too: its report
    /// shows why it is not active, and its `last_sample_id` keeps the same samples from making
    /// training due again. Nothing is stored if a model was stored or activated meanwhile.
    pub fn store(self) -> Result<()> {
        let Self { models_at_load, model, samples, last_sample_id, report, is_better } = self;
        let new = NewModel {
            model: &model,
            source: "auto_train",
            samples,
            last_sample_id,
            report,
            activate: is_better,
        };
        models::insert_unless_changed(&new, models_at_load).map(drop)
    }
}
