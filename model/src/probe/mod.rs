//! Decides what a probe samples, and for how long. The server carries that out and reports a
//! [`PartialRun`](crate::PartialRun), which `cardinality/partial/` turns into row counts.
//!
//! - `budget.rs` divides the probe's time into rounds, each of which runs the plan anew.
//! - `strategy.rs` finds the nodes that drive the plan's pipelines, and gives each a share of a round.
//! - `pace.rs` decides during a round when a driver stops, and how many of its rows it hands on.
//! - `misestimate.rs` finds where the planner was most wrong.

mod budget;
mod misestimate;
mod pace;
mod strategy;

pub use budget::Budget;
pub use misestimate::Misestimate;
pub use pace::{Pace, Progress};
pub use strategy::{Driver, Strategy};
