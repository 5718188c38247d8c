//! A trained model: what `train()` stores and `estimate_resources` uses.

use serde::{Deserialize, Serialize};

use super::interval::Intervals;
use crate::correction::Corrections;
use crate::learn::operator_models::OperatorModels;
use crate::learn::scaling::Forms;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub operators: OperatorModels,
    pub forms: Forms,
    pub corrections: Corrections,
    pub intervals: Intervals,
    /// Whether its samples are taken to be from the machine that it is used on.
    pub fits_machine: bool,
    /// Decides which statements were held out.
    pub seed: u64,
}

impl Model {
    /// Work terms at their nominal prices: what can be said before any measurement.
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
