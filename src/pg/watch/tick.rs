//! Follows the outermost statement from a timer, and publishes it once it has run for 100 ms.
//!
//! A statement that begins stores a few words, and reads no clock but the processor's. The first tick
//! that finds it works out the rest. A tick runs inside a signal handler, so nothing here allocates,
//! waits or panics.

use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use pgrx::pg_sys::{self, QueryDesc};
use resource_model::Usage;
use resource_model::plan::Operator;

use super::cell::SignalCell;
use super::process::{self, Role, Used, entry};
use super::timer::{self, Due};
use super::{limit, nodes, profile};
use crate::pg::ffi::clock;
use crate::pg::ffi::compat::unguarded;
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::ipc::activity::{Field, NodeField, PlanField, PlanSlot, Published};

/// A statement is published once it has run for this long. Derived from the view's definition.
pub const PUBLISH_AFTER_MS: i32 = 100;
/// From then on, the time between ticks is this share of its time so far, within these limits. Guessed.
const PERIOD_SHARE: f64 = 0.02;
const PERIOD_MS: [i32; 2] = [20, 100];
/// While it waits for a lock or for its client, that time doubles up to this. Guessed.
const WAITING_PERIOD_MS: i32 = 500;
/// A process that has used less than this share of the time since the last tick is asleep. Guessed.
const ASLEEP_CPU_SHARE: f64 = 0.05;
/// A plan of this cost is counted from its start. Derived from the default of `jit_above_cost`, which
/// marks the plans that are worth milliseconds of preparation.
const COUNT_AT_ONCE_COST: f64 = 100_000.0;
/// The part of `wait_event_info` that holds the class.
const WAIT_CLASS_BITS: u32 = 0xFF00_0000;

/// The clocks at one moment.
#[derive(Clone, Copy)]
struct Reading {
    ticks: u64,
    wall_ns: u64,
    own: Used,
    wait_class: u32,
}

impl Reading {
    const NONE: Self = Self { ticks: 0, wall_ns: 0, own: Used::NONE, wait_class: 0 };

    fn now() -> Self {
        // SAFETY: the pointer always leads to this process's own word.
        let wait_class = unsafe { pg_sys::my_wait_event_info.read_volatile() } & WAIT_CLASS_BITS;
        Self { own: Used::own(), wall_ns: clock::wall_ns(), ticks: clock::ticks(), wait_class }
    }

    /// Returns whether the process was waiting for a lock or for its client.
    fn is_waiting(self) -> bool {
        [pg_sys::PG_WAIT_LOCK, pg_sys::PG_WAIT_CLIENT].contains(&self.wait_class)
    }
}

/// What a tick knows of the statement, once one has found it.
#[derive(Clone, Copy)]
struct Found {
    started_ns: u64,
    /// The usage of this process and its workers at the start.
    base: Used,
    used: Used,
    /// The reads of workers that have ended, and the part of them that the leader cannot have been given.
    ended_reads: u64,
    pending_reads: u64,
    waited_ns: u64,
    stalled_ns: u64,
    advances: u64,
    /// The time until the next tick while the process waits, or else zero.
    sleep_ms: i32,
    slot: Option<PlanSlot>,
}

/// A tick may use the variables below only while this is set, and the statement only while it is not.
static IS_FOLLOWED: SignalCell<bool> = SignalCell::new(false);
static FOUND: SignalCell<Option<Found>> = SignalCell::new(None);
/// Whether [`FOUND`] holds anything. Every statement reads this, and it is a single word.
static HAS_BEEN_FOUND: SignalCell<bool> = SignalCell::new(false);
/// The statement's slot, once its description has been asked for.
static SLOT: SignalCell<Option<PlanSlot>> = SignalCell::new(None);
/// The start and the CPU time then of the statement that was found last, by its [`START_TICKS`]. Its
/// `ExecutorFinish` goes on from there.
static LAST_START: SignalCell<[u64; 3]> = SignalCell::new([0; 3]);
/// The reading at the last tick, or when the timer was started.
static LAST: SignalCell<Reading> = SignalCell::new(Reading::NONE);
/// In a worker: what it has added to its leader's entry.
static ADDED: SignalCell<Used> = SignalCell::new(Used::NONE);

