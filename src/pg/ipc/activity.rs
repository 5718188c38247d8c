//! The shared memory in which long statements publish their state, and its readers' copy of it.
//!
//! Each backend has a [`Backend`] entry. A statement whose plan is counted also claims one of a fixed
//! number of [`PlanSlot`]s. Only the statement's own processes write to either, and nobody waits: a
//! reader copies the words, and keeps the copy if the entry's version has not changed meanwhile.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use pgrx::pg_sys;

use super::shmem;

/// Nodes with a lower `plan_node_id` than this are counted. Guessed.
pub const MAX_NODES: usize = 512;
/// The entries after those of the nodes, for sending rows and for compiling.
pub const OUTPUT: usize = MAX_NODES;
pub const JIT: usize = MAX_NODES + 1;
pub const ENTRIES: usize = MAX_NODES + 2;
/// The room for a plan's description. Guessed, to hold some hundreds of nodes.
pub const MAX_PLAN_BYTES: usize = 64 << 10;
/// The most statements whose plans are published at one time. Guessed.
const PLAN_SLOTS: usize = 64;
/// How often a reader tries for an entry whose statements keep changing. Guessed.
const READ_ATTEMPTS: usize = 3;

/// The words of a backend's entry. Times are in nanoseconds, and moments on the monotonic clock.
#[derive(Clone, Copy)]
pub enum Field {
    /// It is odd while a statement is published.
    Version,
    Pid,
    User,
    Database,
    QueryId,
    StartedAt,
    UpdatedAt,
    Cpu,
    Reads,
    Waited,
    Stalled,
    /// The number of the statement's plan slot plus one, or zero.
    PlanSlot,
    /// The entry of that slot where most time went lately, plus one.
    Busiest,
    /// The position in `Operator::ALL` of the operator there, plus one.
    BusiestOperator,
    IsQueued,
    /// For a queued statement: its estimate.
    EstimatedCpu,
    EstimatedReads,
    /// What the backend's parallel workers have used, in all of its statements. A worker that ends moves
    /// its reads to the third word, because the server is about to add them to the leader's.
    WorkersCpu,
    WorkersReads,
    EndedWorkersReads,
    /// It rises whenever any process finds that the plan has moved.
    Advances,
}

/// The words at the start of a plan slot.
#[derive(Clone, Copy)]
pub enum PlanField {
    IsTaken,
    /// The plan has nodes that are not counted.
    IsCut,
    /// The plan had run before this statement began, as that of a cursor may.
    IsResumed,
    /// The CPU time before counting began.
    UncountedCpu,
    /// The length of the description, which is zero until that is complete.
    PlanBytes,
}

/// The words of each node in a plan slot. See `resource_model::sample::NodeSnapshot`.
#[derive(Clone, Copy)]
pub enum NodeField {
    /// The node's position in `Operator::ALL` plus one, or zero if the plan has no such node.
    Operator,
    /// The parent's `plan_node_id`, or [`OUTPUT`].
    Parent,
    /// This and the two positions hold the bits of an `f64`.
    PlannedRows,
    Position,
    FirstPosition,
    Calls,
    ProfiledCalls,
    ProfiledEnds,
    /// The processes that have called it, and those in which it has ended.
    Processes,
    EndedProcesses,
    Examined,
    Batches,
    Cpu,
    Reads,
    Flags,
}

pub const WAS_ACTIVE: u64 = 1;
pub const HAS_ALL_INPUT: u64 = 2;

const BACKEND_WORDS: usize = (Field::Advances as usize + 1).next_multiple_of(8);
const PLAN_HEADER_WORDS: usize = PlanField::PlanBytes as usize + 1;
const NODE_WORDS: usize = NodeField::Flags as usize + 1;
const COUNTER_WORDS: usize = PLAN_HEADER_WORDS + ENTRIES * NODE_WORDS;
const PLAN_WORDS: usize = COUNTER_WORDS + MAX_PLAN_BYTES / 8;

/// These stand in for shared memory that is missing or taken, so that limits work all the same.
static PRIVATE_BACKEND: [AtomicU64; BACKEND_WORDS] = [const { AtomicU64::new(0) }; BACKEND_WORDS];
static PRIVATE_PLAN: [AtomicU64; COUNTER_WORDS] = [const { AtomicU64::new(0) }; COUNTER_WORDS];

/// Returns the size of the block.
pub(super) fn words() -> usize {
    // SAFETY: the server sets the variable before it asks for shared memory, and never again.
    PLAN_SLOTS * PLAN_WORDS + unsafe { pg_sys::MaxBackends } as usize * BACKEND_WORDS
}

#[inline(always)]
pub fn is_available() -> bool {
    shmem::ACTIVITY.get().is_some()
}

