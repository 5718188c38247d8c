//! Keeps each recent statement's [`CaptureRecord`] in shared memory, with the time at which its next
//! sample is due.
//!
//! Processes race without locks, which at worst takes a sample too many or puts one off by an interval.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use resource_model::sampling::{CaptureRecord, MAX_INTERVAL_MS};
use resource_model::{Digest, Usage};

use super::shared::SharedState;
use crate::pg::ffi::server;

/// Statements are spread over this many buckets, by their keys. Guessed.
const BUCKETS: usize = 2048;
/// A new statement replaces the entry of its bucket that was captured longest ago. Guessed.
const ENTRIES_PER_BUCKET: usize = 4;

// These are the positions of an entry's words.
const KEY: usize = 0;
const DATABASE: usize = 1;
/// The time of the last capture, and the one from which the next is due.
const CAPTURED_AT: usize = 2;
const DUE_AT: usize = 3;
const IS_MISESTIMATED: usize = 4;
const RECORD: usize = 5;
const ENTRY_WORDS: usize = RECORD + CaptureRecord::WORDS;
pub const WORDS: usize = BUCKETS * ENTRIES_PER_BUCKET * ENTRY_WORDS;

#[derive(Clone, Copy)]
struct Entry(&'static [AtomicU64; ENTRY_WORDS]);

impl Entry {
    fn find(key: Digest) -> Option<Self> {
        bucket(key).find(|entry| entry.get(KEY) == key.0)
    }

    fn find_or_add(key: Digest) -> Option<Self> {
        Self::find(key).or_else(|| {
            let oldest = bucket(key).min_by_key(|entry| entry.get(CAPTURED_AT))?;
            oldest.clear();
            oldest.set(CAPTURED_AT, server::now() as u64);
            oldest.set(DATABASE, server::database_id().into());
            oldest.set(KEY, key.0);
            Some(oldest)
        })
    }

    fn get(self, word: usize) -> u64 {
        self.0[word].load(Relaxed)
    }

    fn set(self, word: usize, value: u64) {
        self.0[word].store(value, Relaxed);
    }

    fn clear(self) {
        self.0.iter().for_each(|word| word.store(0, Relaxed));
    }

    fn record(self) -> CaptureRecord {
        CaptureRecord::from_words(std::array::from_fn(|at| self.get(RECORD + at)))
    }

    fn update<T>(self, change: impl FnOnce(&mut CaptureRecord) -> T) -> T {
        let mut record = self.record();
        let result = change(&mut record);
        (RECORD..).zip(record.to_words()).for_each(|(at, word)| self.set(at, word));
        result
    }

    fn schedule(self) {
        let interval_ms = self.record().interval_ms(self.get(IS_MISESTIMATED) != 0);
        let due_at = self.get(CAPTURED_AT) + (interval_ms * 1000.0) as u64;
        self.set(DUE_AT, if interval_ms > 0.0 { due_at } else { 0 });
    }
}

fn entries() -> &'static [[AtomicU64; ENTRY_WORDS]] {
    SharedState::get().map_or(&[], |shared| shared.records().as_chunks().0)
}

fn bucket(key: Digest) -> impl Iterator<Item = Entry> {
    let first = key.0 as usize % BUCKETS * ENTRIES_PER_BUCKET;
    entries().iter().skip(first).take(ENTRIES_PER_BUCKET).map(Entry)
}

/// Returns the microseconds until a sample is due, or `None` if
/// one is due now. It can be called unguarded.
pub fn wait_for(key: Digest) -> Option<u64> {
    let wait = Entry::find(key)?.get(DUE_AT).checked_sub(server::now() as u64)?;
    // A far longer wait than any interval means that the system clock has been set back.
    (1..2000 * MAX_INTERVAL_MS as u64).contains(&wait).then_some(wait)
}

/// Notes that a run has been chosen for capture.
pub fn count_capture(key: Digest) {
    let Some(entry) = Entry::find_or_add(key) else { return };
    entry.update(CaptureRecord::count_capture);
    entry.set(CAPTURED_AT, server::now() as u64);
    entry.schedule();
}

/// Notes what a captured run has used. Returns whether that makes the next run due.
pub fn observe(key: Digest, usage: Usage) -> bool {
    let Some(entry) = Entry::find_or_add(key) else { return false };
    let is_outlier = entry.update(|record| record.observe(usage));
    if is_outlier {
        entry.set(DUE_AT, 0);
    }
    is_outlier
}

/// Notes how the active model did on the statement's latest sample.
pub fn judge(key: Digest, is_misestimated: bool) {
    let Some(entry) = Entry::find(key) else { return };
    entry.set(IS_MISESTIMATED, is_misestimated.into());
    if entry.get(DUE_AT) != 0 {
        entry.schedule();
    }
}

/// Makes every statement of this database new again.
pub fn clear() {
    let own = |entry: &Entry| entry.get(DATABASE) == u64::from(server::database_id());
    entries().iter().map(Entry).filter(own).for_each(Entry::clear);
}
