//! Estimates a query plan's CPU time and logical reads with operator-level MART models and
//! scaling functions, after Li, König, Narasayya and Chaudhuri (VLDB 2012).
//!
//! A [`plan::Plan`] and its measurements make a [`Sample`]. Row [`flow`] turns either into totals
//! for each operator, from which come [`features`] and [`work`] terms. [`train::train`] fits
//! combined models to those, and [`Model::estimate`] applies them to a new plan.

#![forbid(unsafe_code)]

pub mod cardinality;
pub mod correction;
pub mod cost;
mod error;
pub mod estimate;
pub mod eval;
pub mod flow;
mod format;
pub mod learn;
mod monitor;
pub mod plan;
pub mod sample;
pub mod stats;
pub mod train;
mod util;

pub use error::{Error, Result};
pub use estimate::Model;
pub use format::{MAX_MODEL_BYTES, MAX_SAMPLE_BYTES};
pub use monitor::{Monitor, NoMonitor};
pub use sample::{Counter, Measurement, Origin, Resource, Sample, Usage};
pub use util::{Digest, Values};