/// The query whose plan runs, or null for a utility command and for `ExecutorFinish`.
static QUERY: SignalCell<*mut QueryDesc> = SignalCell::new(null_mut());
/// The rows that are asked of it, or zero for all.
static FETCHED_ROWS: SignalCell<u64> = SignalCell::new(0);
static IS_RESUMED: SignalCell<bool> = SignalCell::new(false);
static IS_FINISHING: SignalCell<bool> = SignalCell::new(false);
static START_TICKS: SignalCell<u64> = SignalCell::new(0);
/// The usage at the start. Its CPU time is that of the workers alone.
static START_USED: SignalCell<Used> = SignalCell::new(Used::NONE);
static START_ENDED_READS: SignalCell<u64> = SignalCell::new(0);
/// The waits for locks and the client that all ticks of this process have seen.
static ALL_WAITED_NS: SignalCell<u64> = SignalCell::new(0);

#[inline(always)]
pub fn is_following() -> bool {
    IS_FOLLOWED.get()
}

pub fn waited_ns() -> u64 {
    ALL_WAITED_NS.get()
}

/// Begins to follow a statement, with a tick within `period_ms`.
///
/// # Safety
/// No statement is followed. `query` is null or about to run, and [`end`] is called before anything
/// ends it.
#[inline(always)]
pub unsafe fn begin(query: *mut QueryDesc, fetched_rows: u64, period_ms: i32) {
    QUERY.set(query);
    FETCHED_ROWS.set(fetched_rows);
    IS_FINISHING.set(false);
    START_USED.set(Used { cpu_ns: 0, reads: clock::reads_so_far() as u64 }.with_workers());
    START_ENDED_READS.set(entry().get(Field::EndedWorkersReads));
    START_TICKS.set(clock::ticks());
    // SAFETY: the query is null or started.
    if let Some(query) = unsafe { Ref::new(query) } {
        IS_RESUMED.set(query.already_executed);
        let top = follow!(query, planstate).and_then(|top| follow!(top, plan));
        if top.is_some_and(|top| top.total_cost >= COUNT_AT_ONCE_COST)
            || process::role() == Role::Worker
        {
            return begin_at_once(query, period_ms);
        }
    }
    follow(period_ms);
}

/// Follows the last statement again, for its `ExecutorFinish`.
#[inline(always)]
pub fn resume(period_ms: i32) {
    QUERY.set(null_mut());
    IS_FINISHING.set(true);
    START_ENDED_READS.set(entry().get(Field::EndedWorkersReads));
    follow(period_ms);
}

#[inline(always)]
fn follow(period_ms: i32) {
    IS_FOLLOWED.set(true);
    if !timer::ticks_within(period_ms) {
        start_timer(period_ms);
    }
}

#[cold]
fn start_timer(period_ms: i32) {
    IS_FOLLOWED.set(false);
    if FOUND.get().is_none() {
        LAST.set(Reading::now());
    }
    IS_FOLLOWED.set(true);
    timer::set(Due::after(period_ms));
}

/// Attaches a plan before it runs, if the planner expects it to be long or a worker's leader is counting.
#[cold]
fn begin_at_once(query: Ref<QueryDesc>, period_ms: i32) {
    let now = Reading::now();
    LAST.set(now);
    let mut found = Found::new(now, now);
    if process::role() == Role::Worker {
        found.base = now.own;
    }
    if !IS_RESUMED.get() {
        found.attach(query, now.own, 0);
    }
    found.keep();
    start_timer(period_ms.min(PERIOD_MS[0]));
}

/// Keeps ticks away from the statement.
#[inline(always)]
pub fn stop() {
    IS_FOLLOWED.set(false);
}

/// Releases what the stopped statement holds.
///
/// # Safety
/// The query given to [`begin`] is live, and none of its nodes is running.
#[inline(always)]
pub unsafe fn end() {
    #[cold]
    unsafe fn end_found() {
        if process::role() == Role::Worker {
            update(Reading::now());
        }
        // SAFETY: the plan is live, and ticks have stopped.
        unsafe { nodes::detach() };
        withdraw();
    }
    if HAS_BEEN_FOUND.get() {
        // SAFETY: the plan is live and not running.
        unsafe { end_found() };
    }
}

