//! Tests of the model crate, on synthetic samples and on stored ones. All are seeded.

mod accuracy_floor;
mod any_facts;
mod corrections;
mod formats;
mod interpret;
mod layout;
mod mart;
mod paper;
mod properties;
mod schedule;
mod synthetic;
mod training;
