//! The stored forms of samples and models.

mod envelope;

use crate::error::{Result, intact};
use crate::estimate::Model;
use crate::sample::Sample;
use envelope::Envelope;

pub const MAX_SAMPLE_BYTES: usize = 4 << 20;
pub const MAX_MODEL_BYTES: usize = 64 << 20;
const SAMPLE: Envelope<MAX_SAMPLE_BYTES> = Envelope { magic: *b"RESS", version: 1 };
const MODEL: Envelope<MAX_MODEL_BYTES> = Envelope { magic: *b"RESM", version: 1 };

impl Sample {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        SAMPLE.seal(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let sample: Self = SAMPLE.open(bytes)?;
        sample.plan.validate()?;
        intact(sample.measurements.len() == sample.plan.nodes.len(), "a node has no measurement")?;
        for measurement in &sample.measurements {
            measurement.counters.validate()?;
            intact(measurement.usage.is_valid(), "a measurement is out of range")?;
        }
        Ok(sample)
    }
}

impl Model {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        MODEL.seal(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let model: Self = MODEL.open(bytes)?;
        model.operators.validate()?;
        intact(
            model.corrections.is_valid() && model.intervals.is_valid(),
            "its feedback is out of range",
        )?;
        Ok(model)
    }
}
