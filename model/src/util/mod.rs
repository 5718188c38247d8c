//! Containers and hashes that know nothing about plans.
//!
//! - `digest` hashes names and conditions, and `digest_map` is a bounded map with such keys.
//! - `named` declares the enums that are stored by position.
//! - `values` is a sparse map from such an enum to numbers.

mod digest;
pub mod digest_map;
mod named;
mod values;

pub use digest::Digest;
pub(crate) use named::named_enum;
pub use values::Values;
