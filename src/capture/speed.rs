//! Keeps each database's latest votes on the machine's speed in shared memory.
//!
//! A vote is relative to one model, so a slot belongs to a database and a model, and is emptied when
//! another pair takes it. Processes race without locks, which at worst loses or misplaces a vote.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use resource_model::Sample;
use resource_model::estimate::speed::{CLASSES, Speed, VOTES, Vote};

use super::shared::SharedState;
use crate::pg::ffi::server;
use crate::settings;
use crate::store::models::StoredModel;

/// Databases share this many slots, by their OIDs. Guessed.
const SLOTS: usize = 31;
/// A slot has its owner, the number of votes so far in each class, and the votes.
const SLOT_WORDS: usize = 1 + CLASSES + VOTES;
pub const WORDS: usize = SLOTS * SLOT_WORDS;
/// A vote counts for this long. Guessed.
const VOTE_SECONDS: u32 = 300;

/// Returns the machine's speed relative to the model. Under `track = none` it is always the
/// model's own, so that estimates repeat.
pub fn current(model: &StoredModel) -> Speed {
    let Some((owner, _, votes)) = slot().filter(|_| settings::tracks(false)) else {
        return Speed::default();
    };
    if owner.load(Relaxed) != owner_word(model) {
        return Speed::default();
    }
    let now = server::this_second();
    Speed::from_votes(&std::array::from_fn(|at| {
        let word = votes[at].load(Relaxed);
        let is_recent = now.abs_diff((word >> 32) as u32) <= VOTE_SECONDS;
        is_recent.then(|| f64::from(f32::from_bits(word as u32)))
    }))
}

/// Lets the latest of these statements vote.
pub fn record(model: &StoredModel, samples: &[Sample]) {
    let Some((owner, counts, votes)) = slot() else { return };
    if owner.swap(owner_word(model), Relaxed) != owner_word(model) {
        votes.iter().for_each(|vote| vote.store(0, Relaxed));
    }
    let latest = &samples[samples.len().saturating_sub(VOTES)..];
    for vote in latest.iter().filter_map(|sample| Vote::of(&model.model, sample)) {
        let word =
            u64::from(server::this_second()) << 32 | u64::from((vote.log_ratio as f32).to_bits());
        let earlier = counts[vote.class()].fetch_add(1, Relaxed);
        votes[vote.position(earlier as usize)].store(word, Relaxed);
    }
}

/// Returns the owner, the counts and the votes of this database's slot.
fn slot() -> Option<(&'static AtomicU64, &'static [AtomicU64], &'static [AtomicU64])> {
    let mut slots = SharedState::get()?.speed_votes().chunks_exact(SLOT_WORDS);
    let (owner, rest) = slots.nth(server::database_id() as usize % SLOTS)?.split_first()?;
    let (counts, votes) = rest.split_at(CLASSES);
    Some((owner, counts, votes))
}

fn owner_word(model: &StoredModel) -> u64 {
    u64::from(server::database_id()) << 32 | u64::from(model.model_id as u32)
}
