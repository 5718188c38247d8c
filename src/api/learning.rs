//! The functions that gather samples and train on them.

use resource_model::Usage;
use resource_model::cost::Footprint;
use resource_model::train::Options;

use crate::error::{Failure, Result};
use crate::pg::function::{Arguments, Rows};
use crate::pg::plan::Naming;
use crate::pg::statement;
use crate::store::models;
use crate::store::samples::{self, Source};
use crate::training::Training;
use crate::{calibration, capture, settings};

pub fn measure(arguments: &Arguments) -> Result<Rows> {
    let captures = statement::execute(arguments[0].as_text().unwrap_or_default(), Naming::None)?;

    samples::insert(&captures, Source::Measure, settings::retention().max_samples)?;
    let usage: Usage = captures.iter().map(|capture| capture.sample.usage()).sum();
    let footprints = captures.iter().map(|capture| capture.sample.footprint());
    let Footprint { memory_bytes, temp_bytes } =
        footprints.fold(Footprint::default(), Footprint::then);
    Ok(vec![vec![
        usage.cpu_ms.into(),
        usage.logical_reads.into(),
        (memory_bytes as i64).into(),
        (temp_bytes as i64).into(),
    ]])
}

pub fn flush(_: &Arguments) -> Result<Rows> {
    capture::flush().map(|()| Rows::new())
}

pub fn reset_samples(_: &Arguments) -> Result<Rows> {
    // Samples that are still queued would otherwise turn up afterwards.
    capture::flush().unwrap_or_else(Failure::warn);
    samples::delete_all().map(|()| Rows::new())
}

pub fn train(arguments: &Arguments) -> Result<Rows> {
    let integer =
        |at: usize, name| arguments[at].as_int().ok_or_else(|| Failure::null_argument(name));
    let options = Options {
        iterations: integer(0, "iterations")?.try_into().unwrap_or(0),
        max_leaves: integer(1, "max_leaves")?.try_into().unwrap_or(0),
        learning_rate: arguments[2]
            .as_float()
            .ok_or_else(|| Failure::null_argument("learning_rate"))?,
        seed: integer(3, "seed")? as u64,
    };
    let activate = arguments[4].as_bool().ok_or_else(|| Failure::null_argument("activate"))?;
    options.validate()?;
    capture::flush().unwrap_or_else(Failure::warn);
    let training =
        Training { source: "train", base: models::base()?, options, activate, deadline: None };
    Ok(vec![vec![training.run()?.into()]])
}

pub fn calibrate(arguments: &Arguments) -> Result<Rows> {
    let seconds = arguments[0].as_float().ok_or_else(|| Failure::null_argument("budget"))?;
    Ok(vec![vec![calibration::calibrate(seconds)?.into()]])
}
