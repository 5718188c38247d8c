//! What is learned of elapsed time.

use resource_model::correction::{DurationFactors, TimedRun};
use resource_model::plan::{Attribute, Operator, Plan, Role};

use crate::plans::plan;
use crate::synthetic::assert_within;

fn parallel(above: Operator) -> Plan {
    plan(&[
        (0, Role::Root, above, 1.0, &[]),
        (0, Role::Outer, Operator::Gather, 10.0, &[]),
        (1, Role::Outer, Operator::SeqScan, 10.0, &[(Attribute::TablePages, 100.0)]),
    ])
}

fn runs(plan: &Plan, work_ms: f64, actual_ms: f64) -> impl Iterator<Item = TimedRun<'_>> {
    (0..100).map(move |_| TimedRun { plan, actual_ms, work_ms, launches: 1.0 })
}

#[test]
fn slow_launches_of_short_plans_do_not_multiply_long_ones() {
    let (seen, new) = (parallel(Operator::Aggregate), parallel(Operator::Sort));
    let factors = DurationFactors::learn(&runs(&seen, 5.0, 35.0).collect::<Vec<_>>());
    assert_within(1.15, factors.launch_ms(), 30.0);
    assert_within(1.01, factors.factor(&new), 1.0);
}

#[test]
fn long_plans_teach_how_workers_share_the_machine() {
    let (seen, new) = (parallel(Operator::Aggregate), parallel(Operator::Sort));
    let both: Vec<_> = runs(&seen, 5.0, 35.0).chain(runs(&seen, 1000.0, 2060.0)).collect();
    let factors = DurationFactors::learn(&both);
    assert_within(1.15, factors.launch_ms(), 30.0);
    assert_within(1.1, factors.factor(&new), 2.0);
}
