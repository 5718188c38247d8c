//! The units of work that operators are built from, each with a nominal price.
//!
//! A nominal price is only where fitting starts, and what it falls back on without evidence.

use crate::plan::Step;
use crate::sample::Resource;
use crate::util::named_enum;

/// Declares [`Term`]. CPU prices are in nanoseconds and read prices in pages.
macro_rules! terms {
    ($($(#[$doc:meta])* $term:ident = $name:literal, $resource:ident $price:literal;)+) => {
        named_enum! {
            pub enum Term { $($(#[$doc])* $term = $name,)+ }
        }

        impl Term {
            pub fn resource(self) -> Resource {
                match self { $(Self::$term => Resource::$resource,)+ }
            }

            fn price(self) -> f64 {
                match self { $(Self::$term => $price,)+ }
            }
        }
    };
}

terms! {
    FirstCall = "first call", Cpu 1500.0;
    Loop = "loop", Cpu 60.0;
    Row = "row", Cpu 15.0;
    InputRow = "input row", Cpu 15.0;
    Projection = "projection", Cpu 10.0;
    DeformedColumn = "deformed column", Cpu 6.0;
    CompiledColumn = "compiled column", Cpu 3.0;
    CompiledStep = "compiled step", Cpu 2.0;
    FixedKey = "fixed key", Cpu 12.0;
    NumericKey = "numeric key", Cpu 40.0;
    TextKey = "text key", Cpu 35.0;

    ScanStart = "scan start", Cpu 4000.0;
    ScannedTuple = "scanned tuple", Cpu 35.0;
    ScannedPage = "scanned page", Cpu 500.0;
    /// A page of a table so large that scans use a ring buffer, and so seldom find it cached.
    RingPage = "ring page", Cpu 1000.0;
    /// A page that the buffer pool has no room for.
    UncachedPage = "uncached page", Cpu 2500.0;
    Descent = "descent", Cpu 400.0;
    DescentLevel = "descent comparison", Cpu 25.0;
    IndexTuple = "index tuple", Cpu 40.0;
    OtherIndexTuple = "other index tuple", Cpu 100.0;
    FetchedTuple = "fetched tuple", Cpu 60.0;
    FetchedPage = "fetched page", Cpu 200.0;
    /// A page visit, weighted by how unlikely the processor's caches are to hold it.
    ColdPage = "cold page", Cpu 200.0;
    /// The same for its largest cache, past which every visit also misses the page tables.
    FarPage = "far page", Cpu 600.0;
    BitmapStart = "bitmap start", Cpu 1500.0;
    BitmapPage = "bitmap page", Cpu 100.0;
    GeneratedRow = "generated row", Cpu 100.0;

    StoredRow = "stored row", Cpu 40.0;
    StoredByte = "stored byte", Cpu 0.4;
    /// Memory that is touched for the first time, and so is faulted in.
    FreshByte = "fresh byte", Cpu 0.4;
    ReplayedRow = "replayed row", Cpu 20.0;
    SpilledRow = "spilled row", Cpu 80.0;
    SpilledByte = "spilled byte", Cpu 1.5;
    HashTable = "hash table", Cpu 5000.0;
    HashProbe = "hash probe", Cpu 30.0;
    ColdProbe = "cold probe", Cpu 80.0;
    Match = "match", Cpu 25.0;
    Rescan = "rescan", Cpu 100.0;
    CacheMiss = "cache miss", Cpu 150.0;

    SortStart = "sort start", Cpu 2500.0;
    FixedComparison = "fixed comparison", Cpu 8.0;
    NumericComparison = "numeric comparison", Cpu 15.0;
    TextComparison = "text comparison", Cpu 20.0;
    CollatedComparison = "collated comparison", Cpu 90.0;
    TieBreak = "tie break", Cpu 30.0;

    Group = "group", Cpu 60.0;
    PlainTransition = "plain transition", Cpu 8.0;
    NumericTransition = "numeric transition", Cpu 35.0;
    OtherTransition = "other transition", Cpu 50.0;
    PlainResult = "plain result", Cpu 15.0;
    StateResult = "state result", Cpu 250.0;
    WindowRow = "window row", Cpu 80.0;

    WorkerLaunch = "worker launch", Cpu 500000.0;
    QueuedRow = "queued row", Cpu 100.0;
    QueuedByte = "queued byte", Cpu 0.5;

    WrittenRow = "written row", Cpu 1000.0;
    WrittenByte = "written byte", Cpu 3.0;
    UnloggedRow = "unlogged row", Cpu 500.0;
    IndexEntry = "index entry", Cpu 1500.0;
    ForeignKeyCheck = "foreign key check", Cpu 8000.0;
    TriggerCall = "trigger call", Cpu 5000.0;
    Statement = "statement", Cpu 8000.0;
    NodeSetup = "node setup", Cpu 3000.0;
    StepSetup = "step setup", Cpu 200.0;
    TableSetup = "table setup", Cpu 2000.0;
    FormattedRow = "formatted row", Cpu 80.0;
    FormattedByte = "formatted byte", Cpu 1.0;

    CompilerStart = "compiler start", Cpu 2000000.0;
    WorkerCompilerStart = "worker compiler start", Cpu 15000000.0;
    CompiledNode = "compiled node", Cpu 1000000.0;
    EmittedStep = "emitted step", Cpu 100000.0;
    OptimizedStep = "optimized step", Cpu 1500000.0;
    InlinedStep = "inlined step", Cpu 1000000.0;
    InlinerStart = "inliner start", Cpu 30000000.0;

    /// What a node reads besides its tables, which is mostly the catalog.
    StrayRead = "stray read", Reads 0.02;
    /// A worker starts with empty catalog caches.
    WorkerRead = "worker read", Reads 2.0;
    TableRead = "table read", Reads 1.0;
    DescentRead = "descent read", Reads 1.0;
    LeafRead = "leaf read", Reads 1.0;
    OtherIndexRead = "other index read", Reads 1.0;
    HeapRead = "heap read", Reads 1.0;
    VisibilityRead = "visibility read", Reads 1.0;
    WriteRead = "write read", Reads 1.0;
    ExtensionRead = "extension read", Reads 2.0;
    IndexEntryRead = "index entry read", Reads 1.0;
    ForeignKeyRead = "foreign key read", Reads 4.0;
    TriggerRead = "trigger read", Reads 1.0;
    OpaqueRead = "opaque read", Reads 0.2;
    ToastRead = "toast read", Reads 1.0;

    StoreStart = "store start", Cpu 500.0;
    /// A column of a row that has to be put together before it is stored.
    FormedColumn = "formed column", Cpu 8.0;
}

/// Room for steps before the first term, so that either list can grow without moving the other.
const STEP_SLOTS: usize = 32;
const _: () = assert!(Step::COUNT <= STEP_SLOTS);

/// The position of a [`Step`] or a [`Term`] in a list of prices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Unit(pub(super) u8);

impl Unit {
    pub const COUNT: usize = STEP_SLOTS + Term::COUNT;

    /// How readily fitting moves the unit's price. What a cache miss costs depends on what else
    /// the server does, so an error on large tables is put down to that first.
    pub fn looseness(self) -> f64 {
        use Term::*;
        if [RingPage, UncachedPage, FarPage, ColdProbe].map(Self::from).contains(&self) {
            10.0
        } else {
            1.0
        }
    }

    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl From<Step> for Unit {
    fn from(step: Step) -> Self {
        Self(step as u8)
    }
}

impl From<Term> for Unit {
    fn from(term: Term) -> Self {
        Self(STEP_SLOTS as u8 + term as u8)
    }
}

const NANOSECONDS_PER_MS: f64 = 1e6;

impl Term {
    /// In the resource's own unit.
    pub(super) fn nominal(self) -> f64 {
        match self.resource() {
            Resource::Cpu => self.price() / NANOSECONDS_PER_MS,
            Resource::Reads => self.price(),
        }
    }
}

impl Step {
    pub(super) fn nominal_ms(self) -> f64 {
        self.nominal_ns() / NANOSECONDS_PER_MS
    }
}
