//! Spares a cached plan that keeps proving light from being estimated at every execution.
//!
//! Trust is earned slowly and lost at once: to a new plan, a new model, a lower limit, or time.

use std::cell::Cell;

use resource_model::plan::{Operator, Plan};
use resource_model::{Resource, Usage};

use crate::pg::ffi::server;
use crate::pg::hooks::StatementInfo;
use crate::store::models;

const SLOTS: usize = 64;
/// Light is under this share of every limit.
const LIGHT: f64 = 0.25;
/// After so many estimates in a row, one execution is let through unchecked, then two, then four.
const PROBATION: u32 = 8;
const MAX_DOUBLINGS: u32 = 10;
/// Tables grow without their plans being made anew.
const LIFE_MICROSECONDS: i64 = 1_000_000;

#[derive(Clone, Copy)]
struct Verdict {
    plan_address: usize,
    planner_cost: f64,
    usage: Usage,
    model_changes: u64,
    reached_at: i64,
    estimates: u32,
    passes_left: u32,
}

thread_local! {
    static VERDICTS: [Cell<Option<Verdict>>; SLOTS] = const { [const { Cell::new(None) }; SLOTS] };
}

fn with_slot<T>(planner_cost: f64, act: impl FnOnce(&Cell<Option<Verdict>>) -> T) -> T {
    let mixed = planner_cost.to_bits().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    VERDICTS.with(|verdicts| act(&verdicts[mixed as usize % SLOTS]))
}

impl Verdict {
    fn is_about(&self, info: &StatementInfo) -> bool {
        self.plan_address == info.plan_address && self.planner_cost == info.planner_cost
    }
}

/// A new plan may get the address of one that is gone, so it must not find that one's verdict.
pub fn forget_plans_costing(planner_cost: f64) {
    with_slot(planner_cost, |slot| slot.set(None));
}

pub fn is_known_light(info: &StatementInfo, limits: Usage) -> bool {
    with_slot(info.planner_cost, |slot| {
        let holds = |verdict: &Verdict| {
            verdict.is_about(info)
                && verdict.passes_left > 0
                && verdict.model_changes == models::changes_seen()
                && (0..LIFE_MICROSECONDS)
                    .contains(&(server::statement_start() - verdict.reached_at))
                && Resource::ALL
                    .iter()
                    .all(|&resource| verdict.usage[resource] <= LIGHT * limits[resource])
        };
        let Some(verdict) = slot.get().filter(holds) else { return false };
        slot.set(Some(Verdict { passes_left: verdict.passes_left - 1, ..verdict }));
        true
    })
}

pub fn remember(info: &StatementInfo, plan: &Plan, usage: Usage) {
    // Parameters may pick another partition, of any size, for each execution.
    let may_prune = plan
        .nodes
        .iter()
        .any(|node| matches!(node.operator, Operator::Append | Operator::MergeAppend));
    with_slot(info.planner_cost, |slot| {
        let earlier = slot.get().filter(|verdict| verdict.is_about(info) && !may_prune);
        let estimates = earlier.map_or(1, |verdict| verdict.estimates.saturating_add(1));
        slot.set(Some(Verdict {
            plan_address: info.plan_address,
            planner_cost: info.planner_cost,
            usage,
            model_changes: models::changes_seen(),
            reached_at: server::statement_start(),
            estimates,
            passes_left: estimates
                .checked_sub(PROBATION)
                .map_or(0, |past| 1 << past.min(MAX_DOUBLINGS)),
        }));
    });
}
