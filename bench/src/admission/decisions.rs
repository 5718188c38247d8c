//! Compares the decisions of `max_cpu_ms` with those of the best threshold on the planner's cost.

use anyhow::Result;
use pg_test::stat_extensions;
use postgres::Client;
use postgres::error::SqlState;
use resource_model::Usage;

const BUDGETS_MS: [f64; 5] = [3.0, 10.0, 30.0, 100.0, 300.0];
const TIMEOUT_MS: f64 = 2000.0;

struct Case<'a> {
    sql: &'a str,
    planner_cost: f64,
    cpu_ms: f64,
}

pub fn run(client: &mut Client, training: &[String], tests: &[String]) -> Result<()> {
    println!("Running {} statements to train on, and {} to test on", training.len(), tests.len());
    client.batch_execute(&format!(
        "SET statement_timeout = {TIMEOUT_MS}; SET resource_estimator.max_samples_per_second = -1"
    ))?;
    training.iter().try_for_each(|sql| is_admitted(client, sql).map(drop))?;
    client.batch_execute("SET resource_estimator.track = none; SET statement_timeout = 0")?;
    client.batch_execute("SELECT resource_estimator.train()")?;
    client.batch_execute(&format!("SET statement_timeout = {TIMEOUT_MS}"))?;
    let cases = tests.iter().map(|sql| measure(client, sql)).collect::<Result<Vec<_>>>()?;

    let rerun = |sql: &String| or_timeout_ms(stat_extensions::measure(client, sql));
    let reruns_ms = tests.iter().map(rerun).collect::<Result<Vec<_>>>()?;

    println!(
        "Wrongly admitted + wrongly refused\nbudget  over it  from the plan  with probe  best cost threshold  one more run"
    );
    for budget in BUDGETS_MS {
        client.batch_execute(&format!("SET resource_estimator.max_cpu_ms = {budget}"))?;
        let [plain, probed] =
            ["reject", "probe"].map(|action| wrong_decisions(client, &cases, budget, action));
        let is_wrong =
            |(case, rerun_ms): &(&Case, &f64)| (case.cpu_ms > budget) != (**rerun_ms > budget);
        let by_rerun = cases.iter().zip(&reruns_ms).filter(is_wrong).count();
        let over = cases.iter().filter(|case| case.cpu_ms > budget).count();
        println!(
            "{budget:3} ms {over:8} {:>14} {:>11} {:20} {by_rerun:13}",
            plain?,
            probed?,
            fewest_errors(&cases, budget)
        );
    }
    Ok(())
}

/// Runs every case with this action for an estimate of low confidence.
fn wrong_decisions(
    client: &mut Client,
    cases: &[Case],
    budget: f64,
    action: &str,
) -> Result<String> {
    client
        .batch_execute(&format!("SET resource_estimator.over_limit_low_confidence = {action}"))?;
    let (mut admitted, mut refused) = (0, 0);
    for case in cases {
        match (is_admitted(client, case.sql)?, case.cpu_ms > budget) {
            (true, true) => admitted += 1,
            (false, false) => refused += 1,
            _ => {}
        }
    }
    Ok(format!("{admitted} + {refused}"))
}

fn measure<'a>(client: &mut Client, sql: &'a str) -> Result<Case<'a>> {
    let cpu_ms = or_timeout_ms(stat_extensions::median_usage(client, sql))?;
    Ok(Case { sql, planner_cost: stat_extensions::planner_cost(client, sql)?, cpu_ms })
}

/// Returns the CPU time of a run, which is the timeout if that cancelled it.
fn or_timeout_ms(usage: Result<Usage>) -> Result<f64> {
    match usage {
        Err(error)
            if error.downcast_ref().and_then(postgres::Error::code)
                == Some(&SqlState::QUERY_CANCELED) =>
        {
            Ok(TIMEOUT_MS)
        }
        usage => Ok(usage?.cpu_ms),
    }
}

fn is_admitted(client: &mut Client, sql: &str) -> Result<bool> {
    match client.batch_execute(sql) {
        Err(error) if error.code() == Some(&SqlState::CONFIGURATION_LIMIT_EXCEEDED) => Ok(false),
        Err(error) if error.code() != Some(&SqlState::QUERY_CANCELED) => Err(error.into()),
        _ => Ok(true),
    }
}

/// Counts the wrong decisions of the best threshold on the planner's cost, chosen with hindsight.
fn fewest_errors(cases: &[Case], budget: f64) -> usize {
    let errors = |threshold: f64| {
        cases
            .iter()
            .filter(|case| (case.planner_cost > threshold) != (case.cpu_ms > budget))
            .count()
    };
    cases.iter().map(|case| errors(case.planner_cost)).min().unwrap_or(0)
}
