//! The TPC-H workload. Its data and the text of its queries come from the `tpchgen` crate.
//!
//! - `data` loads the tables, and `skew` makes their values skewed on request.
//! - `queries` fills the templates with parameters.

mod data;
mod queries;
mod skew;

pub use data::load;
pub use queries::Generator;
pub use skew::Skew;
