//! Runs each long query, and reads its row of `activity` meanwhile.

use std::time::{Duration, Instant};

use anyhow::Result;
use pg_test::Cluster;
use postgres::Client;
use serde_json::{Value, json};

use crate::Statements;

/// A query is watched if a first run, which also warms the caches, takes about a second or more.
const MIN_FIRST_RUN: Duration = Duration::from_millis(900);
const TIMEOUT: &str = "10s";
/// The view is read about this many times in each run.
const READINGS: u32 = 24;

pub fn run(cluster: &Cluster, database: &str, statements: &Statements) -> Result<Vec<Value>> {
    let (mut client, mut reader) = (cluster.connect(database)?, cluster.connect(database)?);
    client.batch_execute(&format!("SET statement_timeout = '{TIMEOUT}'"))?;
    let pid: i32 = client.query_one("SELECT pg_backend_pid()", &[])?.get(0);
    let mut records = Vec::new();
    for (label, sql) in statements {
        let Some(first) = timed(&mut client, sql).filter(|&first| first >= MIN_FIRST_RUN) else {
            continue;
        };
        let estimate_ms: f64 =
            reader.query_one("SELECT elapsed_ms FROM estimate_duration($1)", &[sql])?.get(0);
        let (began, mut readings) = (Instant::now(), Vec::new());
        let elapsed = std::thread::scope(|scope| {
            let running = scope.spawn(|| timed(&mut client, sql));
            while !running.is_finished() {
                readings.extend(read(&mut reader, pid, began)?);
                std::thread::sleep(first / READINGS);
            }
            anyhow::Ok(running.join().ok().flatten())
        })?;
        records.extend(elapsed.map(|elapsed| json!({
            "label": label, "elapsed_ms": elapsed.as_secs_f64() * 1e3, "estimate_ms": estimate_ms, "readings": readings,
        })));
    }
    Ok(records)
}

/// Returns the time that a statement takes, or `None` if it fails or times out.
pub fn timed(client: &mut Client, sql: &str) -> Option<Duration> {
    let began = Instant::now();
    client.batch_execute(sql).ok().map(|()| began.elapsed())
}

fn read(reader: &mut Client, pid: i32, began: Instant) -> Result<Option<Value>> {
    let question =
        "SELECT progress, remaining_ms, ARRAY(SELECT resource_estimator.explain_running(pid))
                    FROM resource_estimator.activity WHERE pid = $1";
    let at_ms = began.elapsed().as_secs_f64() * 1e3;
    Ok(reader.query_opt(question, &[&pid])?.map(|row| {
        let (progress, remaining_ms, report): (Option<f64>, Option<f64>, Vec<String>) = (row.get(0), row.get(1), row.get(2));
        json!({"at_ms": at_ms, "progress": progress, "remaining_ms": remaining_ms, "report": report})
    }))
}
