//! The SQL functions that probe a statement. They are not STRICT, because some of their arguments
//! default to NULL.

use pgrx::datum::Interval;
use resource_model::probe::Budget;

use super::estimating::{EstimateRow, Params, explain_with_params, reporter, values};
use crate::error::{Failure, Result};
use crate::estimation::{self, StatementEstimate};
use crate::pg::ffi::Text;
use crate::pg::function::record;
use crate::pg::plan::Naming;
use crate::pg::statement;
use crate::store::models;

/// The largest budget that is accepted, which is an hour. Guessed.
const MAX_BUDGET_MS: f64 = 3_600_000.0;

/// Plans and probes `query`, and passes its estimate under the active model to `present`.
fn with_probe<T>(
    query: &str,
    params: Params,
    naming: Naming,
    budget: Budget,
    present: impl FnOnce(&StatementEstimate) -> T,
) -> Result<T> {
    let model = models::active()?;
    // The plans that rules make of one statement share a fixed budget.
    let spent_ms = std::cell::Cell::new(0.0);
    let plans =
        statement::describe_and_probe(query, values(params).as_deref(), naming, &|query, plan| {
            let fixed_ms = budget.fixed_ms.map(|ms| ms - spent_ms.get());
            estimation::probe(&model, query, plan, Budget { fixed_ms });
            spent_ms.set(spent_ms.get() + plan.probe.as_ref().map_or(0.0, |own| own.ms));
        })?;
    Ok(present(&StatementEstimate::of(&model, &plans)))
}

record! {
    TimesRow { elapsed_ms: f64, elapsed_ms_low: f64, elapsed_ms_high: f64, probe_ms: f64 }
}

pub fn probe_resources(
    query: Option<Text>,
    params: Params,
    budget: Option<Interval>,
) -> Result<Vec<(EstimateRow, TimesRow)>> {
    let Some(query) = query else { return Ok(Vec::new()) };
    let fixed_ms = budget.map(|budget| budget.as_micros() as f64 / 1e3);
    if fixed_ms.is_some_and(|ms| ms <= 0.0 || ms > MAX_BUDGET_MS) {
        return Err(Failure::invalid_probe_budget());
    }
    with_probe(&query.0, params, Naming::Relations, Budget { fixed_ms }, |estimate| {
        let elapsed = estimate.elapsed();
        let times = TimesRow {
            elapsed_ms: elapsed.ms,
            elapsed_ms_low: elapsed.low_ms,
            elapsed_ms_high: elapsed.high_ms,
            probe_ms: estimate.probe_ms().unwrap_or(0.0),
        };
        vec![(EstimateRow::of(estimate), times)]
    })
}

pub fn explain_probed(
    query: Option<Text>,
    probe: Option<bool>,
    format: Option<Text>,
    params: Params,
) -> Result<Vec<Text>> {
    let (Some(query), Some(probe), Some(format)) = (query, probe, format) else {
        return Ok(Vec::new());
    };
    if !probe {
        return explain_with_params(query, params, format);
    }
    let lines =
        with_probe(&query.0, params, Naming::Explained, Budget::default(), reporter(&format.0)?)?;
    Ok(lines.into_iter().map(Text).collect())
}
