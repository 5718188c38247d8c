//! What each operator has to do for its rows, and the memory that this takes. Nothing here is
//! learned, except the prices of the work terms.
//!
//! - `context` gives a node together with its row flow, which is the input of everything else.
//! - `row_size` says how many bytes an operator holds for a row, and so whether it spills.
//! - `work` counts an operator's work terms, and fits their prices.
//! - `memory` counts an operator's memory and temporary files.
//! - `pipelines` splits a plan at its blocking operators.

mod context;
pub(crate) mod memory;
mod pipelines;
mod row_size;
pub mod work;

pub use context::NodeContext;
pub use memory::Footprint;
pub use pipelines::Pipelines;
pub use row_size::RowSizes;
