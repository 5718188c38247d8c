//! One database's queue of samples: a ring with many producers and one consumer.
//!
//! A producer reserves words by moving `reserved`, fills them, and stores the message's length
//! last. The consumer stops at a length of zero, and zeroes what it has dealt with before it
//! moves `consumed`. Both positions only ever grow. A producer cannot die in between without the
//! server resetting all shared memory.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use resource_model::Sample;

use super::worker_slot::WorkerSlot;
use crate::pg::instrument::Capture;
use crate::pg::plan::Labels;
use crate::settings::Retention;

/// One megabyte.
const RING_WORDS: u64 = 1 << 17;

/// The database in the upper half, and in the lower the producers that are using the lane.
const OWNER: usize = 0;
/// A [`WorkerSlot`].
const WRITER: usize = 1;
const RESERVED: usize = 2;
const CONSUMED: usize = 3;
const QUEUED: usize = 4;
const RING: usize = 8;

/// In `OWNER`: the writer is making sure that the lane can be freed.
const CLOSING: u64 = 1 << 31;
/// The length of the sample in bytes, then `queryid`, `userid`, `captured_at` and the [`Retention`].
const HEADER_WORDS: u64 = 5;

/// A capture in the form of words.
pub struct Message(Vec<u64>);

impl Message {
    /// `None` if it could never fit. The settings travel along, as the writer has the server's.
    pub fn of(capture: &Capture, retention: Retention) -> Option<Self> {
        let bytes = capture.sample.to_bytes().ok()?;
        let header = [
            bytes.len() as u64,
            capture.queryid as u64,
            capture.userid.into(),
            capture.captured_at as u64,
            (retention.max_samples as u64) << 1 | u64::from(retention.auto_train),
        ];
        let words: Vec<u64> = header.into_iter().chain(pack(&bytes)).collect();
        (words.len() as u64 <= RING_WORDS).then_some(Self(words))
    }

    pub fn retention(&self) -> Retention {
        Retention { max_samples: (self.0[4] >> 1) as i64, auto_train: self.0[4] & 1 == 1 }
    }

    pub fn open(&self) -> resource_model::Result<Capture> {
        let bytes = unpack(self.0[HEADER_WORDS as usize..].iter().copied());
        Ok(Capture {
            sample: Sample::from_bytes(&bytes[..self.0[0] as usize])?,
            queryid: self.0[1] as i64,
            userid: self.0[2] as u32,
            captured_at: self.0[3] as i64,
            labels: Labels::default(),
        })
    }
}

pub fn pack(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.chunks(8).map(|chunk| {
        let mut word = [0; 8];
        word[..chunk.len()].copy_from_slice(chunk);
        u64::from_le_bytes(word)
    })
}

pub fn unpack(words: impl Iterator<Item = u64>) -> Vec<u8> {
    words.flat_map(u64::to_le_bytes).collect()
}

#[derive(Clone, Copy)]
pub struct Ring {
    pub number: u64,
    words: &'static [AtomicU64],
}

/// Keeps a lane with its database.
pub struct Pin {
    pub ring: Ring,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.ring.words[OWNER].fetch_sub(1, SeqCst);
    }
}

impl Ring {
    pub const WORDS: usize = RING + RING_WORDS as usize;

    pub fn new(number: u64, words: &'static [AtomicU64]) -> Self {
        Self { number, words }
    }

    pub fn database(self) -> Option<u32> {
        Some((self.words[OWNER].load(SeqCst) >> 32) as u32).filter(|&database| database != 0)
    }

    /// Succeeds if the lane is this database's, or free.
    pub fn pin(self, database: u32) -> Option<Pin> {
        let mine = u64::from(database) << 32;
        let join = |owner: u64| match owner {
            0 => Some(mine + 1),
            _ => (owner >> 32 == mine >> 32 && owner & CLOSING == 0).then_some(owner + 1),
        };
        self.words[OWNER].fetch_update(SeqCst, SeqCst, join).ok().map(|_| Pin { ring: self })
    }

    /// Frees the lane, unless it has a message, a producer or a writer.
    pub fn release(self, database: u32) {
        let unused = u64::from(database) << 32;
        if self.words[OWNER].compare_exchange(unused, unused | CLOSING, SeqCst, SeqCst).is_ok() {
            let idle = self.is_empty() && self.writer().is_vacant();
            self.words[OWNER].store(if idle { 0 } else { unused }, SeqCst);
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
        self.reserved().saturating_sub(self.consumed()) > RING_WORDS / 8
    }

    /// False if there is no room. The caller holds a [`Pin`].
    pub fn push(self, Message(words): &Message) -> bool {
        let grow = |start: u64| {
            Some(start + words.len() as u64)
                .filter(|end| end.saturating_sub(self.consumed()) <= RING_WORDS)
        };
        let Ok(start) = self.words[RESERVED].fetch_update(SeqCst, SeqCst, grow) else {
            return false;
        };
        self.words[QUEUED].fetch_add(1, Relaxed);
        for (at, &word) in (start..).zip(words).skip(1) {
            self.cell(at).store(word, Relaxed);
        }
        self.cell(start).store(words[0], SeqCst);
        true
    }

    /// The oldest messages, which stay queued until they are [`Ring::discard`]ed. For the writer only.
    pub fn peek(self, limit: usize) -> Vec<Message> {
        let (mut start, end) = (self.consumed(), self.reserved());
        let next = || {
            let bytes =
                Some(self.cell(start).load(SeqCst)).filter(|&bytes| start < end && bytes != 0)?;
            let words = start..start + HEADER_WORDS + bytes.div_ceil(8);
            start = words.end;
            Some(Message(words.map(|at| self.cell(at).load(Relaxed)).collect()))
        };
        std::iter::from_fn(next).take(limit).collect()
    }

    pub fn discard(self, oldest: &[Message]) {
        let start = self.consumed();
        let end = start + oldest.iter().map(|Message(words)| words.len() as u64).sum::<u64>();
        (start..end).for_each(|at| self.cell(at).store(0, Relaxed));
        self.words[QUEUED].fetch_sub(oldest.len() as u64, Relaxed);
        self.words[CONSUMED].store(end, SeqCst);
    }

    fn cell(self, position: u64) -> &'static AtomicU64 {
        &self.words[RING + (position % RING_WORDS) as usize]
    }
}
