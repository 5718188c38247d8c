//! Warnings, and what widens an estimate's interval.

use resource_model::Model;
use resource_model::estimate::warning::WarningKind;
use resource_model::plan::Attribute::{self, *};
use resource_model::plan::Operator::{SeqScan, Sort};
use resource_model::plan::Plan;
use resource_model::plan::Role::{Outer, Root};

use crate::plans::plan;
use crate::synthetic::{Query, random, trained, workload};

fn sorted_scan(rows: f64, attributes: &[(Attribute, f64)]) -> Plan {
    let scan = [&[(TableRows, 1e5), (TablePages, 1e3), (Conditions, 1.0)], attributes].concat();
    plan(&[(0, Root, Sort, rows, &[(Keys, 1.0)]), (0, Outer, SeqScan, rows, &scan)])
}

fn warns(model: &Model, plan: &Plan, kind: WarningKind) -> bool {
    model.estimate(plan).warnings.iter().any(|warning| warning.kind == kind)
}

#[test]
fn each_missing_statistic_widens_the_interval() {
    let cases: [&[_]; 3] =
        [&[], &[(GuessedConditions, 1.0)], &[(GuessedConditions, 1.0), (NeverAnalyzed, 1.0)]];
    let model = Model::nominal();
    let plans = cases.map(|attributes| sorted_scan(1e4, attributes));
    let widths = plans.each_ref().map(|plan| model.estimate(plan).log_stddev.cpu_ms);
    assert!(widths.is_sorted_by(|a, b| a * 1.1 < *b), "{widths:?}");
    let uncertain = plans.map(|plan| warns(&model, &plan, WarningKind::UncertainRows));
    assert_eq!(uncertain, [false, false, true]);
}

#[test]
fn a_plan_far_larger_than_any_in_training_is_out_of_range() {
    let model = trained(&workload(1, 100, 1e3..1e4));
    let at = |table_rows| Query { table_rows, ..Query::draw(&mut random(2), 1e3..1e4) }.plan();
    assert!(!warns(&model, &at(5e3), WarningKind::OutOfRange));
    assert!(warns(&model, &at(1e6), WarningKind::OutOfRange));
}

#[test]
fn the_interval_covers_the_work_that_an_empty_scan_would_save() {
    use resource_model::plan::{Operator::NestedLoop, Role::Inner};
    let looped = |inverse_rows| {
        let outer = [(TableRows, 100.0), (Conditions, 1.0), (InverseUnclampedRows, inverse_rows)];
        plan(&[
            (0, Root, NestedLoop, 1e6, &[]),
            (0, Outer, SeqScan, 1.0, &outer),
            (0, Inner, SeqScan, 1e6, &[(TableRows, 1e6), (TablePages, 1e4)]),
        ])
    };
    let model = Model::nominal();
    let (empty, one_row) = (model.estimate(&looped(100.0)), model.estimate(&looped(0.0)));
    assert!(empty.usage.logical_reads < 10.0 && one_row.usage.logical_reads > 9000.0);
    assert!(empty.high.logical_reads > 0.1 * one_row.usage.logical_reads);
    assert!(warns(&model, &looped(100.0), WarningKind::LikelyEmpty));
    assert!(!warns(&model, &looped(0.0), WarningKind::LikelyEmpty));
}
