//! Tests of the model crate, on synthetic samples and on stored ones. All are seeded.

mod accuracy_floor;
mod corrections;
mod formats;
mod mart;
mod paper;
mod properties;
mod schedule;
mod synthetic;
mod training;
