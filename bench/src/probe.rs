//! `make bench-probe`: estimates heavy queries from the plan, after a probe, and from their true
//! rows, and writes the results for `python/probe.py`.

use std::io::Write;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use pg_test::{Cluster, stat_extensions};
use postgres::Client;
use postgres::error::SqlState;
use resource_model::stats::median;
use serde_json::{Value, json};

use crate::{Statements, adhoc, real, tpcds, tpch};

/// A lighter query is left out.
const MIN_CPU_MS: f64 = 20.0;
/// A heavier query runs once for its truth, and a lighter one three times.
const RERUN_UNDER_MS: f64 = 300.0;
const TIMEOUT: &str = "10s";
const ADHOC_QUERIES: usize = 400;
const TPCH_ROUNDS: usize = 3;
/// The fixed budgets that are tried too, as shares of the query's CPU time.
const BUDGET_SHARES: [f64; 5] = [0.01, 0.025, 0.05, 0.1, 0.25];

/// Measures the databases named in `only`, or all of them. `tpcds` holds TPC-DS at scale 1.
pub fn run(results: &Path, tpcds: &Path, seed: u64, only: &[&str]) -> Result<()> {
    ensure!(
        stat_extensions::has_kcache(),
        "the truth comes from pg_stat_kcache, which this server lacks"
    );
    let cluster = Cluster::start(&[
        &stat_extensions::settings("resource_estimator"),
        "resource_estimator.track = none",
    ])?;
    let mut calibrated = cluster.create_database("calibrated")?;
    stat_extensions::install(&mut calibrated)?;
    calibrated.batch_execute("SELECT resource_estimator.calibrate()")?;
    drop(calibrated);

    let (started, mut out) = (Instant::now(), std::fs::File::create(results)?);
    let names = real::ADHOC.iter().map(|dataset| dataset.name).chain(["tpch", "tpcds"]);
    for name in names.filter(|name| only.is_empty() || only.contains(name)) {
        cluster
            .connect("postgres")?
            .batch_execute(&format!("CREATE DATABASE {name} TEMPLATE calibrated"))?;
        let mut client = cluster.connect(name)?;
        let statements = load(&mut client, name, tpcds, seed)?;
        client.batch_execute("CHECKPOINT")?;
        client.batch_execute(&format!("SET statement_timeout = '{TIMEOUT}'"))?;
        let mut timed_out = 0;
        for (label, sql) in &statements {
            match compare(&mut client, sql) {
                Ok(None) => {}
                Ok(Some(figures)) => writeln!(
                    out,
                    "{}",
                    json!({"database": name, "label": label, "sql": sql, "figures": figures})
                )?,
                Err(error) => match error.downcast_ref().and_then(postgres::Error::code) {
                    Some(&SqlState::QUERY_CANCELED) => timed_out += 1,
                    Some(_) => {
                        println!("  {label} is left out, as the server rejects it: {error:#}")
                    }
                    None => return Err(error),
                },
            }
        }
        let seconds = started.elapsed().as_secs_f64();
        println!("{seconds:4.0} s  {name}: {} statements, {timed_out} timed out", statements.len());
    }
    Ok(())
}

/// Loads a database, and returns its queries.
pub fn load(client: &mut Client, name: &str, tpcds: &Path, seed: u64) -> Result<Statements> {
    if let Some(dataset) = real::ADHOC.iter().find(|dataset| dataset.name == name) {
        dataset.load(client)?;
        adhoc::generated(client, ADHOC_QUERIES, seed)
    } else if name == "tpch" {
        tpch::load(client, 1.0, None)?;
        let mut generator = tpch::Generator::new(seed);
        let queries = (0..TPCH_ROUNDS).flat_map(|_| generator.round(1.0));
        Ok(queries.map(|(template, sql)| (format!("q{template}"), sql)).collect())
    } else {
        tpcds::load(client, tpcds)?;
        tpcds::queries(tpcds)
    }
}

/// Returns all figures of one query, or `None` if it is light.
fn compare(client: &mut Client, sql: &str) -> Result<Option<Value>> {
    // Estimates follow the machine's speed, as on a server that captures its workload.
    client.batch_execute("SET resource_estimator.track = top")?;
    let first = ask(client, "SELECT explain_resources($1, 'json', true)", sql)?["actual"].take();
    let first_ms = first["cpu_ms"].as_f64().context("no actual usage")?;
    if first_ms < 0.75 * MIN_CPU_MS {
        return Ok(None);
    }
    let plan = ask(client, "SELECT to_json(e)::text FROM estimate_resources($1) e", sql)?;
    let probe = ask(client, "SELECT to_json(e)::text FROM probe_resources($1) e", sql)?;
    let with_budget = |share: &f64| {
        let budget = format!("'{:.3} ms'", share * first_ms);
        let figures = ask(
            client,
            &format!("SELECT to_json(e)::text FROM probe_resources($1, NULL, {budget}) e"),
            sql,
        )?;
        Ok(json!({"share": share, "budget_ms": share * first_ms, "probe": figures}))
    };
    let budgets = BUDGET_SHARES.iter().map(with_budget).collect::<Result<Vec<_>>>()?;

    client.batch_execute("SET resource_estimator.track = none")?;
    let mut runs = Vec::new();
    for _ in 0..if first_ms < RERUN_UNDER_MS { 3 } else { 1 } {
        let usage = stat_extensions::measure(client, sql)?;
        runs.push([usage.cpu_ms, usage.logical_reads, stat_extensions::elapsed_ms(client)?]);
    }
    let [cpu_ms, logical_reads, elapsed_ms] =
        [0, 1, 2].map(|at| median(runs.iter().map(|run| run[at])).unwrap_or_default());
    // This run gives the vote on the machine's speed that later estimates follow.
    let rerun = ask(client, "SELECT to_json(m)::text FROM resource_estimator.measure($1) m", sql)?;
    Ok((cpu_ms >= MIN_CPU_MS).then(|| json!({
        "truth": {"cpu_ms": cpu_ms, "logical_reads": logical_reads, "elapsed_ms": elapsed_ms},
        "plan": plan, "probe": probe, "true_rows": first["estimate_with_true_rows"], "rerun": rerun,
        "budgets": budgets,
    })))
}

fn ask(client: &mut Client, question: &str, sql: &str) -> Result<Value> {
    Ok(serde_json::from_str(client.query_one(question, &[&sql])?.get(0))?)
}
