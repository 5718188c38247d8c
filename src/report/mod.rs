//! Formats a `StatementEstimate` for people and their tools. Nothing is estimated here.
//!
//! - `outline` pairs each plan node with the lines that EXPLAIN prints for it.
//! - `text` and `json` write the reports of `explain_resources()` from that outline.
//! - `annotate` adds estimates to the server's own output, for `EXPLAIN (RESOURCES)`.
//! - `summary` words the totals for all of these, and the message for an exceeded limit.
//! - `warnings` words the warnings on an estimate.
//! - `probe` words what a probe has seen.
//! - `running` writes the report of `explain_running()`, and the error of a runaway.
//! - `units` formats times, counts and sizes.

mod annotate;
mod json;
mod outline;
mod probe;
mod running;
mod summary;
mod text;
mod units;
mod warnings;

pub use annotate::annotate;
pub use json::json;
pub use running::{runaway, running};
pub use summary::limit_violation;
pub use text::{stable_text, text};
pub use warnings::{warnings, warnings_with_elapsed};
