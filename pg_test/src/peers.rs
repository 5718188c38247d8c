//! What pg_stat_kcache and pg_stat_statements say that a statement used: the independent truth.

use anyhow::Result;
use postgres::Client;
use resource_model::Usage;

/// pg_stat_kcache takes wall time for a statement shorter than three ticks of `linux_hz`, and
/// guesses that rate unless it is told.
pub const SETTINGS: [&str; 2] = [
    "shared_preload_libraries = 'pg_stat_statements, pg_stat_kcache, resource_estimator'",
    "pg_stat_kcache.linux_hz = 1000000",
];

pub fn install(client: &mut Client) -> Result<()> {
    Ok(client
        .batch_execute("CREATE EXTENSION pg_stat_statements; CREATE EXTENSION pg_stat_kcache")?)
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
