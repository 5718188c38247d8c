//! Enforces `max_samples_per_second` over the whole server.
//!
//! Part of each second's budget is kept for costly statements, so that a flood of cheap ones cannot
//! use it all up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::shared::SharedState;
use crate::pg::ffi::server;

/// The tenths of the budget that any statement may use. Guessed.
const BASE_TENTHS: u64 = 5;
/// A statement may use a further tenth for each of these planner costs that it reaches. Guessed.
const COST_THRESHOLDS: [f64; 5] = [1e1, 1e2, 1e3, 1e4, 1e5];

/// The current second's budget, as it applies to one statement.
pub struct Budget {
    /// The server's counter: a second in the upper half, and the samples taken in it in the lower.
    counter: &'static AtomicU64,
    /// The second in which the statement arrived.
    second: u32,
    /// The statement is captured only while the count is below this. `None` means no limit.
    limit: Option<u32>,
}

impl Budget {
    pub fn new(shared: SharedState, per_second: Option<u32>, planner_cost: f64) -> Self {
        let reached = COST_THRESHOLDS.iter().take_while(|&&cost| planner_cost >= cost).count();
        let tenths = BASE_TENTHS + reached as u64;
        Self {
            counter: shared.budget_counter(),
            second: (server::statement_start() as u64 / 1_000_000) as u32,
            limit: per_second.map(|all| ((u64::from(all) * tenths / 10) as u32).max(all.min(1))),
        }
    }

    /// Returns whether [`Self::try_take`] would succeed. It writes nothing, so the statements that
    /// are not captured do not contend for the counter's cache line.
    pub fn has_room(&self) -> bool {
        self.limit.is_none() || self.incremented(self.counter.load(Relaxed)).is_some()
    }

    /// Counts one sample against the budget. Returns false if there is no room.
    pub fn try_take(&self) -> bool {
        self.limit.is_none()
            || self.counter.fetch_update(Relaxed, Relaxed, |word| self.incremented(word)).is_ok()
    }

    /// Returns the counter's value after one more sample, or `None` if that is over the limit.
    fn incremented(&self, word: u64) -> Option<u64> {
        let (second, taken) = ((word >> 32) as u32, word as u32);
        // A statement that arrived before the counter's second counts towards that second, unless
        // the system clock has been set back.
        let is_stale = self.second > second
            || (second - self.second > 1 && (server::now() / 1_000_000) < i64::from(second));
        let (second, taken) = if is_stale { (self.second, 0) } else { (second, taken) };
        (taken < self.limit?).then_some(u64::from(second) << 32 | u64::from(taken + 1))
    }
}
