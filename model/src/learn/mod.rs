//! The learned model of each operator: a scaling function times boosted trees.
//!
//! - `features/` describes a plan node as a vector of numbers.
//! - `example.rs` pairs those features and the node's work terms with its measured usage.
//! - `scaling/` defines scaling functions. Its `mod.rs` tells how one is chosen, first in training
//!   and then by out ratio for each estimate.
//! - `mart/` is gradient boosting, and knows nothing about plans.
//! - `combined.rs` joins one scaling function and its trees into a combined model.
//! - `operator_models.rs` holds the combined models of all operators, and applies them to a plan.
//!
//! The `train` module decides which of these models to fit, and on which samples.

pub mod combined;
mod example;
pub mod features;
pub mod mart;
pub mod operator_models;
pub mod scaling;

pub use example::Example;
