//! Reads what a statement used from pg_stat_statements and pg_stat_kcache, whose figures owe
//! nothing to our extension.

use anyhow::{Context, Result};
use postgres::Client;
use resource_model::Usage;
use resource_model::stats::median;

use crate::Cluster;

/// The logical reads of all statements since the last reset, other than those of this module.
const LOGICAL_READS: &str = "
    SELECT coalesce(sum(shared_blks_hit + shared_blks_read + local_blks_hit + local_blks_read), 0)::float8
    FROM pg_stat_statements WHERE query NOT LIKE '%pg_stat_%'";
/// The CPU time of the same statements.
const CPU_MS: &str = "
    SELECT coalesce(1000 * sum(exec_user_time + exec_system_time), 0) FROM pg_stat_kcache()
    WHERE queryid IN (SELECT queryid FROM pg_stat_statements WHERE query NOT LIKE '%pg_stat_%')";

/// What the statements since the last reset used.
#[derive(Debug)]
pub struct Counters {
    /// `None` on a server without pg_stat_kcache.
    pub cpu_ms: Option<f64>,
    pub logical_reads: f64,
}

/// Returns whether the server has pg_stat_kcache, as Debian's and Ubuntu's packages do.
pub fn has_kcache() -> bool {
    Cluster::has_library("pg_stat_kcache")
}

/// Returns those of the two libraries that the server has, for `shared_preload_libraries`.
pub fn libraries() -> &'static str {
    if has_kcache() { "pg_stat_statements, pg_stat_kcache" } else { "pg_stat_statements" }
}

/// Returns the lines of postgresql.conf that preload these libraries and then `last_libraries`.
/// Background training is off, so that the model changes only on request.
pub fn settings(last_libraries: &str) -> String {
    // pg_stat_kcache reports wall time for a statement shorter than three clock ticks, so the
    // ticks are declared to be very short.
    format!(
        "shared_preload_libraries = '{}, {last_libraries}'
         pg_stat_kcache.linux_hz = 1000000
         resource_estimator.auto_train = off",
        libraries()
    )
}

/// Creates the extensions that the server has in the client's database.
pub fn install(client: &mut Client) -> Result<()> {
    (libraries().split(", "))
        .try_for_each(|name| Ok(client.batch_execute(&format!("CREATE EXTENSION {name}"))?))
}

/// Sets the counters to zero, with one statement.
pub fn reset(client: &mut Client) -> Result<()> {
    let kcache = if has_kcache() { ", pg_stat_kcache_reset()" } else { "" };
    Ok(client.batch_execute(&format!("SELECT pg_stat_statements_reset(){kcache}"))?)
}

/// Reads the counters, with one statement.
pub fn read(client: &mut Client) -> Result<Counters> {
    let cpu_ms = if has_kcache() { CPU_MS } else { "NULL::float8" };
    let row = client.query_one(&format!("SELECT ({cpu_ms}), ({LOGICAL_READS})"), &[])?;
    Ok(Counters { cpu_ms: row.get(0), logical_reads: row.get(1) })
}

/// Runs `statement` as a client would, and returns what it used. This needs pg_stat_kcache, and
/// nothing else may be running.
pub fn measure(client: &mut Client, statement: &str) -> Result<Usage> {
    reset(client)?;
    client.batch_execute(statement)?;
    let Counters { cpu_ms, logical_reads } = read(client)?;
    Ok(Usage { cpu_ms: cpu_ms.context("this server lacks pg_stat_kcache")?, logical_reads })
}

/// Returns the time on the clock of the statements since the last reset.
pub fn elapsed_ms(client: &mut Client) -> Result<f64> {
    let query = "SELECT coalesce(sum(total_exec_time), 0) FROM pg_stat_statements WHERE query NOT LIKE '%pg_stat_%'";
    Ok(client.query_one(query, &[])?.get(0))
}

/// Measures three runs of `statement`, and returns the median of each resource.
pub fn median_usage(client: &mut Client, statement: &str) -> Result<Usage> {
    let runs = (0..3).map(|_| measure(client, statement)).collect::<Result<Vec<_>>>()?;
    Ok(Usage::from_fn(|resource| median(runs.iter().map(|run| run[resource])).unwrap_or_default()))
}

/// Returns the total cost in the first line of EXPLAIN.
pub fn planner_cost(client: &mut Client, query: &str) -> Result<f64> {
    let plan = client.query(&format!("EXPLAIN {query}"), &[])?;
    let top: &str = plan.first().context("no plan")?.get(0);
    Ok(top
        .split("..")
        .nth(1)
        .and_then(|rest| rest.split(' ').next())
        .context("no cost")?
        .parse()?)
}
