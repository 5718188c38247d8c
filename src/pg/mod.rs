//! The boundary with the server: the only module with `unsafe` code.
//!
//! Everything that it hands out is plain data or a safe function. A backend has one thread, and
//! the code here relies on that.

#![allow(unsafe_code)]

pub mod access;
mod catalog;
mod clock;
mod compat;
mod containment;
pub mod explain;
pub mod function;
pub mod hooks;
mod memory;
mod meter;
mod node;
mod notes;
mod plan;
mod raise;
mod receiver;
mod recording;
pub mod server;
pub mod shmem;
mod slots;
pub mod spi;
mod started;
pub mod statement;
mod value;
pub mod worker;

pub use containment::contained;
pub use plan::{DescribedPlan, Labels, Naming};
pub use recording::Capture;
pub use started::Started;
pub use value::Value;
