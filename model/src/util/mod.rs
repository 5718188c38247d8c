//! Containers and hashes that know nothing about plans.

mod digest;
pub mod digest_map;
mod named;
mod values;

pub use digest::Digest;
pub(crate) use named::named_enum;
pub use values::Values;
