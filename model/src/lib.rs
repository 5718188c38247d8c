//! Estimates a query plan's CPU time and logical reads with operator-level MART models and
//! scaling functions, after Li, König, Narasayya and Chaudhuri (VLDB 2012).
//!
//! The modules are listed in the order in which a plan becomes an estimate, and each depends only
//! on those before it. `stats` and `util` come first, and know nothing about plans.
//!
//! 1. [`plan`], [`facts`] and [`sample`] are the data: a plan, what the server reports about one,
//!    and a measured run of one.
//! 2. [`interpret`] adds the guesses about single nodes to the facts, which gives a [`plan::Plan`].
//! 3. [`cardinality`] corrects the planner's row counts.
//! 4. [`flow`] turns them into totals over all loops and processes.
//! 5. [`cost`] counts each operator's work and memory.
//! 6. [`learn`] holds each operator's model, which turns features and work into CPU time and reads.
//! 7. [`correction`] adjusts those by what the workload has shown.
//! 8. [`estimate`] runs steps 3 to 7, and adds intervals and warnings.
//! 9. [`probe`] decides what a probe samples, and for how long. [`progress`] says how far a
//!    running statement has got. [`sampling`] decides how often a statement is captured.
//! 10. [`train`] fits a [`Model`] to samples, [`eval`] scores one, and `format` stores both.

#![forbid(unsafe_code)]

pub mod cardinality;
pub mod correction;
pub mod cost;
mod error;
pub mod estimate;
pub mod eval;
pub mod facts;
pub mod flow;
mod format;
pub mod interpret;
pub mod learn;
mod monitor;
pub mod plan;
pub mod probe;
pub mod progress;
pub mod sample;
pub mod sampling;
pub mod stats;
pub mod train;
mod util;

pub use error::{Error, Result};
pub use estimate::Model;
pub use format::{MAX_MODEL_BYTES, MAX_SAMPLE_BYTES};
pub use monitor::{Monitor, NoMonitor};
pub use sample::{
    Counter, Measurement, Origin, PartialNode, PartialRun, RawSample, Resource, Sample, Usage,
};
pub use util::{Digest, Values};
