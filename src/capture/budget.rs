//! The server's samples per second, shared so that cheap statements cannot use all of them up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::shared::Shared;
use crate::pg::ffi::server;

/// Each of these planner costs that a statement reaches opens a further tenth of the budget to it.
const COST_STEPS: [f64; 5] = [1e1, 1e2, 1e3, 1e4, 1e5];

/// One statement's bid for a place in the current second.
pub struct Claim {
    /// The second in the upper half, and the samples taken in it in the lower.
    window: &'static AtomicU64,
    second: u32,
    allowance: Option<u32>,
}

impl Claim {
    pub fn new(shared: Shared, per_second: Option<u32>, planner_cost: f64) -> Self {
        let tenths = 5 + COST_STEPS.iter().filter(|&&step| planner_cost >= step).count() as u64;
        Self {
            window: shared.budget(),
            second: (server::statement_start() / 1_000_000) as u32,
            allowance: per_second
                .map(|all| ((u64::from(all) * tenths / 10) as u32).max(all.min(1))),
        }
    }

    /// Writes nothing, so that the statements which are turned away do not contend.
    pub fn has_room(&self) -> bool {
        self.allowance.is_none() || self.after_taking(self.window.load(Relaxed)).is_some()
    }

    pub fn take(&self) -> bool {
        self.allowance.is_none()
            || self
                .window
                .fetch_update(Relaxed, Relaxed, |window| self.after_taking(window))
                .is_ok()
    }

    fn after_taking(&self, window: u64) -> Option<u64> {
        let (second, taken) = ((window >> 32) as u32, window as u32);
        // A statement that began before the window belongs to it, unless the clock was set back.
        let is_over = self.second > second
            || (second - self.second > 1 && (server::now() / 1_000_000) < i64::from(second));
        let (second, taken) = if is_over { (self.second, 0) } else { (second, taken) };
        (taken < self.allowance?).then_some(u64::from(second) << 32 | u64::from(taken + 1))
    }
}
