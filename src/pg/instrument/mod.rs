//! Measures a statement while it runs, and turns it into a training sample.
//!
//! The executor hooks call this for a statement that `crate::capture` has chosen, or that a
//! function such as `measure` runs. The result is a [`Capture`].
//!
//! - [`query`] holds [`StartedQuery`], the checked handle on a `QueryDesc` that the hooks pass in.
//! - [`recording`] follows one statement from `ExecutorStart` to `ExecutorEnd`: it reads the plan,
//!   attaches a meter, and delivers the sample.
//! - [`diverged`] stops the measuring in a parallel worker whose plan differs from its leader's.
//! - [`meter`] measures the CPU time, logical reads and rows of each plan node.
//! - [`receiver`] stands in for the client when a function runs a statement only to measure it.

pub(super) mod diverged;
pub(super) mod meter;
pub(super) mod query;
pub(super) mod receiver;
pub(super) mod recording;

pub use query::StartedQuery;
pub use recording::Capture;
