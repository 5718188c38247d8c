//! One database's queue of samples: a lock-free ring buffer with many producers and one consumer.
//!
//! The producers are backends, and the consumer is the ring's writer. A producer reserves words by
//! advancing `RESERVED`, fills them, and stores the message's first word, its length, last. The
//! consumer stops at a length of zero, and zeroes what it has dealt with before it advances
//! `CONSUMED`. Both positions only ever grow. A producer can die halfway only by crashing, and then
//! the server resets all shared memory.
//!
//! A free ring is claimed by the first database that pins it, and released by its writer on exit.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::message::Message;
use super::worker_slot::WorkerSlot;

/// The size of a ring's buffer, which comes to one megabyte. Guessed.
const CAPACITY_WORDS: u64 = 1 << 17;
/// Once a ring holds more than this, producers wake its writer early. Guessed.
const WAKE_WRITER_WORDS: u64 = CAPACITY_WORDS / 8;

// These are positions in a ring's words.
/// The database's OID in the upper half, and the number of pins in the lower. Zero means free.
const OWNER: usize = 0;
/// The [`WorkerSlot`] of the ring's writer.
const WRITER: usize = 1;
/// The number of words that producers have ever reserved.
const RESERVED: usize = 2;
/// The number of words that the writer has ever discarded.
const CONSUMED: usize = 3;
/// The number of messages in the ring.
const QUEUED: usize = 4;
/// The start of the buffer.
const BUFFER: usize = 8;

/// A bit in `OWNER` that keeps new pins out while the writer checks that it can release the ring.
const CLOSING: u64 = 1 << 31;

#[derive(Clone, Copy)]
pub struct Ring {
    /// The ring's position in shared memory, which is its writer's argument.
    pub number: u64,
    words: &'static [AtomicU64],
}

/// Keeps a ring from being released to another database, until it is dropped.
pub struct RingPin {
    pub ring: Ring,
}

impl Drop for RingPin {
    fn drop(&mut self) {
        self.ring.words[OWNER].fetch_sub(1, SeqCst);
    }
}

impl Ring {
    /// The shared memory that one ring takes.
    pub const WORDS: usize = BUFFER + CAPACITY_WORDS as usize;

    pub fn new(number: u64, words: &'static [AtomicU64]) -> Self {
        Self { number, words }
    }

    /// Returns whether the message would fit into an empty ring.
    pub fn can_hold(Message(words): &Message) -> bool {
        words.len() as u64 <= CAPACITY_WORDS
    }

    /// Returns the database that has claimed the ring, or `None` if it is free.
    pub fn database(self) -> Option<u32> {
        Some((self.words[OWNER].load(SeqCst) >> 32) as u32).filter(|&database| database != 0)
    }

    /// Pins the ring for `database`, and claims it if it is free. Returns `None` if the ring
    /// belongs to another database, or is being released.
    pub fn pin(self, database: u32) -> Option<RingPin> {
        let unpinned = u64::from(database) << 32;
        let add_pin = |owner: u64| match owner {
            0 => Some(unpinned + 1),
            _ => (owner >> 32 == unpinned >> 32 && owner & CLOSING == 0).then_some(owner + 1),
        };
        self.words[OWNER].fetch_update(SeqCst, SeqCst, add_pin).ok().map(|_| RingPin { ring: self })
    }

    /// Frees the ring for any database to claim, unless it has a message, a pin or a writer.
    pub fn release(self, database: u32) {
        let unpinned = u64::from(database) << 32;
        if self.words[OWNER].compare_exchange(unpinned, unpinned | CLOSING, SeqCst, SeqCst).is_ok()
        {
            let idle = self.is_empty() && self.writer().is_free();
            self.words[OWNER].store(if idle { 0 } else { unpinned }, SeqCst);
        }
    }

    pub fn writer(self) -> WorkerSlot {
        WorkerSlot(&self.words[WRITER])
    }

    pub fn reserved(self) -> u64 {
        self.words[RESERVED].load(SeqCst)
    }

    pub fn consumed(self) -> u64 {
        self.words[CONSUMED].load(SeqCst)
    }

    pub fn queued(self) -> u64 {
        self.words[QUEUED].load(Relaxed)
    }

    pub fn is_empty(self) -> bool {
        self.consumed() == self.reserved()
    }

    pub fn is_filling_up(self) -> bool {
        self.reserved().saturating_sub(self.consumed()) > WAKE_WRITER_WORDS
    }

    /// Appends a message, or returns false if there is no room. The caller must hold a [`RingPin`].
    pub fn push(self, Message(words): &Message) -> bool {
        let reserve = |start: u64| {
            Some(start + words.len() as u64)
                .filter(|end| end.saturating_sub(self.consumed()) <= CAPACITY_WORDS)
        };
        let Ok(start) = self.words[RESERVED].fetch_update(SeqCst, SeqCst, reserve) else {
            return false;
        };
        self.words[QUEUED].fetch_add(1, Relaxed);
        for (at, &word) in (start..).zip(words).skip(1) {
            self.cell(at).store(word, Relaxed);
        }
        self.cell(start).store(words[0], SeqCst);
        true
    }

    /// Returns up to `limit` of the oldest messages, which stay queued until [`Ring::discard`].
    /// Only the ring's writer may call it.
    pub fn peek(self, limit: usize) -> Vec<Message> {
        let (mut start, end) = (self.consumed(), self.reserved());
        let next = || {
            let length =
                Some(self.cell(start).load(SeqCst)).filter(|&length| start < end && length != 0)?;
            let words = start..start + Message::word_count(length);
            start = words.end;
            Some(Message(words.map(|at| self.cell(at).load(Relaxed)).collect()))
        };
        std::iter::from_fn(next).take(limit).collect()
    }

    /// Removes the messages that [`Ring::peek`] returned. Only the ring's writer may call it.
    pub fn discard(self, oldest: &[Message]) {
        let start = self.consumed();
        let end = start + oldest.iter().map(|Message(words)| words.len() as u64).sum::<u64>();
        (start..end).for_each(|at| self.cell(at).store(0, Relaxed));
        self.words[QUEUED].fetch_sub(oldest.len() as u64, Relaxed);
        self.words[CONSUMED].store(end, SeqCst);
    }

    fn cell(self, position: u64) -> &'static AtomicU64 {
        &self.words[BUFFER + (position % CAPACITY_WORDS) as usize]
    }
}
