//! The learned model of each operator.

pub mod combined;
mod example;
pub mod features;
pub mod mart;
pub mod operator_models;
pub mod scaling;
pub mod selection;

pub use example::Example;
