//! The units of work that operators are built from, each with a nominal price.
//!
//! Every nominal price is a guess. It is only where fitting starts, and what a price stays near
//! when no sample exercises its term.

use crate::plan::Step;
use crate::sample::Resource;
use crate::util::named_enum;

/// Positions reserved for steps before the first term, so that either list can grow without moving
/// the other. Stored prices depend on it. Guessed.
const STEP_SLOTS: usize = 32;
const _: () = assert!(Step::COUNT <= STEP_SLOTS);

/// The prior on the price of a dead tuple is this much narrower. Those of calibration were deleted
/// by its own transaction, and take several times as long to test as committed ones. Guessed.
const DEAD_TUPLE_VARIANCE_FACTOR: f64 = 0.02;

const NANOSECONDS_PER_MS: f64 = 1e6;

/// Declares [`Term`]. CPU prices are in nanoseconds and read prices in pages.
macro_rules! terms {
    ($($(#[$doc:meta])* $term:ident = $name:literal, $resource:ident $price:literal;)+) => {
        named_enum! {
            /// A kind of work other than the evaluation of an expression [`Step`].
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

// Stored prices refer to a term by its position, so new terms go at the end.
terms! {
    /// The first call of a node in each process.
    FirstCall = "first call", Cpu 1500.0;
    /// A start or rescan of a node.
    Loop = "loop", Cpu 60.0;
    /// A row that a node returns.
    Row = "row", Cpu 15.0;
    /// A row that a node takes from its input.
    InputRow = "input row", Cpu 15.0;
    /// A row for which a target list is evaluated.
    Projection = "projection", Cpu 10.0;
    /// A column extracted from a stored tuple.
    DeformedColumn = "deformed column", Cpu 6.0;
    /// A column extracted from a stored tuple by JIT-compiled code.
    CompiledColumn = "compiled column", Cpu 3.0;
    /// A plain or fixed-width expression step in JIT-compiled code.
    CompiledStep = "compiled step", Cpu 2.0;
    /// A fixed-width key that is hashed or tested for equality. The next two terms count keys of
    /// type numeric and other keys of variable length.
    FixedKey = "fixed key", Cpu 12.0;
    NumericKey = "numeric key", Cpu 40.0;
    TextKey = "text key", Cpu 35.0;

    /// The opening of a table or index scan in each process.
    ScanStart = "scan start", Cpu 4000.0;
    /// A tuple that a sequential, sample or TID range scan examines.
    ScannedTuple = "scanned tuple", Cpu 35.0;
    /// A table page or index leaf page that is read in order.
    ScannedPage = "scanned page", Cpu 500.0;
    /// A page that is not in shared buffers, and that a scan of a large table reads into its ring buffer.
    RingPage = "ring page", Cpu 1000.0;
    /// Any other page that is not in shared buffers.
    UncachedPage = "uncached page", Cpu 2500.0;
    /// A search from the root of an index to a leaf.
    Descent = "descent", Cpu 400.0;
    /// A key comparison during an index descent.
    DescentLevel = "descent comparison", Cpu 25.0;
    /// An entry read from a B-tree.
    IndexTuple = "index tuple", Cpu 40.0;
    /// An entry read from an index that is not a B-tree.
    OtherIndexTuple = "other index tuple", Cpu 100.0;
    /// A table tuple fetched by its TID.
    FetchedTuple = "fetched tuple", Cpu 60.0;
    /// A move to another table page while fetching by TID.
    FetchedPage = "fetched page", Cpu 200.0;
    /// A page visit, weighted by how likely it is to miss the processor's caches.
    ColdPage = "cold page", Cpu 200.0;
    /// A page visit, weighted by how likely it is to miss the last-level cache and the TLB.
    FarPage = "far page", Cpu 600.0;
    /// The creation of a TID bitmap, or the start of a pass over one.
    BitmapStart = "bitmap start", Cpu 1500.0;
    /// A table page that is entered in a bitmap, combined, or read from one.
    BitmapPage = "bitmap page", Cpu 100.0;
    /// A row made by a function, a VALUES list, or a foreign or custom scan.
    GeneratedRow = "generated row", Cpu 100.0;

    /// A row copied into a sort, a hash table or a tuplestore.
    StoredRow = "stored row", Cpu 40.0;
    StoredByte = "stored byte", Cpu 0.4;
    /// A byte of memory that is touched for the first time, and so is faulted in.
    FreshByte = "fresh byte", Cpu 0.4;
    /// A row read back from a sort or a tuplestore.
    ReplayedRow = "replayed row", Cpu 20.0;
    /// A row written to a temporary file, or read from one.
    SpilledRow = "spilled row", Cpu 80.0;
    SpilledByte = "spilled byte", Cpu 1.5;
    /// The creation of a hash table.
    HashTable = "hash table", Cpu 5000.0;
    HashProbe = "hash probe", Cpu 30.0;
    /// An access to a hash table or a sort's rows, weighted by how likely it is to miss the
    /// processor's caches.
    ColdProbe = "cold probe", Cpu 80.0;
    /// A pair of rows that a join examines.
    Match = "match", Cpu 25.0;
    /// A restart of a nested loop's inner side or of a recursive term, or a row that a window
    /// aggregate revisits because its frame has moved.
    Rescan = "rescan", Cpu 100.0;
    /// A lookup that a Memoize cannot answer from its cache.
    CacheMiss = "cache miss", Cpu 150.0;

    /// The set-up of one tuplesort.
    SortStart = "sort start", Cpu 2500.0;
    /// A sort's comparison of fixed-width keys. The next three terms count other kinds of key.
    FixedComparison = "fixed comparison", Cpu 8.0;
    NumericComparison = "numeric comparison", Cpu 15.0;
    TextComparison = "text comparison", Cpu 20.0;
    CollatedComparison = "collated comparison", Cpu 90.0;
    /// A comparison that goes past the leading key, or one in an aggregate's own sort.
    TieBreak = "tie break", Cpu 30.0;

    /// A group that an aggregate, Group, Unique or SetOp forms.
    Group = "group", Cpu 60.0;
    /// A call of the transition function of an aggregate with a plain state. The next two terms
    /// count aggregates with a numeric state and with any other.
    PlainTransition = "plain transition", Cpu 8.0;
    NumericTransition = "numeric transition", Cpu 35.0;
    OtherTransition = "other transition", Cpu 50.0;
    /// The result of an aggregate with a plain state, for one group.
    PlainResult = "plain result", Cpu 15.0;
    /// The finalising or combining of any other aggregate state.
    StateResult = "state result", Cpu 250.0;
    /// A row that passes through a WindowAgg.
    WindowRow = "window row", Cpu 80.0;

    WorkerLaunch = "worker launch", Cpu 500000.0;
    /// A row that a parallel worker sends to its leader.
    QueuedRow = "queued row", Cpu 100.0;
    QueuedByte = "queued byte", Cpu 0.5;

    /// A row inserted, updated or deleted, with its WAL record.
    WrittenRow = "written row", Cpu 1000.0;
    WrittenByte = "written byte", Cpu 3.0;
    /// A row written to an unlogged table, or locked by LockRows.
    UnloggedRow = "unlogged row", Cpu 500.0;
    /// An entry inserted into an index.
    IndexEntry = "index entry", Cpu 1500.0;
    ForeignKeyCheck = "foreign key check", Cpu 8000.0;
    TriggerCall = "trigger call", Cpu 5000.0;
    /// The fixed cost of starting a statement, or a ModifyTable.
    Statement = "statement", Cpu 8000.0;
    /// The initialisation of a plan node. The next two terms count that of an expression step and
    /// the opening of a table.
    NodeSetup = "node setup", Cpu 3000.0;
    StepSetup = "step setup", Cpu 200.0;
    TableSetup = "table setup", Cpu 2000.0;
    /// A row converted to text or to the wire format.
    FormattedRow = "formatted row", Cpu 80.0;
    FormattedByte = "formatted byte", Cpu 1.0;

    /// The start of JIT compilation in the leader.
    CompilerStart = "compiler start", Cpu 2000000.0;
    /// The loading of LLVM in a parallel worker.
    WorkerCompilerStart = "worker compiler start", Cpu 15000000.0;
    /// A node whose expressions are compiled, in each process.
    CompiledNode = "compiled node", Cpu 1000000.0;
    /// An expression step or a deformed column for which code is emitted, in each process. The next
    /// two terms count it again under optimisation and under inlining.
    EmittedStep = "emitted step", Cpu 100000.0;
    OptimizedStep = "optimized step", Cpu 1500000.0;
    InlinedStep = "inlined step", Cpu 1000000.0;
    /// The loading of bitcode for inlining, in each process.
    InlinerStart = "inliner start", Cpu 30000000.0;

    /// What a node reads besides its tables, which is mostly the catalog.
    StrayRead = "stray read", Reads 0.02;
    /// What a node reads in each parallel worker, whose catalog caches start empty.
    WorkerRead = "worker read", Reads 2.0;
    /// A page of a sequential, sample or TID range scan.
    TableRead = "table read", Reads 1.0;
    /// A B-tree page on the way from the root to a leaf.
    DescentRead = "descent read", Reads 1.0;
    /// A further B-tree leaf page.
    LeafRead = "leaf read", Reads 1.0;
    /// A page of an index that is not a B-tree.
    OtherIndexRead = "other index read", Reads 1.0;
    /// A table page visited to fetch tuples by TID.
    HeapRead = "heap read", Reads 1.0;
    /// A page of the visibility map.
    VisibilityRead = "visibility read", Reads 1.0;
    /// A table page visited to write or lock a row.
    WriteRead = "write read", Reads 1.0;
    /// What is read to extend a table by one page.
    ExtensionRead = "extension read", Reads 2.0;
    /// An index page visited to insert an entry.
    IndexEntryRead = "index entry read", Reads 1.0;
    /// What one foreign key check reads.
    ForeignKeyRead = "foreign key read", Reads 4.0;
    /// What one call of a user's trigger reads.
    TriggerRead = "trigger read", Reads 1.0;
    /// What one [`Step::Opaque`] of a SQL or procedural function reads.
    OpaqueRead = "opaque read", Reads 0.2;
    /// A page of a TOAST table or of its index.
    ToastRead = "toast read", Reads 1.0;

    /// The creation of a tuplestore for a function's result.
    StoreStart = "store start", Cpu 500.0;
    /// A column of a projected row that has to be formed into a tuple before it is stored.
    FormedColumn = "formed column", Cpu 8.0;

    /// A dead tuple that a sequential scan passes over.
    DeadTuple = "dead tuple", Cpu 20.0;
    /// An entry of a GiST, SP-GiST or BRIN page that a search tests. The next two terms count one
    /// that holds a signature, and one whose distance is computed and queued.
    TestedEntry = "tested entry", Cpu 30.0;
    TestedSignature = "tested signature", Cpu 60.0;
    RankedEntry = "ranked entry", Cpu 100.0;
    /// A page of a GIN index that a search reads, and one of its pending list.
    InvertedPage = "inverted page", Cpu 2000.0;
    PendingPage = "pending page", Cpu 6000.0;
    /// A key that is added to a GIN index.
    InvertedEntry = "inverted entry", Cpu 400.0;
    /// A row that a foreign key deletes or updates, and what that reads.
    CascadedRow = "cascaded row", Cpu 1200.0;
    CascadedRead = "cascaded read", Reads 2.2;
    /// A row that a foreign key scans for lack of an index.
    ReferrerRow = "referrer row", Cpu 45.0;
    /// What one [`Step::ToastVisit`] reads.
    ToastVisitRead = "toast visit read", Reads 1.0;
    /// A row that REFRESH CONCURRENTLY compares with the view's old contents.
    ComparedRow = "compared row", Cpu 2500.0;
    /// A parallel worker's first touch of a shared buffer, outside a sequential scan.
    MappedPage = "mapped page", Cpu 3000.0;
    /// The first use of a foreign key, or of an index that is written to, in a statement. Its plan or its
    /// pages are then not in the processor's caches.
    FirstCheck = "first check", Cpu 40000.0;
    FirstEntry = "first entry", Cpu 10000.0;
    /// What creating a table, or its TOAST table, reads of the catalogs.
    NewTableRead = "new table read", Reads 100.0;
    /// What is read for each page of a table that is filled in bulk.
    BulkRead = "bulk read", Reads 0.3;
    /// A chunk that is added to a TOAST table, and one that is deleted from it.
    WrittenChunk = "written chunk", Cpu 8000.0;
    DeletedChunk = "deleted chunk", Cpu 1000.0;
    /// A page that either visits.
    ChunkRead = "chunk read", Reads 1.0;

    /// A B-tree entry within a scan's bounds that a condition on a later key rejects.
    SkippedEntry = "skipped entry", Cpu 10.0;
    /// What a comparison in a descent takes more for a key of variable length, and for keys that come in
    /// no order, whose branches the processor cannot predict.
    TextDescentLevel = "text descent comparison", Cpu 40.0;
    UnorderedLevel = "unordered descent comparison", Cpu 10.0;
    /// As [`Term::ColdPage`] and [`Term::FarPage`], for a page that the node has visited before.
    ColdRevisit = "cold revisit", Cpu 150.0;
    FarRevisit = "far revisit", Cpu 300.0;
    /// As [`Term::ColdProbe`], for the last-level cache.
    FarProbe = "far probe", Cpu 100.0;
    /// A match of a hash join, weighted by how likely its row is to miss the processor's caches.
    ColdMatch = "cold match", Cpu 60.0;
    /// A byte of a key that is hashed or tested for equality.
    KeyByte = "key byte", Cpu 0.5;
    /// A block of a temporary file that is read for the sake of one row.
    RereadBlock = "reread block", Cpu 1500.0;
    /// A byte of a hash table that is built in a parallel plan, whose pages several processes have to map.
    MappedByte = "mapped byte", Cpu 0.5;
    /// What a column of variable length takes more to deform, and the start of deforming a tuple.
    VariableColumn = "variable column", Cpu 4.0;
    DeformedTuple = "deformed tuple", Cpu 8.0;
    /// As [`Term::MappedPage`], in a sequential scan.
    MappedScanPage = "mapped scan page", Cpu 2000.0;
    /// A row on a lossy page of a bitmap, which is read and tested against the index's conditions.
    LossyTuple = "lossy tuple", Cpu 80.0;
}

/// The position of a [`Step`] or a [`Term`] in a list of prices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Unit(pub(super) u8);

impl Unit {
    pub const COUNT: usize = STEP_SLOTS + Term::COUNT;

    /// Returns the relative variance of the prior on the unit's log price. The larger it is, the
    /// more readily fitting moves the price.
    pub fn prior_variance_factor(self, cache_miss_factor: f64) -> f64 {
        use Term::*;
        if [RingPage, UncachedPage, FarPage, ColdProbe, FarRevisit, FarProbe]
            .map(Self::from)
            .contains(&self)
        {
            cache_miss_factor
        } else if self == DeadTuple.into() {
            DEAD_TUPLE_VARIANCE_FACTOR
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

impl Term {
    /// Returns the nominal price in milliseconds or pages.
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
