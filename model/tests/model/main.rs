//! Tests of the model crate, on synthetic samples and on stored ones. All are seeded.

mod accuracy_floor;
mod any_facts;
mod bounds;
mod corrections;
mod duration;
mod flow;
mod formats;
mod interpret;
mod layout;
mod mart;
mod memory;
mod paper;
mod partial;
mod plans;
mod progress;
mod properties;
mod sampling;
mod schedule;
mod speed;
mod synthetic;
mod training;
mod values;
mod warnings;
