//! The accuracy benchmark: samples are collected once, and scored as often as the model changes.

pub mod collect;
pub mod export;
pub mod fixtures;
pub mod memory;
pub mod misses;
mod records;
mod scenario;
