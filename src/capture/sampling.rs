//! Decides which statements are captured.
//!
//! A busy server captures few of its statements, and the rest must cost almost nothing. So the
//! decision has two steps: [`may_capture`] rules most statements out without writing to shared
//! memory, and [`confirm_capture`] makes the checks that need a guard.

use std::cell::{Cell, RefCell};

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::budget::Budget;
use super::shared::SharedState;
use super::{not_due, records};
use crate::pg::ffi::server;
use crate::pg::hooks::StatementInfo;
use crate::settings;
use crate::store::samples;

/// After finding this many times that samples cannot be stored, a backend stops trying until the
/// next second. On a standby, or in a database without the extension, nothing uses the budget up,
/// so every statement would otherwise pay for the second step. Guessed.
const MAX_REFUSALS_PER_SECOND: u32 = 100;

thread_local! {
    /// A second, and how often [`confirm_capture`] found in it that samples cannot be stored.
    static REFUSALS: Cell<(i64, u32)> = const { Cell::new((0, 0)) };
    static RANDOM: RefCell<Pcg64Mcg> = RefCell::new(Pcg64Mcg::seed_from_u64(
        server::now() as u64 ^ u64::from(std::process::id()) << 40,
    ));
}

/// Returns whether `track`, the budget and `sample_rate` allow the statement to be captured, and a
/// sample of it is due. It runs unguarded before every statement, so it must neither raise an error nor
/// panic.
#[inline(always)]
pub fn may_capture(info: &StatementInfo) -> bool {
    settings::tracks(info.nested) && !is_known_not_due(info) && is_chosen(info)
}

/// Returns whether this backend has just found that no sample of the plan's statement is due.
#[inline(always)]
pub fn is_known_not_due(info: &StatementInfo) -> bool {
    backs_off() && not_due::contains(info)
}

/// Without a budget, every statement is captured however well it is known.
#[inline(always)]
fn backs_off() -> bool {
    settings::max_samples_per_second().is_some()
}

#[inline(never)]
fn is_chosen(info: &StatementInfo) -> bool {
    budget_for(info).is_some_and(|budget| budget.has_room())
        && is_sampled()
        && (!backs_off() || (!not_due::skips_by_likeness(info) && is_due(info)))
}

fn is_due(info: &StatementInfo) -> bool {
    let wait = records::wait_for(info.key());
    match wait {
        // That cache keeps time by the client's statement, in which a nested one may run for hours.
        Some(_) if info.nested => {}
        Some(wait) => not_due::insert(info, wait),
        None => not_due::note_due(info),
    }
    wait.is_none()
}

/// Decides whether to capture a statement that passed [`may_capture`], and if so counts it against
/// the budget.
pub fn confirm_capture(info: &StatementInfo) -> bool {
    if server::can_capture() && samples::table_exists() {
        let is_taken = budget_for(info).is_some_and(|budget| budget.try_take());
        if is_taken {
            records::count_capture(info.key());
        }
        return is_taken;
    }
    REFUSALS.set((this_second(), refusals() + 1));
    false
}

#[inline(always)]
fn budget_for(info: &StatementInfo) -> Option<Budget> {
    Some(Budget::new(SharedState::get()?, settings::max_samples_per_second(), info.planner_cost))
}

/// Returns true with the probability `sample_rate`, unless this backend has stopped trying.
#[inline(never)]
fn is_sampled() -> bool {
    let rate = settings::sample_rate();
    refusals() < MAX_REFUSALS_PER_SECOND
        && (rate >= 1.0 || RANDOM.with_borrow_mut(|random| random.random::<f64>() < rate))
}

fn refusals() -> u32 {
    let (second, count) = REFUSALS.get();
    if second == this_second() { count } else { 0 }
}

fn this_second() -> i64 {
    server::statement_start() / 1_000_000
}
