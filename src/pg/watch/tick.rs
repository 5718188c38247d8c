//! What each tick does for the statement that is followed: it adds up its usage, checks its limits, and
//! publishes it once it has run for 100 ms.
//!
//! A tick runs inside a signal handler, so nothing that it calls allocates, waits or panics.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use pgrx::pg_sys::{self, QueryDesc};
use resource_model::plan::Operator;

use super::cell::SignalCell;
use super::process::{self, Reading, Role, Used, entry};
use super::statement::{
    FETCHED_ROWS, IS_FINISHING, IS_FOLLOWED, IS_RESUMED, QUERY, START_ENDED_READS, START_TICKS,
    START_USED,
};
use super::timer::Due;
use super::{limit, nodes, profile};
use crate::pg::ffi::compat::unguarded;
use crate::pg::ffi::node::Ref;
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

/// A waiting process that has used less CPU time than this since the last tick has only been woken by
/// that. Guessed.
const IDLE_TICK_NS: u64 = 200_000;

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
    /// It is a command that sleeps on purpose, as VACUUM does under a cost delay. A signal would end
    /// such a sleep.
    is_throttled: bool,
    slot: Option<PlanSlot>,
}

/// A subtransaction has aborted since the last tick.
static HAS_ABORTED: SignalCell<bool> = SignalCell::new(false);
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

/// The waits for locks and the client that all ticks of this process have seen.
static ALL_WAITED_NS: SignalCell<u64> = SignalCell::new(0);

/// Is called when a subtransaction has aborted. The leader never gets the reads of workers that this has
/// stopped, and a cancel that it has caught is due again.
pub fn on_subtransaction_abort() {
    HAS_ABORTED.set(true);
    limit::keep_cancelling();
}

pub fn waited_ns() -> u64 {
    ALL_WAITED_NS.get()
}

#[inline(always)]
pub fn has_found_statement() -> bool {
    HAS_BEEN_FOUND.get()
}

/// Takes the reading that the first tick will work out a statement's start from.
pub fn read_clocks() {
    if !has_found_statement() {
        LAST.set(Reading::now());
    }
}

/// Does at a statement's start what a tick would do later, and returns the time until the first tick.
pub fn find_at_start(query: Ref<QueryDesc>) -> i32 {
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
    PERIOD_MS[0]
}

/// Publishes a statement that has yet to run.
pub fn publish_unstarted() {
    let now = Reading::now();
    Found::new(now, now).write(now, None);
    publish();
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
    update();
    entry().copy(FOUND.get().and_then(|found| found.slot))
}

/// Returns the attached query with its slot, and the rows that are asked of it.
pub fn attached() -> Option<(*mut QueryDesc, PlanSlot, u64)> {
    Some((QUERY.get(), SLOT.get()?, FETCHED_ROWS.get()))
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
    (IS_FOLLOWED.get() && !is_exiting).then(update)
}

/// Brings the shared figures up to date.
pub fn update() -> Due {
    let now = Reading::now();
    let last = LAST.replace(now);
    let mut found = FOUND.get().unwrap_or_else(|| Found::new(last, now));
    let periods_ms = match process::role() {
        Role::Worker => [found.update_worker(now); 2],
        _ => found.update_leader(last, now),
    };
    let due = found.next_tick(last, now, periods_ms);
    found.keep();
    due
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
            is_throttled: false,
            slot: None,
        }
    }

    fn elapsed_ms(&self, now: Reading) -> i32 {
        (now.wall_ns.saturating_sub(self.started_ns) / 1_000_000).try_into().unwrap_or(i32::MAX)
    }

    /// Decides when the next tick comes, given the periods that publishing and the limits ask for. A
    /// process that sleeps cannot reach a limit, so it is left alone as far as possible.
    fn next_tick(&mut self, last: Reading, now: Reading, [shown_ms, limit_ms]: [i32; 2]) -> Due {
        let is_worker = process::role() == Role::Worker;
        let passed_ns = now.wall_ns.saturating_sub(last.wall_ns.max(self.started_ns));
        let is_asleep =
            (now.own.since(last.own).cpu_ns as f64) < ASLEEP_CPU_SHARE * passed_ns as f64;
        self.is_throttled |= now.wait_class == pg_sys::PG_WAIT_TIMEOUT && QUERY.get().is_null();
        self.sleep_ms = if is_asleep && now.is_waiting() {
            (2 * self.sleep_ms).clamp(PERIOD_MS[0], WAITING_PERIOD_MS)
        } else {
            0
        };
        // Only the leader checks the limits, however idle it is beside its workers.
        if !is_worker && (unguarded::IsInParallelMode() || self.elapsed_ms(now) < PUBLISH_AFTER_MS)
        {
            return Due::after(shown_ms.min(limit_ms));
        }
        match now.wait_class {
            _ if self.is_throttled => Due { wall_ms: None, cpu_ms: Some(shown_ms.min(limit_ms)) },
            // The waits that start again after a signal all have a wait event. A process that has had
            // such a wait may just have left it, and its next one must be noticed.
            0 if is_asleep && last.wait_class == 0 => {
                Due { wall_ms: (self.waited_ns > 0).then_some(WAITING_PERIOD_MS), cpu_ms: Some(1) }
            }
            _ if is_asleep => Due { wall_ms: Some(shown_ms.max(self.sleep_ms)), cpu_ms: Some(1) },
            _ => Due::after(shown_ms.min(limit_ms)),
        }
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

    /// Returns the time within which publishing wants the next tick, and that within which the limits do.
    fn update_leader(&mut self, last: Reading, now: Reading) -> [i32; 2] {
        let own_reads = now.own.since(last.own.max(self.base)).reads;
        // In this order, the reads of a worker that ends meanwhile are missed and not counted twice.
        let ended_reads = entry().word(Field::EndedWorkersReads).load(SeqCst);
        let newly_ended =
            ended_reads.saturating_sub(std::mem::replace(&mut self.ended_reads, ended_reads));
        self.pending_reads = (self.pending_reads + newly_ended).saturating_sub(own_reads);
        if HAS_ABORTED.replace(false) {
            self.pending_reads = 0;
        }
        let all = now.own.with_workers().plus(Used { cpu_ns: 0, reads: self.pending_reads });
        self.used = self.used.max(all.since(self.base));
        let passed_ns = now.wall_ns.saturating_sub(last.wall_ns.max(self.started_ns));
        let is_waiting = now.is_waiting() || (last.is_waiting() && last.wall_ns > self.started_ns);
        let waited_ns =
            if is_waiting { passed_ns.saturating_sub(now.own.since(last.own).cpu_ns) } else { 0 };
        self.waited_ns += waited_ns;
        ALL_WAITED_NS.add(waited_ns);

        let elapsed_ms = self.elapsed_ms(now);
        let cpu_ns = now.own.since(last.own).cpu_ns;
        if now.wait_class != 0 && cpu_ns < IDLE_TICK_NS && last.wall_ns > self.started_ns {
            limit::excuse(cpu_ns);
        }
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
        [period_ms, check.period_ms]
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
