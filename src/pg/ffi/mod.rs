//! Safe access to the server's own interfaces. It depends on no other part of [`crate::pg`].

pub(super) mod catalog;
pub(super) mod clock;
pub(super) mod compat;
pub(super) mod memory;
pub(super) mod node;
mod panic;
mod raise;
pub mod server;
pub mod spi;
pub mod table;
pub(super) mod value;

pub use panic::contained;
pub use value::{Text, Value};
