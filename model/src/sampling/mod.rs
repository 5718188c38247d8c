//! Decides how often a statement is worth capturing.
//!
//! - `fingerprint.rs` tells statements apart by their text, whatever their constants.
//! - `record.rs` keeps what a statement's samples have used, and spaces out those that repeat it.

mod fingerprint;
mod record;

pub use fingerprint::fingerprint;
pub use record::{CaptureRecord, MAX_INTERVAL_MS, is_misestimated};
