//! The layout of the extension's shared memory: a header of server-wide words, and then the rings.
//!
//! Every word is an atomic, so a backend never waits for a lock here.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use super::ring::{Ring, RingPin};
use super::worker_slot::WorkerSlot;
use crate::pg::ipc::shmem::{self, pack, unpack};

/// The number of rings, and so of databases that can have samples queued at one time. Guessed.
const RINGS: usize = 8;
/// How often a reader tries for the last error while other processes keep replacing it. Guessed.
const MAX_ERROR_READ_ATTEMPTS: usize = 1000;

// These are the positions of the header's words.
/// Every statement reads this word, so it has a cache line to itself.
const BUDGET_COUNTER: usize = 0;
const DROPPED: usize = 16;
/// The sequence lock on [`ERROR_TEXT`], which is odd while the text is being replaced.
const ERROR_VERSION: usize = 18;
const TRAINER: usize = 19;
const TRAINER_DATABASE: usize = 20;
const LAST_TRAINING_FAILURE: usize = 21;
/// The last error, in ASCII, cut or padded with zeros to fit.
const ERROR_TEXT: std::ops::Range<usize> = 24..64;
const SPEED_VOTES: std::ops::Range<usize> = ERROR_TEXT.end..ERROR_TEXT.end + super::speed::WORDS;
const BOUNDS: std::ops::Range<usize> = SPEED_VOTES.end..SPEED_VOTES.end + super::bounds::WORDS;
const RECORDS_START: usize = BOUNDS.end.next_multiple_of(16);
const HEADER_WORDS: usize = RECORDS_START + super::records::WORDS;

/// A handle on the shared memory.
#[derive(Clone, Copy)]
pub struct SharedState(&'static [AtomicU64]);

impl SharedState {
    pub const WORDS: usize = HEADER_WORDS + RINGS * Ring::WORDS;

    /// Returns `None` unless the library was preloaded.
    pub fn get() -> Option<Self> {
        shmem::CAPTURE.get().map(Self)
    }

    /// Returns the count of samples in the current second, which `Budget` keeps.
    pub fn budget_counter(self) -> &'static AtomicU64 {
        &self.0[BUDGET_COUNTER]
    }

    pub fn speed_votes(self) -> &'static [AtomicU64] {
        &self.0[SPEED_VOTES]
    }

    pub fn bounds(self) -> &'static [AtomicU64] {
        &self.0[BOUNDS]
    }

    pub fn records(self) -> &'static [AtomicU64] {
        &self.0[RECORDS_START..HEADER_WORDS]
    }

    pub fn trainer(self) -> WorkerSlot {
        WorkerSlot(&self.0[TRAINER])
    }

    /// Returns the OID of the trainer's database.
    pub fn trainer_database(self) -> &'static AtomicU64 {
        &self.0[TRAINER_DATABASE]
    }

    /// Returns where and when background training last failed: the database's OID in the upper
    /// half, and the second in the lower.
    pub fn last_training_failure(self) -> &'static AtomicU64 {
        &self.0[LAST_TRAINING_FAILURE]
    }

    pub fn rings(self) -> impl Iterator<Item = Ring> + Clone {
        self.0[HEADER_WORDS..]
            .chunks_exact(Ring::WORDS)
            .zip(0..)
            .map(|(words, number)| Ring::new(number, words))
    }

    /// Returns the rings that a database has claimed. That is usually one at most, but two backends
    /// can each claim a ring at the same moment.
    pub fn rings_of(self, database: u32) -> impl Iterator<Item = Ring> {
        self.rings().filter(move |ring| ring.database() == Some(database))
    }

    /// Pins the database's ring, or else claims a free one. Returns `None` if there is neither.
    pub fn pin_ring(self, database: u32) -> Option<RingPin> {
        self.rings_of(database).chain(self.rings()).find_map(|ring| ring.pin(database))
    }

    pub fn dropped(self) -> u64 {
        self.0[DROPPED].load(Relaxed)
    }

    /// Counts lost samples, and records the reason as the last error.
    pub fn count_dropped(self, samples: u64, reason: &str) {
        self.0[DROPPED].fetch_add(samples, Relaxed);
        self.record_error(reason);
    }

    /// Replaces the last error. It does nothing if another process is doing so at this moment.
    pub fn record_error(self, text: &str) {
        let begin = |version: u64| version.is_multiple_of(2).then_some(version + 1);
        if self.0[ERROR_VERSION].fetch_update(SeqCst, Relaxed, begin).is_ok() {
            // Readers may be in a database of another encoding.
            let ascii: Vec<u8> =
                text.chars().map(|c| if c.is_ascii() { c as u8 } else { b'?' }).collect();
            let words = pack(&ascii).chain(std::iter::repeat(0));
            self.0[ERROR_TEXT].iter().zip(words).for_each(|(cell, word)| cell.store(word, SeqCst));
            self.0[ERROR_VERSION].fetch_add(1, SeqCst);
        }
    }

    /// Returns the last error, or `None` if there is none or no consistent copy could be read.
    pub fn last_error(self) -> Option<String> {
        let version = || self.0[ERROR_VERSION].load(Acquire);
        let read = |_| {
            let before = version();
            let bytes = unpack(self.0[ERROR_TEXT].iter().map(|cell| cell.load(SeqCst)));
            let consistent = before.is_multiple_of(2) && before == version();
            if !consistent {
                std::thread::yield_now();
            }
            consistent.then_some(bytes)
        };
        let text: String = (0..MAX_ERROR_READ_ATTEMPTS)
            .find_map(read)?
            .into_iter()
            .take_while(|&byte| byte != 0)
            .map(char::from)
            .collect();
        (!text.is_empty()).then_some(text)
    }
}
