//! Estimates a query plan's CPU time and logical reads with operator-level MART models and
//! scaling functions, after Li, König, Narasayya and Chaudhuri (VLDB 2012).
//!
//! A [`plan::Plan`] and its measurements make a [`Sample`]. Row [`flow`] turns either into totals
//! for each operator, from which come [`features`] and [`work`] terms. [`train::train`] fits
//! combined models to those, and [`Model::estimate`] applies them to a new plan.

#![forbid(unsafe_code)]

pub mod combined;
pub mod contest;
mod digest;
pub mod doubt;
mod envelope;
mod error;
pub mod estimate;
pub mod evaluation;
pub mod features;
pub mod feedback;
pub mod flow;
pub mod mart;
pub mod metrics;
pub mod miss;
mod model;
mod monitor;
mod named;
pub mod operator_models;
pub mod plan;
pub mod ranges;
pub mod report;
mod risk;
pub mod rivals;
mod row;
mod sample;
pub mod scaling;
pub mod schedule;
pub mod selection;
pub mod site;
pub mod train;
mod values;
pub mod work;

pub use digest::Digest;
pub use error::{Error, Result};
pub use model::{MAX_MODEL_BYTES, Model};
pub use monitor::{Monitor, Unwatched};
pub use row::Row;
pub use sample::{Counter, MAX_SAMPLE_BYTES, Measurement, Origin, Resource, Sample, Usage};
pub use values::Values;

/// PostgreSQL's default block size. Another size shifts prices, which training makes up for.
const PAGE_BYTES: f64 = 8192.0;

/// At most `limit` of the items, evenly spaced.
fn thinned<T: Copy>(items: &[T], limit: usize) -> Vec<T> {
    items.iter().copied().step_by(items.len().div_ceil(limit).max(1)).collect()
}
