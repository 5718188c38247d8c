//! The accuracy benchmark. Samples are collected once, and scored as often as the model changes.
//!
//! - `collect` runs the workloads, and `records` stores their samples.
//! - `texts` estimates them from the text that pg_stat_statements keeps.
//! - `scenario` says which sets each row of the benchmark trains and tests on.
//! - `export` writes the estimates for `python/accuracy.py`, with the scores from `memory`.
//! - `misses` prints the largest errors, for work on the model.
//! - `fixtures` copies some samples to the model crate's tests.

pub mod collect;
pub mod export;
pub mod fixtures;
pub mod memory;
pub mod misses;
mod records;
mod scenario;
mod texts;
