//! Runs queries on data that is many times the size of `shared_buffers`, first from the disk and then
//! from the kernel's cache.

use std::collections::HashSet;
use std::process::Command;

use anyhow::Result;
use pg_test::Cluster;
use serde_json::{Value, json};

use super::progress::timed;
use crate::Statements;

const TIMEOUT: &str = "60s";

/// Measures the first statement of each label.
pub fn run(cluster: &Cluster, database: &str, statements: &Statements) -> Result<Vec<Value>> {
    let (mut labels, mut records) = (HashSet::new(), Vec::new());
    for (label, sql) in statements.iter().filter(|(label, _)| labels.insert(label)) {
        empty_caches(cluster, database)?;
        let mut client = cluster.connect(database)?;
        client.batch_execute(&format!("SET statement_timeout = '{TIMEOUT}'"))?;
        let question = "SELECT to_json(d)::text FROM estimate_duration($1) d";
        let estimate: Value = serde_json::from_str(client.query_one(question, &[sql])?.get(0))?;
        let [cold_ms, warm_ms] =
            [(); 2].map(|()| timed(&mut client, sql).map(|own| own.as_secs_f64() * 1e3));
        records.push(
            json!({"label": label, "estimate": estimate, "cold_ms": cold_ms, "warm_ms": warm_ms}),
        );
    }
    Ok(records)
}

/// Restarts the server, and has the kernel drop its copy of the database's files.
fn empty_caches(cluster: &Cluster, database: &str) -> Result<()> {
    let question = "SELECT oid::text FROM pg_database WHERE datname = current_database()";
    let oid: String = cluster.connect(database)?.query_one(question, &[])?.get(0);
    cluster.control("stop")?;
    let folder = cluster.data().join("base").join(oid);
    pg_test::run(Command::new("sync").arg("--file-system").arg(&folder))?;
    let drop_file =
        ["-size", "+1M", "-exec", "dd", "if={}", "iflag=nocache", "count=0", "status=none", ";"];
    pg_test::run(Command::new("find").arg(folder).args(drop_file))?;
    cluster.control("start")
}
