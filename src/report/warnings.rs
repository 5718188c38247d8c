//! Words the warnings on an estimate: why it may be wrong, and what to do about that.

use resource_model::estimate::warning::WarningKind;
use resource_model::learn::operator_models::MIN_EXAMPLES;

use crate::estimation::{PlanEstimate, StatementEstimate};
use crate::store::models::BUILT_IN_ID;

/// A warning names at most this many operators or tables. Guessed.
const MAX_SUBJECTS: usize = 5;
const NOT_CALIBRATED: &str = "not calibrated: the built-in model was measured on another machine; \
                              run SELECT resource_estimator.calibrate()";

/// Returns one message for each kind of warning, which names the operators or tables concerned.
pub fn warnings(estimate: &StatementEstimate) -> Vec<String> {
    let mut groups: Vec<(WarningKind, Vec<&str>)> = Vec::new();
    for PlanEstimate { plan, labels, estimate: plan_estimate, .. } in &estimate.plans {
        for warning in &plan_estimate.warnings {
            let operator = plan.nodes[warning.at].operator.name();
            let relation = labels.relation(warning.at).unwrap_or(operator);
            let subject = if matches!(
                warning.kind,
                WarningKind::NeverAnalyzed
                    | WarningKind::ForeignTable
                    | WarningKind::LikelyEmpty
                    | WarningKind::DependentColumns
                    | WarningKind::DeadRows
                    | WarningKind::StaleStatistics
                    | WarningKind::Recursion
                    | WarningKind::CompressedValues
            ) {
                relation
            } else {
                operator
            };
            // One subject beyond the limit is kept, so that the message can say "and more".
            match groups.iter_mut().find(|(kind, _)| *kind == warning.kind) {
                Some((_, subjects))
                    if subjects.len() > MAX_SUBJECTS || subjects.contains(&subject) => {}
                Some((_, subjects)) => subjects.push(subject),
                None => groups.push((warning.kind, vec![subject])),
            }
        }
    }
    let built_in = (estimate.model_id() == BUILT_IN_ID).then(|| NOT_CALIBRATED.to_owned());
    built_in
        .into_iter()
        .chain(groups.into_iter().map(|(kind, subjects)| message(kind, &subject_list(&subjects))))
        .chain(super::probe::warnings(estimate))
        .collect()
}

/// Returns those messages, and the one that concerns only the time on the clock.
pub fn warnings_with_elapsed(estimate: &StatementEstimate) -> Vec<String> {
    let disk = "may wait for the disk: the tables or temporary files do not fit in shared_buffers; if they are not cached, expect the high end of the elapsed time";
    warnings(estimate)
        .into_iter()
        .chain(estimate.elapsed().may_wait_for_disk.then(|| disk.to_owned()))
        .collect()
}

fn message(kind: WarningKind, subjects: &str) -> String {
    match kind {
        WarningKind::TooFewSamples => format!(
            "operator never seen, or with fewer than {MIN_EXAMPLES} samples ({subjects}): \
             estimated from the built-in model and the prices of other operators; run resource_estimator.calibrate()"
        ),
        WarningKind::OutOfRange => {
            format!(
                "far outside the training range ({subjects}): extrapolated; run a query like this one and train again"
            )
        }
        WarningKind::NeverAnalyzed => {
            format!("table never analyzed ({subjects}): row counts are guesses; run ANALYZE")
        }
        WarningKind::OpaqueFunction => {
            format!(
                "opaque function (in {subjects}): its work is guessed from its declared COST; run queries that call it and train again"
            )
        }
        WarningKind::UncertainRows => format!(
            "uncertain row counts (at {subjects}): the planner has little to go on; \
             run queries like this one and train again, or CREATE STATISTICS"
        ),
        WarningKind::LikelyEmpty => format!(
            "probably no rows (from {subjects}): if there are some, expect the high end of the range; run ANALYZE if the data has changed"
        ),
        WarningKind::EarlyStop => format!(
            "stops early (at {subjects}): if the matching rows come late or are missing, expect the high end of the range; an index that has them first would make it certain"
        ),
        WarningKind::UnknownValue => format!(
            "unknown value (at {subjects}): the work depends on a parameter, such as a LIMIT or the end of a range; pass the values in params"
        ),
        WarningKind::UnknownAction => "unknown action: the plan does not show which rows the MERGE or ON CONFLICT changes; if most are changed, expect the high end of the range".to_owned(),
        WarningKind::DependentColumns => format!(
            "conditions on several columns ({subjects}): if one follows from another, expect the high end of the range; CREATE STATISTICS (dependencies) on them would tell the planner"
        ),
        WarningKind::LargeGroup => format!(
            "large group (at {subjects}): if the most common value of the first sort key comes first, expect the high end of the range; an index on all the sort keys would make it certain"
        ),
        WarningKind::DeadRows => format!(
            "many dead rows ({subjects}): if the scan meets them all, expect the high end of the range; end old transactions and run VACUUM"
        ),
        WarningKind::StaleStatistics => format!(
            "changed since ANALYZE ({subjects}): the statistics do not cover the new rows; run ANALYZE"
        ),
        WarningKind::Recursion => format!(
            "recursive CTE ({subjects}): the plan does not show how deep it goes; run it and train again"
        ),
        WarningKind::CompressedValues => format!(
            "compressed values ({subjects}): their full size is guessed; run queries that read them and train again"
        ),
        WarningKind::ConcurrentRefresh => "concurrent refresh: the comparison with the old contents is guessed, and writing the differences is left out".to_owned(),
        WarningKind::CancelledBefore => "cancelled before: this statement ran past a limit, and the low end of the range is what it had used by then".to_owned(),
        WarningKind::UnknownNode => format!(
            "node of another extension ({subjects}): its work is guessed from its rows; run queries like this one and train again"
        ),
        WarningKind::ForeignTable => format!(
            "foreign table ({subjects}): remote work is not counted; estimate it on the remote server"
        ),
    }
}

fn subject_list(subjects: &[&str]) -> String {
    let named = subjects[..subjects.len().min(MAX_SUBJECTS)].join(", ");
    if subjects.len() > MAX_SUBJECTS { named + " and more" } else { named }
}
