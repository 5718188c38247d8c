//! Keeps what cancelled statements had used, in shared memory and apart from the samples.
//!
//! A bound counts at once, in every connection and on a standby too. It goes when the statement
//! completes with less, and after a day. Processes race without locks, which at worst loses a bound.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use resource_model::estimate::LowerBound;
use resource_model::plan::Plan;
use resource_model::{Sample, Usage};

use super::shared::SharedState;
use crate::pg::ffi::server;
use crate::settings;

/// Statements share this many entries, by their keys. Guessed.
const ENTRIES: usize = 1021;
/// An entry has its key, its database and second, the usage, and the expected total.
const ENTRY_WORDS: usize = 4;
/// The first word is the second of the latest bound, so that an estimate seldom has to look further.
pub const WORDS: usize = 1 + ENTRIES * ENTRY_WORDS;
/// A bound counts for this long, so that a statement which it gets refused can run again. Guessed.
const LIFE_SECONDS: u32 = 24 * 3600;

/// Keeps a bound, unless `track` is `none`.
pub fn record(plan: &Plan, bound: LowerBound) {
    let Some((latest, entries)) = words().filter(|_| settings::tracks(false)) else { return };
    let earlier = find(plan).unwrap_or(bound);
    let most = |own: Usage, other: Usage| pack(Usage::from_fn(|r| own[r].max(other[r])));
    let (key, entry) = entry(plan, entries);
    entry[0].store(0, Release);
    entry[1]
        .store(u64::from(server::database_id()) << 32 | u64::from(server::this_second()), Relaxed);
    entry[2].store(most(bound.used, earlier.used), Relaxed);
    entry[3].store(most(bound.total, earlier.used), Relaxed);
    entry[0].store(key, Release);
    latest.store(server::this_second().into(), Relaxed);
}

/// Returns the bound of a statement. Under `track = none` there is none, so that estimates repeat.
pub fn find(plan: &Plan) -> Option<LowerBound> {
    let (key, entry) = entry(plan, live_entries().filter(|_| settings::tracks(false))?);
    let [found, stamp, used, total, again] = [0, 1, 2, 3, 0].map(|at| entry[at].load(Acquire));
    (found == key && again == key && is_live(stamp))
        .then(|| LowerBound { used: unpack(used), total: unpack(total) })
}

/// Corrects the bounds of statements that have now run to their end. One that proves too high is dropped,
/// and any other gets the true total.
pub fn supersede(samples: &[Sample]) {
    let Some(entries) = live_entries() else { return };
    for sample in samples {
        let (key, entry) = entry(&sample.plan, entries);
        let (used, bound) = (sample.usage(), unpack(entry[2].load(Relaxed)));
        if entry[0].load(Acquire) != key {
            continue;
        }
        if used.cpu_ms < bound.cpu_ms || used.logical_reads < bound.logical_reads {
            entry[0].store(0, Release);
        } else {
            entry[3].store(pack(used), Relaxed);
        }
    }
}

/// Drops the bounds of this database.
pub fn clear() {
    let entries = live_entries().unwrap_or_default().chunks_exact(ENTRY_WORDS);
    let own =
        entries.filter(|entry| (entry[1].load(Relaxed) >> 32) as u32 == server::database_id());
    own.for_each(|entry| entry[0].store(0, Release));
}

fn words() -> Option<(&'static AtomicU64, &'static [AtomicU64])> {
    SharedState::get()?.bounds().split_first()
}

fn live_entries() -> Option<&'static [AtomicU64]> {
    words()
        .filter(|(latest, _)| latest.load(Relaxed) != 0 && is_live(latest.load(Relaxed)))
        .map(|(_, entries)| entries)
}

fn is_live(stamp: u64) -> bool {
    server::this_second().abs_diff(stamp as u32) <= LIFE_SECONDS
}

fn entry(plan: &Plan, entries: &'static [AtomicU64]) -> (u64, &'static [AtomicU64]) {
    let key = LowerBound::key(plan).number(server::database_id().into()).0;
    (key, &entries[key as usize % ENTRIES * ENTRY_WORDS..][..ENTRY_WORDS])
}

fn pack(usage: Usage) -> u64 {
    u64::from((usage.cpu_ms as f32).to_bits()) << 32
        | u64::from((usage.logical_reads as f32).to_bits())
}

fn unpack(word: u64) -> Usage {
    Usage {
        cpu_ms: f32::from_bits((word >> 32) as u32).into(),
        logical_reads: f32::from_bits(word as u32).into(),
    }
}
