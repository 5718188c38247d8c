//! Measures what statements have used by the time that a limit cancels them.

use anyhow::{Context, Result, bail};
use pg_test::Cluster;
use postgres::error::SqlState;
use serde_json::{Value, json};

const RUNS: usize = 5;
const CPU_LIMITS_MS: [f64; 3] = [50.0, 300.0, 1500.0];
const READ_LIMITS: [f64; 2] = [5000.0, 100_000.0];
const SERIAL: &str = "SET max_parallel_workers_per_gather = 0";
const JOIN: &str = "SELECT count(*) FROM lineitem a JOIN lineitem b USING (l_partkey) WHERE a.l_comment < b.l_comment";
const LOOKUPS: &str =
    "SELECT count((SELECT o_comment FROM orders WHERE o_orderkey = l_orderkey)) FROM lineitem";
/// Each kind of statement, with its settings. The sort has its input after about a third of a second.
const KINDS: [(&str, &str, &str); 7] = [
    ("a hash join", SERIAL, JOIN),
    ("a parallel hash join", "", JOIN),
    ("a parallel hash join, with JIT", "SET jit = on", JOIN),
    ("index lookups", SERIAL, LOOKUPS),
    (
        "a sort in memory",
        "SET work_mem = '1GB'; SET max_parallel_workers_per_gather = 0",
        "SELECT o_comment FROM orders ORDER BY o_comment COLLATE \"en-x-icu\" OFFSET 1e9",
    ),
    ("a function scan", SERIAL, "SELECT count(*) FROM generate_series(1, 1e10)"),
    (
        "a loop with a handler",
        SERIAL,
        "DO 'BEGIN LOOP BEGIN PERFORM max(o_comment) FROM orders; EXCEPTION WHEN query_canceled THEN END; END LOOP; END'",
    ),
];

pub fn run(cluster: &Cluster, database: &str) -> Result<Vec<Value>> {
    let mut records = Vec::new();
    for (kind, settings, sql) in KINDS {
        let mut client = cluster.connect(database)?;
        client.batch_execute(&format!("SET jit = off; {settings}"))?;
        let reads_pages = !matches!(kind, "a sort in memory" | "a function scan");
        let read_limits = READ_LIMITS
            .into_iter()
            .filter(|_| reads_pages)
            .map(|limit| ("cancel_logical_reads", limit));
        for (setting, limit) in
            CPU_LIMITS_MS.map(|limit| ("cancel_cpu_ms", limit)).into_iter().chain(read_limits)
        {
            client.batch_execute(&format!("SET resource_estimator.{setting} = {limit}"))?;
            for _ in 0..RUNS {
                let error = client
                    .batch_execute(sql)
                    .err()
                    .with_context(|| format!("{kind} was not cancelled"))?;
                let Some(error) = error
                    .as_db_error()
                    .filter(|own| own.code() == &SqlState::CONFIGURATION_LIMIT_EXCEEDED)
                else {
                    bail!(error)
                };
                let [cpu_ms, logical_reads] = usage_in(error.detail().unwrap_or_default())
                    .context("the detail has no usage")?;
                records.push(json!({"kind": kind, "setting": setting, "limit": limit, "cpu_ms": cpu_ms, "logical_reads": logical_reads}));
            }
            client.batch_execute(&format!("RESET resource_estimator.{setting}"))?;
        }
    }
    Ok(records)
}

/// Reads "It had used 1.20 s of CPU and 1,232 logical reads". Those figures are taken when the error has
/// left the executor, so they include the time that the cancel took to be noticed.
fn usage_in(detail: &str) -> Option<[f64; 2]> {
    let words: Vec<&str> = detail.strip_prefix("It had used ")?.split(' ').collect();
    let number = |at: usize| words.get(at)?.replace(',', "").parse::<f64>().ok();
    Some([number(0)? * if *words.get(1)? == "s" { 1e3 } else { 1.0 }, number(5)?])
}
