//! Remembers what came of probing statements, so that one that is run often is not probed each time.
//!
//! The outcome for a statement with the same values holds for a while. And once several statements of
//! one plan shape in a row were all within the limits, its probes back off exponentially. Each backend
//! has its own memory.

use std::cell::RefCell;
use std::collections::HashMap;

use resource_model::sample::metrics::ratio_error;
use resource_model::{Digest, Resource, Usage};

use crate::error::LimitViolation;
use crate::estimation::StatementEstimate;
use crate::pg::ffi::server;

/// The memory is emptied when it has this many entries. Guessed.
const MAX_ENTRIES: usize = 512;
/// An entry holds for this long. Guessed.
const MAX_AGE_MICROSECONDS: i64 = 30_000_000;
/// It also holds only while the estimate from the plan stays within this factor. Guessed.
const MAX_CHANGE_FACTOR: f64 = 2.0;
/// The back-off begins with this probe of one shape. Guessed.
const PROBES_BEFORE_BACKOFF: u32 = 8;
/// The number of skipped probes doubles at most this many times, to 64. Guessed.
const MAX_DOUBLINGS: u32 = 6;

/// The limit that the probed estimate is over, if any. An error means that the statement could not
/// be probed, and has the limit that the plain estimate is over.
pub type Outcome = Result<Option<LimitViolation>, Option<LimitViolation>>;

/// What an outcome depends on.
#[derive(Clone, Copy)]
pub struct Key {
    statement: Digest,
    shape: Digest,
    plain: Usage,
}

impl Key {
    /// `rows` is the number of rows that a function asks for, if it does not want all.
    pub fn of(estimate: &StatementEstimate, limits: Usage, rows: Option<u64>) -> Self {
        let plan = &estimate.plans[0].plan;
        let circumstances = (plan.state_id())
            .number(server::user_id().into())
            .number(rows.unwrap_or(0))
            .number(limits.cpu_ms.to_bits())
            .number(limits.logical_reads.to_bits());
        Self {
            statement: plan.statement_id().then(circumstances),
            shape: plan.shape_id().then(circumstances),
            plain: estimate.usage(),
        }
    }
}

struct Entry {
    outcome: Outcome,
    plain: Usage,
    probed_at: i64,
    /// For a shape: its probes in a row that were within the limits, and how many may now be skipped.
    streak: u32,
    skips_left: u32,
}

thread_local! {
    static ENTRIES: RefCell<HashMap<Digest, Entry>> = RefCell::default();
}

pub fn clear() {
    ENTRIES.with_borrow_mut(HashMap::clear);
}

/// Returns the outcome that is remembered for a statement, or else that of `probe`.
pub fn recall_or(key: Key, probe: impl FnOnce() -> Outcome) -> Outcome {
    let now = server::now();
    let holds = |entry: &Entry| {
        (0..MAX_AGE_MICROSECONDS).contains(&(now - entry.probed_at))
            && Resource::ALL
                .iter()
                .all(|&r| ratio_error(r, entry.plain[r], key.plain[r]) < MAX_CHANGE_FACTOR)
    };
    let recalled = ENTRIES.with_borrow_mut(|all| {
        if let Some(own) = all.get(&key.statement).filter(|own| holds(own)) {
            return Some(own.outcome.clone());
        }
        let shape = all.get_mut(&key.shape).filter(|own| holds(own) && own.skips_left > 0)?;
        shape.skips_left -= 1;
        Some(Ok(None))
    });
    recalled.unwrap_or_else(|| {
        let outcome = probe();
        ENTRIES.with_borrow_mut(|all| {
            if all.len() >= MAX_ENTRIES {
                all.clear();
            }
            let earlier = all.get(&key.shape).map_or(0, |own| own.streak);
            let streak = if matches!(outcome, Ok(None)) { earlier.saturating_add(1) } else { 0 };
            let doublings = streak.checked_sub(PROBES_BEFORE_BACKOFF);
            let skips_left = doublings.map_or(0, |doublings| 1 << doublings.min(MAX_DOUBLINGS));
            for id in [key.statement, key.shape] {
                all.insert(
                    id,
                    Entry {
                        outcome: outcome.clone(),
                        plain: key.plain,
                        probed_at: now,
                        streak,
                        skips_left,
                    },
                );
            }
        });
        outcome
    })
}
