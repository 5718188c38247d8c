//! The stored forms of samples and models: which sections each has, and what decoding checks.
//!
//! | value | sections of format 1 | added by format 2 |
//! | --- | --- | --- |
//! | sample | plan, measurements, origin | node facts, catalog |
//! | model | model | row sizes, the sources of corrections, factors of functions and of durations |
//!
//! A body may end before any added section, which then takes its default. So format 1 needs no
//! conversion, and format 2 can take further sections at its end. `envelope` has the bytes.

mod envelope;

use crate::error::{Result, intact};
use crate::estimate::Model;
use crate::facts::PlanFacts;
use crate::sample::{RawSample, RunningPlan, Sample};
use envelope::Envelope;

/// The largest values that are stored. Both limits are guessed, to be far above any usual size.
pub const MAX_SAMPLE_BYTES: usize = 4 << 20;
pub const MAX_MODEL_BYTES: usize = 64 << 20;

const SAMPLE: Envelope = Envelope { magic: *b"RESS", max_bytes: MAX_SAMPLE_BYTES };
const MODEL: Envelope = Envelope { magic: *b"RESM", max_bytes: MAX_MODEL_BYTES };
const RUNNING_PLAN: Envelope = Envelope { magic: *b"RESP", max_bytes: MAX_SAMPLE_BYTES };

impl RawSample {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let Self { facts: PlanFacts { reported, nodes, catalog }, measurements, origin } = self;
        SAMPLE.seal(&(reported, measurements, origin, nodes, catalog))
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let sample = SAMPLE.open(bytes, |sections| {
            let (reported, measurements, origin) = sections.required()?;
            let (nodes, catalog) = sections.optional()?;
            Ok(Self { facts: PlanFacts { reported, nodes, catalog }, measurements, origin })
        })?;
        sample.facts.validate()?;
        let nodes = sample.facts.reported.nodes.len();
        intact(sample.measurements.len() == nodes, "a node has no measurement")?;
        for measurement in &sample.measurements {
            measurement.counters.validate()?;
            intact(measurement.usage.is_valid(), "a measurement is out of range")?;
        }
        Ok(sample)
    }
}

impl Sample {
    /// Decodes a stored [`RawSample`], and interprets it.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        RawSample::from_bytes(bytes).map(RawSample::interpret)
    }
}

impl Model {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        MODEL.seal(&(
            self,
            self.operators.row_sizes,
            &self.corrections.sources,
            &self.corrections.functions,
            self.corrections.rows.is_restrained,
            &self.corrections.durations,
        ))
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let model = MODEL.open(bytes, |sections| {
            let mut model: Self = sections.required()?;
            model.operators.row_sizes = sections.optional()?;
            model.corrections.sources = sections.optional()?;
            model.corrections.functions = sections.optional()?;
            model.corrections.rows.is_restrained = sections.optional()?;
            model.corrections.durations = sections.optional()?;
            Ok(model)
        })?;
        model.operators.validate()?;
        intact(
            model.corrections.is_valid() && model.intervals.is_valid(),
            "its corrections or intervals are out of range",
        )?;
        Ok(model)
    }
}

/// This form is never stored. It passes through shared memory, between processes of one release.
impl RunningPlan {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let facts = self.facts.as_ref().map(|own| (&own.reported, &own.nodes, &own.catalog));
        RUNNING_PLAN.seal(&(&self.ids, &self.relations, facts))
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (ids, relations, facts): (Vec<u32>, Vec<Vec<u8>>, Option<_>) =
            RUNNING_PLAN.open(bytes, |sections| sections.required())?;
        let facts = facts.map(|(reported, nodes, catalog)| PlanFacts { reported, nodes, catalog });
        facts.as_ref().map(PlanFacts::validate).transpose()?;
        Ok(Self { ids, relations, facts })
    }
}
