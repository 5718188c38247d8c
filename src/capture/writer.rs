//! The background worker that moves a lane's samples into its database, and who starts it.
//!
//! It is started on demand and leaves when idle, because it takes a slot that parallel queries
//! could use, and because nobody can drop or copy a database that it is connected to.

use std::cell::Cell;
use std::ffi::CStr;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::lane::{Lane, Message};
use super::shared::Shared;
use crate::pg::{server, worker};
use crate::store::samples::{self, Source};

/// More databases than this take turns.
const MAX_WRITERS: usize = 2;
const BATCH: usize = 500;
const NAP: Duration = Duration::from_millis(500);
const LINGER: Duration = Duration::from_secs(2);
/// A worker that has not started by then is asked for again.
const REQUEST_MS: u64 = 1000;

const SETTINGS: &[(&CStr, &CStr)] = &[
    // Under deadlock_timeout, so that in any deadlock it is the writer that gives way.
    (c"lock_timeout", c"100ms"),
    // A sample is not worth waiting for a standby.
    (c"synchronous_commit", c"local"),
    // Without a query identifier, our inserts stay out of pg_stat_statements.
    (c"compute_query_id", c"off"),
    (c"default_transaction_isolation", c"read committed"),
    (c"default_transaction_read_only", c"off"),
];

/// A lane's writer word.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Writer {
    Absent,
    Requested { at_ms: u64 },
    Running { address: u32 },
}

impl Writer {
    fn of(lane: Lane) -> Self {
        match lane.writer().load(SeqCst) {
            0 => Self::Absent,
            word if word & 1 == 1 => Self::Requested { at_ms: word >> 1 },
            word => Self::Running { address: (word >> 1) as u32 },
        }
    }

    fn word(self) -> u64 {
        match self {
            Self::Absent => 0,
            Self::Requested { at_ms } => at_ms << 1 | 1,
            Self::Running { address } => u64::from(address) << 1,
        }
    }

    fn become_(self, next: Self, lane: Lane) -> bool {
        lane.writer().compare_exchange(self.word(), next.word(), SeqCst, SeqCst).is_ok()
    }

    fn is_on_duty(self) -> bool {
        match self {
            Self::Absent => false,
            Self::Requested { at_ms } => now_ms().abs_diff(at_ms) < REQUEST_MS,
            Self::Running { .. } => true,
        }
    }
}

fn now_ms() -> u64 {
    server::now() as u64 / 1000
}

/// Sees to it that the lane will be emptied.
pub fn summon(shared: Shared, lane: Lane) {
    // Without the pin, the lane might be freed, and a writer started for no database.
    let Some(_pin) = lane.database().and_then(|database| lane.pin(database)) else { return };
    let writer = Writer::of(lane);
    if writer.is_on_duty() {
        if lane.is_filling_up() {
            wake(lane);
        }
    } else if shared.lanes().filter(|&other| Writer::of(other).is_on_duty()).count() < MAX_WRITERS
        && writer.become_(Writer::Requested { at_ms: now_ms() }, lane)
        && !worker::launch(c"resource_estimator_writer", c"resource_estimator writer", lane.number)
    {
        shared.note_error(
            "the writer could not start, because max_worker_processes leaves no slot free",
        );
    }
}

fn waiting(shared: Shared) -> impl Iterator<Item = Lane> {
    shared.lanes().filter(|&lane| lane.database().is_some() && !Writer::of(lane).is_on_duty())
}

pub fn summon_waiting(shared: Shared) {
    // The fullest first, so that no lane is passed over for ever.
    let mut lanes: Vec<Lane> = waiting(shared).collect();
    lanes.sort_by_cached_key(|lane| std::cmp::Reverse(lane.queued()));
    lanes.into_iter().for_each(|lane| summon(shared, lane));
}

pub fn wake(lane: Lane) {
    if let Writer::Running { address } = Writer::of(lane) {
        worker::wake(address);
    }
}

/// Asks every writer to finish and leave, ahead of a command that needs a database to itself.
pub fn dismiss_all() {
    if let Some(shared) = Shared::get() {
        shared.dismissals().fetch_add(1, SeqCst);
        shared.lanes().for_each(wake);
    }
}

worker::export_worker!(resource_estimator_writer => main);

fn main(lane_number: u64) {
    let Some(shared) = Shared::get() else { return };
    let Some(lane) = shared.lanes().nth(lane_number as usize) else { return };
    let request @ Writer::Requested { .. } = Writer::of(lane) else { return };
    if !request.become_(Writer::Running { address: worker::own_address() }, lane) {
        return;
    }
    let Some(database) = lane.database() else {
        return lane.writer().store(Writer::Absent.word(), SeqCst);
    };
    let progress = Rc::new(Cell::new(Progress::Connecting));
    let at_exit = Rc::clone(&progress);
    worker::on_exit(Box::new(move || leave(shared, lane, database, at_exit.get())));

    let dismissals = shared.dismissals().load(SeqCst);
    worker::connect(database, SETTINGS);
    progress.set(Progress::Writing);
    let (started, mut last_busy) = (Instant::now(), Instant::now());
    loop {
        let dismissed = shared.dismissals().load(SeqCst) != dismissals;
        if !lane.is_empty() {
            drain(shared, lane);
            last_busy = Instant::now();
        }
        let turn_is_over = started.elapsed() >= NAP && waiting(shared).next().is_some();
        if dismissed || turn_is_over || last_busy.elapsed() >= LINGER {
            break;
        }
        server::nap(NAP);
    }
    progress.set(Progress::Done);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Connecting,
    Writing,
    Done,
}

/// Writes what is queued now. What arrives meanwhile waits, so that a flood cannot keep the
/// writer from noticing that it should leave.
fn drain(shared: Shared, lane: Lane) {
    let goal = lane.reserved();
    while lane.consumed() < goal {
        let batch = lane.peek(BATCH);
        if batch.is_empty() {
            // Its producer is still copying it in.
            return;
        }
        match worker::transaction(|| write(&batch)) {
            Ok(()) => {}
            Err(aborted) if aborted.lock_timed_out => {
                return shared.note_error(
                    "the writer is waiting, because resource_estimator.query_samples is locked",
                );
            }
            Err(aborted) => shared.count_dropped(
                batch.len() as u64,
                &format!("samples could not be written: {}", aborted.message),
            ),
        }
        lane.discard(&batch);
    }
}

fn write(batch: &[Message]) {
    let max_samples = batch.last().map_or(i64::MAX, Message::max_samples);
    let captures: crate::error::Result<Vec<_>> =
        batch.iter().map(|message| Ok(message.open()?)).collect();
    captures
        .and_then(|captures| samples::insert(&captures, Source::Workload, max_samples))
        .unwrap_or_else(|failure| failure.raise());
}

fn leave(shared: Shared, lane: Lane, database: u32, progress: Progress) {
    if progress == Progress::Connecting {
        // The database is gone or closed, and another attempt would fare no better.
        let lost = lane.peek(usize::MAX);
        lane.discard(&lost);
        shared.count_dropped(lost.len() as u64, "the writer could not connect to a database");
    }
    // A producer either sees that there is no writer, or has left a message that `release` sees.
    lane.writer().store(Writer::Absent.word(), SeqCst);
    lane.release(database);
    // A writer that was told to stop must not bring on a successor.
    if progress != Progress::Writing {
        summon_waiting(shared);
    }
}
