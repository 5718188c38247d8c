//! What pg_stat_kcache and pg_stat_statements say that a statement used: the independent truth.

use anyhow::{Context, Result};
use postgres::Client;
use resource_model::Usage;
use resource_model::stats::median;

use crate::Cluster;

/// Servers that are not Debian's or Ubuntu's packages may lack it.
pub fn has_kcache() -> bool {
    Cluster::has_library("pg_stat_kcache")
}

/// Preloads the peers and the extension, whose models are to change only when that is asked for.
pub fn settings() -> [&'static str; 3] {
    let libraries = if has_kcache() {
        "shared_preload_libraries = 'pg_stat_statements, pg_stat_kcache, resource_estimator'"
    } else {
        "shared_preload_libraries = 'pg_stat_statements, resource_estimator'"
    };
    // It takes wall time for a statement shorter than three ticks, whose rate it would guess.
    [libraries, "pg_stat_kcache.linux_hz = 1000000", "resource_estimator.auto_train = off"]
}

/// Without pg_stat_kcache, two functions stand in for it that report wall time instead.
pub fn install(client: &mut Client) -> Result<()> {
    client.batch_execute("CREATE EXTENSION pg_stat_statements")?;
    Ok(client.batch_execute(if has_kcache() {
        "CREATE EXTENSION pg_stat_kcache"
    } else {
        "CREATE FUNCTION pg_stat_kcache_reset() RETURNS void LANGUAGE sql AS '';
         CREATE FUNCTION pg_stat_kcache() RETURNS TABLE (queryid bigint, exec_user_time float8, exec_system_time float8)
         LANGUAGE sql STABLE AS 'SELECT queryid, total_exec_time / 1000, 0::float8 FROM pg_stat_statements'"
    })?)
}

/// Runs `statement` as a client would, and reads its figures. Nothing else may be running.
pub fn observe(client: &mut Client, statement: &str) -> Result<Usage> {
    client.batch_execute("SELECT pg_stat_statements_reset(), pg_stat_kcache_reset()")?;
    client.batch_execute(statement)?;
    let row = client.query_one(
        "SELECT coalesce(sum(k.cpu_ms), 0),
                coalesce(sum(shared_blks_hit + shared_blks_read + local_blks_hit + local_blks_read), 0)::float8
         FROM pg_stat_statements s
         JOIN (SELECT queryid, 1000 * sum(exec_user_time + exec_system_time) AS cpu_ms
               FROM pg_stat_kcache() GROUP BY queryid) k USING (queryid)
         WHERE s.query NOT LIKE '%pg_stat_%'",
        &[],
    )?;
    Ok(Usage { cpu_ms: row.get(0), logical_reads: row.get(1) })
}

/// The median of three runs.
pub fn truth(client: &mut Client, statement: &str) -> Result<Usage> {
    let runs = (0..3).map(|_| observe(client, statement)).collect::<Result<Vec<_>>>()?;
    Ok(Usage::from_fn(|resource| median(runs.iter().map(|run| run[resource])).unwrap_or_default()))
}

/// The total cost in the first line of EXPLAIN.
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
