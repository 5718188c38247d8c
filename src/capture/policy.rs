//! Which statements are captured. Most of a busy server's are not, and must hardly notice.

use std::cell::{Cell, RefCell};

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::budget::Claim;
use super::shared::Shared;
use crate::pg::ffi::server;
use crate::pg::hooks::StatementInfo;
use crate::settings;
use crate::store::samples;

/// On a standby, or in a database without the extension, the budget never runs out. There a
/// connection stops asking after so many refusals, until the next second.
const MAX_REFUSALS: u32 = 100;

thread_local! {
    /// A second, and the refusals in it.
    static REFUSALS: Cell<(i64, u32)> = const { Cell::new((0, 0)) };
    static RANDOM: RefCell<Pcg64Mcg> =
        RefCell::new(Pcg64Mcg::seed_from_u64(server::now() as u64 ^ u64::from(std::process::id()) << 40));
}

pub fn is_on() -> bool {
    settings::tracks(false) && Shared::get().is_some()
}

/// Runs unguarded, before every statement.
pub fn may_capture(info: &StatementInfo) -> bool {
    settings::tracks(info.nested) && claim(info).is_some_and(|claim| claim.has_room()) && is_drawn()
}

pub fn captures(info: &StatementInfo) -> bool {
    if server::can_capture() && samples::seem_storable() {
        return claim(info).is_some_and(|claim| claim.take());
    }
    REFUSALS.set((this_second(), refusals() + 1));
    false
}

#[inline(always)]
fn claim(info: &StatementInfo) -> Option<Claim> {
    Some(Claim::new(Shared::get()?, settings::max_samples_per_second(), info.planner_cost))
}

#[inline(never)]
fn is_drawn() -> bool {
    let rate = settings::sample_rate();
    refusals() < MAX_REFUSALS
        && (rate >= 1.0 || RANDOM.with_borrow_mut(|random| random.random::<f64>() < rate))
}

fn refusals() -> u32 {
    let (second, count) = REFUSALS.get();
    if second == this_second() { count } else { 0 }
}

fn this_second() -> i64 {
    server::statement_start() / 1_000_000
}