/// One backend's entry. None of its methods allocates or panics, so a signal handler may call them.
#[derive(Clone, Copy)]
pub struct Backend(&'static [AtomicU64; BACKEND_WORDS]);

impl Backend {
    pub const PRIVATE: Self = Self(&PRIVATE_BACKEND);

    /// Returns the entry of the process at this index of the PGPROC array.
    pub fn of(proc_number: usize) -> Option<Self> {
        Self::all().nth(proc_number)
    }

    fn all() -> impl Iterator<Item = Self> {
        let words = shmem::ACTIVITY.get().and_then(|all| all.get(PLAN_SLOTS * PLAN_WORDS..));
        words.unwrap_or_default().as_chunks().0.iter().map(Self)
    }

    #[inline(always)]
    pub fn word(self, field: Field) -> &'static AtomicU64 {
        &self.0[field as usize]
    }

    #[inline(always)]
    pub fn get(self, field: Field) -> u64 {
        self.word(field).load(Relaxed)
    }

    pub fn set(self, field: Field, value: u64) {
        self.word(field).store(value, Relaxed);
    }

    pub fn is_published(self) -> bool {
        !self.get(Field::Version).is_multiple_of(2)
    }

    /// Shows the entry to readers, or hides it.
    pub fn set_published(self, is_published: bool) {
        if self.is_published() != is_published {
            self.word(Field::Version).fetch_add(1, Release);
            fence(Release);
        }
    }

    pub fn plan_slot(self) -> Option<PlanSlot> {
        PlanSlot::all().nth((self.word(Field::PlanSlot).load(Acquire) as usize).checked_sub(1)?)
    }

    /// Copies the entry, with `plan`.
    pub fn copy(self, plan: Option<PlanSlot>) -> Published {
        let words =
            |cells: &[AtomicU64]| cells.iter().map(|cell| cell.load(Relaxed)).collect::<Vec<_>>();
        let description = plan.map_or(Vec::new(), |plan| {
            let length = plan.word(PlanField::PlanBytes).load(Acquire) as usize;
            let cells = plan.0[COUNTER_WORDS..].iter();
            cells.flat_map(|cell| cell.load(Relaxed).to_le_bytes()).take(length).collect()
        });
        let counters = plan.map_or(Vec::new(), |plan| words(&plan.0[..COUNTER_WORDS]));
        Published { backend: words(self.0), counters, description }
    }

    fn read(self) -> Option<Published> {
        (0..READ_ATTEMPTS).find_map(|_| {
            let version = self.word(Field::Version).load(Acquire);
            if version.is_multiple_of(2) {
                return Some(None);
            }
            let copy = self.copy(self.plan_slot());
            fence(Acquire);
            (self.get(Field::Version) == version).then_some(Some(copy))
        })?
    }
}

/// Returns the statements that are published now, or only that of one process.
pub fn statements(pid: Option<i32>) -> impl Iterator<Item = Published> {
    let is_wanted = move |found: u64| pid.is_none_or(|pid| found as i32 == pid);
    let copies =
        Backend::all().filter(move |own| is_wanted(own.get(Field::Pid))).filter_map(Backend::read);
    copies.filter(move |own| is_wanted(own.get(Field::Pid)))
}

/// The counters and the description of one plan. A signal handler may call all but `describe`.
#[derive(Clone, Copy)]
pub struct PlanSlot(&'static [AtomicU64]);

impl PartialEq for PlanSlot {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl PlanSlot {
    pub const PRIVATE: Self = Self(&PRIVATE_PLAN);

    fn all() -> impl Iterator<Item = Self> {
        shmem::ACTIVITY
            .get()
            .unwrap_or_default()
            .chunks_exact(PLAN_WORDS)
            .take(PLAN_SLOTS)
            .map(Self)
    }

    /// Takes a free slot and empties it. Returns it with the value for [`Field::PlanSlot`]. If none is
    /// free, that is zero and the slot is private.
    pub fn claim() -> (Self, u64) {
        let take = |slot: &Self| {
            slot.word(PlanField::IsTaken).compare_exchange(0, 1, Acquire, Relaxed).is_ok()
        };
        let (slot, number) =
            Self::all().zip(1..).find(|(slot, _)| take(slot)).unwrap_or((Self::PRIVATE, 0));
        slot.0[1..COUNTER_WORDS].iter().for_each(|cell| cell.store(0, Relaxed));
        (slot, number)
    }

    pub fn release(self) {
        self.word(PlanField::IsTaken).store(0, Release);
    }

    pub fn is_shared(self) -> bool {
        self.0.len() == PLAN_WORDS
    }

    pub fn word(self, field: PlanField) -> &'static AtomicU64 {
        &self.0[field as usize]
    }

    pub fn node(self, id: usize, field: NodeField) -> &'static AtomicU64 {
        &self.0[node_word(id, field)]
    }

    /// Stores the description, and returns whether it fits.
    pub fn describe(self, bytes: &[u8]) -> bool {
        let cells = &self.0[COUNTER_WORDS..];
        if bytes.len() > cells.len() * 8 {
            return false;
        }
        cells.iter().zip(shmem::pack(bytes)).for_each(|(cell, word)| cell.store(word, Relaxed));
        self.word(PlanField::PlanBytes).store(bytes.len() as u64, Release);
        true
    }
}

fn node_word(id: usize, field: NodeField) -> usize {
    PLAN_HEADER_WORDS + id.min(ENTRIES - 1) * NODE_WORDS + field as usize
}

/// A copy of what one statement has published. Without a plan slot, that slot's words read as zero.
#[derive(Clone)]
pub struct Published {
    backend: Vec<u64>,
    counters: Vec<u64>,
    /// An encoded `RunningPlan`, or nothing.
    pub description: Vec<u8>,
}

impl Published {
    pub fn get(&self, field: Field) -> u64 {
        self.backend[field as usize]
    }

    pub fn has_plan(&self) -> bool {
        !self.counters.is_empty()
    }

    pub fn plan(&self, field: PlanField) -> u64 {
        self.counters.get(field as usize).copied().unwrap_or(0)
    }

    pub fn node(&self, id: usize, field: NodeField) -> u64 {
        self.counters.get(node_word(id, field)).copied().unwrap_or(0)
    }
}
