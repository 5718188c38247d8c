//! What backends share: shared memory, background workers and the locks of the admission queue.

pub mod shmem;
pub(super) mod slots;
pub mod worker;
