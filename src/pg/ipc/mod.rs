//! The server's facilities for working across processes.
//!
//! - [`shmem`] reserves the block of shared memory that holds the capture queue.
//! - [`worker`] launches and connects the background workers that store samples and train.
//! - [`slots`] makes statements that are over an admission limit wait for their turn.

pub mod shmem;
pub mod slots;
pub mod worker;
