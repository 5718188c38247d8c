//! An estimate as people and their tools read it.

mod annotate;
mod json;
mod outline;
mod summary;
mod text;
mod units;
mod warnings;

pub use annotate::annotate;
pub use json::json;
pub use summary::excess;
pub use text::{stable_text, text};
pub use warnings::warnings;