/// Removes the statement from shared memory. It is also called when the process exits.
pub fn withdraw() {
    IS_FOLLOWED.set(false);
    HAS_BEEN_FOUND.set(false);
    SLOT.set(None);
    let slot = FOUND.replace(None).and_then(|found| found.slot);
    if process::role() == Role::Worker {
        entry().word(Field::WorkersReads).fetch_sub(ADDED.get().reads, Relaxed);
        entry().word(Field::EndedWorkersReads).fetch_add(ADDED.get().reads, SeqCst);
        return ADDED.set(Used { reads: 0, ..ADDED.get() });
    }
    entry().set_published(false);
    entry().set(Field::PlanSlot, 0);
    entry().set(Field::IsQueued, 0);
    slot.into_iter().for_each(PlanSlot::release);
}

/// Returns the last state of a statement that has been stopped and not yet ended.
pub fn last_state() -> Published {
    update(Reading::now());
    entry().copy(FOUND.get().and_then(|found| found.slot))
}

/// Returns the attached query with its slot, and the rows that are asked of it.
pub fn attached() -> Option<(*mut QueryDesc, PlanSlot, u64)> {
    Some((QUERY.get(), SLOT.get()?, FETCHED_ROWS.get()))
}

/// Runs `wait`, and shows the statement as queued meanwhile, with its estimate.
pub fn while_queued<T>(estimate: Usage, wait: impl FnOnce() -> T) -> T {
    struct Queued;
    impl Drop for Queued {
        fn drop(&mut self) {
            entry().set(Field::IsQueued, 0);
            if !is_following() {
                entry().set_published(false);
            }
        }
    }
    if process::role() == Role::Undecided {
        process::initialise();
    }
    if process::role() != Role::Leader {
        return wait();
    }
    let _queued = Queued;
    entry().set(Field::EstimatedCpu, (estimate.cpu_ms * 1e6) as u64);
    entry().set(Field::EstimatedReads, estimate.logical_reads.round() as u64);
    entry().set(Field::IsQueued, 1);
    // A statement that calls the queued one is published by its ticks.
    if !is_following() {
        let now = Reading::now();
        START_TICKS.set(now.ticks);
        IS_FINISHING.set(false);
        Found::new(now, now).write(now, None);
        publish();
    }
    wait()
}

/// Shows the entry to readers, unless pg_stat_activity would not show the statement either.
fn publish() {
    // SAFETY: only the backend's one thread writes these variables.
    let (is_tracked, pid, database) =
        unsafe { (pg_sys::pgstat_track_activities, pg_sys::MyProcPid, pg_sys::MyDatabaseId) };
    if is_tracked && !entry().is_published() {
        entry().set(Field::Pid, pid as u64);
        entry().set(Field::User, unguarded::GetSessionUserId().to_u32().into());
        entry().set(Field::Database, database.to_u32().into());
        entry().set(Field::QueryId, unguarded::pgstat_get_my_query_id());
        entry().set_published(true);
    }
}

/// Returns when the next tick is due, if there is a statement to follow.
pub fn on_tick() -> Option<Due> {
    // SAFETY: only the backend's one thread writes the variable. An exit frees the plan.
    let is_exiting = unsafe { (&raw const pg_sys::proc_exit_inprogress).read_volatile() };
    (IS_FOLLOWED.get() && !is_exiting).then(|| update(Reading::now()))
}

