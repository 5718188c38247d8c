//! A statement that has been started, and has not yet run.

use pgrx::pg_sys::{self, CommandDest};

use crate::error::Result;
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::ffi::{clock, memory};
use crate::pg::instrument::receiver;
use crate::pg::ipc::slots;
use crate::pg::plan::{self, DescribedPlan, Destination, Naming};

/// Only lent to a hook's policy for the length of one call.
pub struct Started(*mut pg_sys::QueryDesc);

impl Started {
    /// # Safety
    /// `query` is started, and stays so for as long as the result is kept.
    pub(in crate::pg) unsafe fn new(query: *mut pg_sys::QueryDesc) -> Self {
        Self(query)
    }

    pub fn describe(&self) -> Option<DescribedPlan> {
        // SAFETY: the promise of `new`.
        let query = unsafe { Ref::new(self.0) }?;
        let jit_flags = follow!(query, plannedstmt)?.jitFlags;
        let mut described = memory::in_scratch_memory(|| {
            clock::uncounted(|| plan::read_whole(query, jit_flags, Naming::Relations))
        })?;
        // A portal names its receiver only when it runs, and most portals are a client's.
        let destination = match follow!(query, dest)?.mydest {
            CommandDest::DestNone => Destination::Text,
            _ => receiver::destination_of(follow!(query, dest)?),
        };
        destination.mark(&mut described.plan);
        Some(described)
    }

    /// Waits for one of the server's `count` slots, and holds it until the statement ends.
    pub fn take_slot(&self, count: u32) -> Result<()> {
        // SAFETY: the promise of `new`.
        unsafe { slots::take(self.0, count) }
    }
}
