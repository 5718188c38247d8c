//! A trained model: what `train()` stores and `estimate_resources` uses.

use serde::{Deserialize, Serialize};

use super::interval::Intervals;
use crate::correction::Corrections;
use crate::learn::operator_models::OperatorModels;
use crate::learn::scaling::SweptForms;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub operators: OperatorModels,
    /// The forms of scaling functions that calibration sweeps have chosen.
    pub swept_forms: SweptForms,
    pub corrections: Corrections,
    pub intervals: Intervals,
    /// Whether the model was trained on the machine that uses it. The built-in model was not.
    pub trained_on_this_machine: bool,
    /// The seed that decided which statements were held out of training.
    pub seed: u64,
}

impl Model {
    /// Returns an untrained model, which has only the work terms at their nominal prices.
    pub fn nominal() -> Self {
        Self {
            operators: OperatorModels::nominal(),
            swept_forms: SweptForms::default(),
            corrections: Corrections::default(),
            intervals: Intervals::default(),
            trained_on_this_machine: false,
            seed: 0,
        }
    }
}
