//! A trained model: what `train()` stores and `estimate_resources` uses.

use serde::{Deserialize, Serialize};

use super::interval::Intervals;
use crate::correction::Corrections;
use crate::learn::operator_models::OperatorModels;
use crate::learn::scaling::Forms;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub operators: OperatorModels,
    /// The forms of scaling functions that calibration sweeps have chosen.
    pub forms: Forms,
    pub corrections: Corrections,
    pub intervals: Intervals,
    /// Whether the model was trained on the machine that uses it. The built-in model was not.
    pub fits_machine: bool,
    /// The seed that decided which statements were held out of training.
    pub seed: u64,
}

impl Model {
    /// Returns an untrained model, which has only the work terms at their nominal prices.
    pub fn nominal() -> Self {
        Self {
            operators: OperatorModels::nominal(),
            forms: Forms::default(),
            corrections: Corrections::default(),
            intervals: Intervals::default(),
            fits_machine: false,
            seed: 0,
        }
    }
}
