//! What each operator has to do for its rows, and the memory that this takes.

mod context;
pub(crate) mod memory;
mod pipelines;
pub mod work;

pub use context::NodeContext;
pub use memory::Footprint;
pub use pipelines::Pipelines;
