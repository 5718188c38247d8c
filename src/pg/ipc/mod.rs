//! The server's facilities for working across processes.
//!
//! - [`shmem`] reserves the blocks of shared memory.
//! - [`activity`] lays out the one in which running statements publish their state.
//! - [`worker`] launches and connects the background workers that store samples and train.
//! - [`slots`] makes statements that are over an admission limit wait for their turn.

pub mod activity;
pub mod shmem;
pub mod slots;
pub mod worker;