/// Brings the shared figures up to date.
fn update(now: Reading) -> Due {
    let last = LAST.replace(now);
    let mut found = FOUND.get().unwrap_or_else(|| Found::new(last, now));
    let is_worker = process::role() == Role::Worker;
    let period_ms =
        if is_worker { found.update_worker(now) } else { found.update_leader(last, now) };
    let passed_ns = now.wall_ns.saturating_sub(last.wall_ns.max(found.started_ns));
    let is_asleep = (now.own.since(last.own).cpu_ns as f64) < ASLEEP_CPU_SHARE * passed_ns as f64
        && (is_worker || found.elapsed_ms(now) >= PUBLISH_AFTER_MS);
    found.sleep_ms = if is_asleep && now.is_waiting() {
        (2 * found.sleep_ms).clamp(PERIOD_MS[0], WAITING_PERIOD_MS)
    } else {
        0
    };
    found.keep();
    match now.wait_class {
        // The server's own waits all have a wait event.
        0 if is_asleep => Due { wall_ms: None, cpu_ms: Some(1) },
        _ if found.sleep_ms > 0 => Due { wall_ms: Some(found.sleep_ms), cpu_ms: Some(1) },
        _ => Due::after(period_ms),
    }
}

impl Found {
    /// Works out the statement's start from two readings, of which the first was taken about then or
    /// earlier. Since the start, the process has used no more CPU time than has passed on the clock.
    fn new(last: Reading, now: Reading) -> Self {
        let ns_per_tick = now.wall_ns.saturating_sub(last.wall_ns) as f64
            / now.ticks.saturating_sub(last.ticks).max(1) as f64;
        let elapsed_ns = (now.ticks.saturating_sub(START_TICKS.get()) as f64 * ns_per_tick) as u64;
        let [_, started_ns, own_cpu_ns] = match LAST_START.get() {
            start if start[0] == START_TICKS.get() => start,
            _ => {
                let cpu_ns = last.own.cpu_ns.max(now.own.cpu_ns.saturating_sub(elapsed_ns));
                [START_TICKS.get(), now.wall_ns.saturating_sub(elapsed_ns), cpu_ns]
            }
        };
        LAST_START.set([START_TICKS.get(), started_ns, own_cpu_ns]);
        Self {
            started_ns,
            base: START_USED.get().plus(Used { cpu_ns: own_cpu_ns, reads: 0 }),
            used: Used::NONE,
            ended_reads: START_ENDED_READS.get(),
            pending_reads: 0,
            waited_ns: 0,
            stalled_ns: 0,
            advances: 0,
            sleep_ms: 0,
            slot: None,
        }
    }

    fn elapsed_ms(&self, now: Reading) -> i32 {
        (now.wall_ns.saturating_sub(self.started_ns) / 1_000_000).try_into().unwrap_or(i32::MAX)
    }

    fn keep(self) {
        FOUND.set(Some(self));
        HAS_BEEN_FOUND.set(true);
    }

    fn attach(&mut self, query: Ref<QueryDesc>, own: Used, uncounted_cpu_ns: u64) {
        // SAFETY: `end` detaches the plan, and `begin` requires that to be called in time.
        let begin = |slot, is_leader| unsafe {
            profile::begin(query, slot, is_leader, own, uncounted_cpu_ns)
        };
        if process::role() == Role::Worker {
            self.slot = entry().plan_slot().filter(|&slot| profile::is_part_of(query, slot));
            return self.slot.into_iter().for_each(|slot| begin(slot, false));
        }
        let (slot, number) = PlanSlot::claim();
        slot.word(PlanField::IsResumed).store(IS_RESUMED.get().into(), Relaxed);
        begin(slot, true);
        self.slot = Some(slot);
        entry().word(Field::PlanSlot).store(number, Release);
    }

    /// Updates the plan's counters if it is attached, and returns the busiest node.
    fn update_plan(&self, own: Used) -> Option<usize> {
        // SAFETY: the query is running, and is attached if it has a slot.
        let update = unsafe { profile::update(Ref::new(QUERY.get())?, self.slot?, own) };
        entry().word(Field::Advances).fetch_add(update.has_advanced.into(), Relaxed);
        Some(update.busiest)
    }

