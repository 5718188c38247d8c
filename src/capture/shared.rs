//! The layout of the extension's shared memory. It is all atomics: there is no lock to wait for.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use super::ring::{Pin, Ring, pack, unpack};
use super::worker_slot::WorkerSlot;
use crate::pg::ipc::shmem;

/// So many databases can have samples queued at one time.
const RINGS: usize = 8;

/// Positions in the header. The budget, which every statement reads, has a cache line to itself.
const BUDGET: usize = 0;
const DROPPED: usize = 16;
const DISMISSALS: usize = 17;
/// Odd while the text is being replaced.
const ERROR_VERSION: usize = 18;
const TRAINER: usize = 19;
const TRAINEE: usize = 20;
const SETBACK: usize = 21;
const ERROR_TEXT: std::ops::Range<usize> = 24..64;
const HEADER_WORDS: usize = ERROR_TEXT.end;

#[derive(Clone, Copy)]
pub struct Shared(&'static [AtomicU64]);

impl Shared {
    pub const WORDS: usize = HEADER_WORDS + RINGS * Ring::WORDS;

    /// `None` unless the library was preloaded.
    pub fn get() -> Option<Self> {
        shmem::block().map(Self)
    }

    pub fn budget(self) -> &'static AtomicU64 {
        &self.0[BUDGET]
    }

    /// Rises whenever the writers are asked to leave their databases.
    pub fn dismissals(self) -> &'static AtomicU64 {
        &self.0[DISMISSALS]
    }

    pub fn trainer(self) -> WorkerSlot {
        WorkerSlot(&self.0[TRAINER])
    }

    /// The database that the trainer is for; zero once it has been dismissed.
    pub fn trainee(self) -> &'static AtomicU64 {
        &self.0[TRAINEE]
    }

    /// The database in which training last failed in the upper half, and the second in the lower.
    pub fn setback(self) -> &'static AtomicU64 {
        &self.0[SETBACK]
    }

    pub fn rings(self) -> impl Iterator<Item = Ring> + Clone {
        self.0[HEADER_WORDS..]
            .chunks_exact(Ring::WORDS)
            .zip(0..)
            .map(|(words, number)| Ring::new(number, words))
    }

    /// Usually one; two backends that start at once may each claim a lane.
    pub fn rings_of(self, database: u32) -> impl Iterator<Item = Ring> {
        self.rings().filter(move |ring| ring.database() == Some(database))
    }

    /// The database's lane, or else a free one.
    pub fn ring_for(self, database: u32) -> Option<Pin> {
        self.rings_of(database).chain(self.rings()).find_map(|ring| ring.pin(database))
    }

    pub fn dropped(self) -> u64 {
        self.0[DROPPED].load(Relaxed)
    }

    pub fn count_dropped(self, samples: u64, reason: &str) {
        self.0[DROPPED].fetch_add(samples, Relaxed);
        self.note_error(reason);
    }

    /// If another process is noting an error at this moment, its text stands.
    pub fn note_error(self, text: &str) {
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

    pub fn last_error(self) -> Option<String> {
        let version = || self.0[ERROR_VERSION].load(Acquire);
        let read = |_| {
            let before = version();
            let bytes = unpack(self.0[ERROR_TEXT].iter().map(|cell| cell.load(SeqCst)));
            let whole = before.is_multiple_of(2) && before == version();
            if !whole {
                std::thread::yield_now();
            }
            whole.then_some(bytes)
        };
        let text: String = (0..1000)
            .find_map(read)?
            .into_iter()
            .take_while(|&byte| byte != 0)
            .map(char::from)
            .collect();
        (!text.is_empty()).then_some(text)
    }
}
