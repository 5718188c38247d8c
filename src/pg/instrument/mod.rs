//! Measures a statement while it runs.

pub(super) mod meter;
pub(super) mod receiver;
pub(super) mod recording;

pub use recording::Capture;