    fn update_worker(&mut self, now: Reading) -> i32 {
        let own = Used { reads: now.own.since(self.base).reads, ..now.own };
        let rise = own.since(ADDED.replace(own.max(ADDED.get())));
        entry().word(Field::WorkersCpu).fetch_add(rise.cpu_ns, Relaxed);
        entry().word(Field::WorkersReads).fetch_add(rise.reads, Relaxed);
        // After an error, the leader gives its slot up before it stops its workers.
        if self.slot == entry().plan_slot() {
            self.update_plan(now.own);
        }
        // SAFETY: the query is running.
        if let Some(query) = unsafe { Ref::new(QUERY.get()) }.filter(|_| self.slot.is_none()) {
            self.attach(query, now.own, now.own.cpu_ns);
        }
        limit::period_for_worker().min(PERIOD_MS[0])
    }

    fn update_leader(&mut self, last: Reading, now: Reading) -> i32 {
        let own_reads = now.own.since(last.own.max(self.base)).reads;
        // In this order, the reads of a worker that ends meanwhile are missed and not counted twice.
        let ended_reads = entry().word(Field::EndedWorkersReads).load(SeqCst);
        let newly_ended =
            ended_reads.saturating_sub(std::mem::replace(&mut self.ended_reads, ended_reads));
        self.pending_reads = (self.pending_reads + newly_ended).saturating_sub(own_reads);
        let all = now.own.with_workers().plus(Used { cpu_ns: 0, reads: self.pending_reads });
        self.used = self.used.max(all.since(self.base));
        let passed_ns = now.wall_ns.saturating_sub(last.wall_ns.max(self.started_ns));
        let is_waiting = now.is_waiting() || (last.is_waiting() && last.wall_ns > self.started_ns);
        let waited_ns =
            if is_waiting { passed_ns.saturating_sub(now.own.since(last.own).cpu_ns) } else { 0 };
        self.waited_ns += waited_ns;
        ALL_WAITED_NS.add(waited_ns);

        let elapsed_ms = self.elapsed_ms(now);
        let check = limit::check(all);
        let mut busiest = self.update_plan(now.own);
        let is_long = elapsed_ms >= PUBLISH_AFTER_MS;
        // SAFETY: the query is null or running.
        if let Some(query) = unsafe { Ref::new(QUERY.get()) }
            .filter(|_| self.slot.is_none() && (is_long || check.is_near))
        {
            let workers_ns = entry().get(Field::WorkersCpu).saturating_sub(START_USED.get().cpu_ns);
            self.attach(query, now.own, self.used.cpu_ns.saturating_sub(workers_ns).max(1));
            busiest = None;
        }
        if is_long && SLOT.get().is_none() && self.slot.is_some_and(PlanSlot::is_shared) {
            SLOT.set(self.slot);
            // SAFETY: the plan is attached.
            unsafe { nodes::request_description() };
        }
        let advances = entry().get(Field::Advances);
        let has_advanced = std::mem::replace(&mut self.advances, advances) != advances;
        self.stalled_ns = if has_advanced { 0 } else { self.stalled_ns + passed_ns - waited_ns };
        self.write(now, busiest);
        if is_long {
            publish();
        }
        let period_ms = if !is_long && self.slot.is_none() {
            PUBLISH_AFTER_MS - elapsed_ms
        } else {
            ((PERIOD_SHARE * f64::from(elapsed_ms)) as i32).clamp(PERIOD_MS[0], PERIOD_MS[1])
        };
        period_ms.min(check.period_ms)
    }

    fn write(&self, now: Reading, busiest: Option<usize>) {
        let operator = match busiest.zip(self.slot) {
            Some((id, slot)) => slot
                .node(id, NodeField::Operator)
                .load(Relaxed)
                .checked_sub(1)
                .or(Some(Operator::Output as u64)),
            None => IS_FINISHING.get().then_some(Operator::Triggers as u64),
        };
        let words = [
            (Field::StartedAt, self.started_ns),
            (Field::UpdatedAt, now.wall_ns),
            (Field::Cpu, self.used.cpu_ns),
            (Field::Reads, self.used.reads),
            (Field::Waited, self.waited_ns),
            (Field::Stalled, self.stalled_ns),
            (Field::Busiest, busiest.map_or(0, |id| id as u64 + 1)),
            (Field::BusiestOperator, operator.map_or(0, |operator| operator + 1)),
        ];
        words.into_iter().for_each(|(field, word)| entry().set(field, word));
    }
}
