//! A trained model: what `train()` stores and `estimate_resources` uses.

use serde::{Deserialize, Serialize};

use crate::envelope::Envelope;
use crate::error::{Result, intact};
use crate::feedback::Feedback;
use crate::operator_models::OperatorModels;
use crate::ranges::Ranges;
use crate::scaling::Forms;

pub const MAX_MODEL_BYTES: usize = 64 << 20;
const FORMAT: Envelope<MAX_MODEL_BYTES> = Envelope { magic: *b"RESM", version: 1 };

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub operators: OperatorModels,
    pub forms: Forms,
    pub feedback: Feedback,
    pub ranges: Ranges,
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
            feedback: Feedback::default(),
            ranges: Ranges::default(),
            fits_machine: false,
            seed: 0,
        }
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        FORMAT.seal(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let model: Self = FORMAT.open(bytes)?;
        model.operators.validate()?;
        intact(
            model.feedback.is_valid() && model.ranges.is_valid(),
            "its feedback is out of range",
        )?;
        Ok(model)
    }
}
