//! `make soak`: runs pgbench beside analytic queries, cancels, probes, DDL, training and readers of
//! `activity`, with everything captured and under limits.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use pg_test::{Cluster, PRELOAD, memory_kb};
use postgres::Client;
use postgres::error::SqlState;

const SETTINGS: &[&str] = &[
    PRELOAD,
    "resource_estimator.track = 'all'",
    "resource_estimator.max_samples_per_second = -1",
    "resource_estimator.max_samples = 20000",
    "resource_estimator.max_cpu_ms = '1h'",
    "resource_estimator.cancel_cpu_ms = '1h'",
    "max_worker_processes = 16",
];
const MAX_SAMPLES: i64 = 20_000;

/// Each has a name, a pause in milliseconds, and SQL that it repeats in a connection of its own.
const SIDE_LOADS: [(&str, u64, &str); 9] = [
    (
        "analytics",
        500,
        "SELECT bid, sum(abalance), count(DISTINCT aid % 100) FROM pgbench_accounts JOIN pgbench_branches USING (bid) GROUP BY 1;
         SELECT tid, rank() OVER (ORDER BY sum(delta)) FROM (SELECT * FROM pgbench_history LIMIT 20000) h GROUP BY 1",
    ),
    (
        "cancels",
        200,
        "SET LOCAL statement_timeout = 40; SET LOCAL resource_estimator.max_cpu_ms = -1;
         SELECT count(*) FROM pgbench_accounts a JOIN pgbench_accounts b ON a.abalance = b.abalance",
    ),
    (
        "DDL",
        500,
        "CREATE TABLE scratch AS SELECT * FROM pgbench_tellers; CREATE INDEX ON scratch (bid);
         ALTER TABLE scratch ADD note text; SELECT count(*) FROM scratch WHERE bid = 1; DROP TABLE scratch",
    ),
    ("estimates", 100, "SELECT * FROM estimate_resources('SELECT sum(abalance) FROM pgbench_accounts WHERE aid < $1')"),
    ("probes", 200, "SELECT explain_resources('SELECT count(*) FROM pgbench_accounts JOIN pgbench_tellers USING (bid)', probe => true)"),
    (
        "refusals",
        200,
        "SET LOCAL resource_estimator.max_cpu_ms = 100; SET LOCAL resource_estimator.over_limit_low_confidence = probe;
         SELECT count(*) FROM pgbench_accounts a JOIN pgbench_tellers t ON t.tid = a.aid % 100 WHERE a.abalance % 7 = 1",
    ),
    (
        "runaways",
        200,
        "SET LOCAL resource_estimator.cancel_cpu_ms = 150; SELECT count(*) FROM pgbench_accounts, pgbench_tellers",
    ),
    ("watching", 100, "SELECT a, resource_estimator.explain_running(pid) FROM resource_estimator.activity a"),
    ("training", 10_000, "SELECT resource_estimator.train()"),
];

/// Private memory in kB over time, for each kind of process.
type Memory = BTreeMap<String, Vec<u64>>;

pub fn run(seconds: u64) -> Result<()> {
    let cluster = Cluster::start(SETTINGS)?;
    let mut client = cluster.create_database("soak")?;
    pg_test::run(cluster.client_command("pgbench").args(["--initialize", "--scale=5", "soak"]))?;
    println!("Soaking for {seconds} s");
    let end = Instant::now() + Duration::from_secs(seconds);
    let memory = std::thread::scope(|scope| {
        let side_loads = SIDE_LOADS.map(|side_load| {
            (
                side_load.0,
                scope.spawn({
                    let cluster = &cluster;
                    move || run_side_load(cluster, side_load, end)
                }),
            )
        });
        let pgbench = scope.spawn(|| {
            let options =
                ["--protocol=prepared", "--client=32", "--time", &seconds.to_string(), "soak"];
            pg_test::run(cluster.client_command("pgbench").args(options))
        });
        let memory = record_memory(&mut client, end)?;
        for (name, side_load) in side_loads {
            println!(
                "{name}: {} rounds",
                side_load.join().map_err(|_| anyhow!("{name} panicked"))?.context(name)?
            );
        }
        let report = pgbench.join().map_err(|_| anyhow!("pgbench panicked"))??;
        report
            .lines()
            .filter(|line| line.contains("number of") || line.contains("tps"))
            .for_each(|line| println!("pgbench: {line}"));
        ensure!(report.contains("number of failed transactions: 0"), "pgbench had failures");
        Ok(memory)
    })?;

    client.batch_execute("SELECT resource_estimator.flush()")?;
    let status = client
        .query_one("SELECT samples, dropped, last_error FROM resource_estimator.status", &[])?;
    let (samples, dropped, error): (i64, i64, Option<String>) =
        (status.get(0), status.get(1), status.get(2));
    println!(
        "samples kept: {samples}, dropped: {dropped}, last error: {}",
        error.as_deref().unwrap_or("none")
    );
    ensure!(samples <= MAX_SAMPLES, "max_samples was not kept to");
    let log = cluster.log();
    ensure!(
        !log.contains("terminated by signal") && !log.contains("PANIC"),
        "the server crashed:\n{log}"
    );
    check_no_growth(&memory)
}

fn run_side_load(
    cluster: &Cluster,
    (name, pause_ms, sql): (&str, u64, &str),
    end: Instant,
) -> Result<usize> {
    let mut client = cluster.config("soak").application_name(name).connect(postgres::NoTls)?;
    let mut rounds = 0;
    while Instant::now() < end {
        std::thread::sleep(Duration::from_millis(pause_ms));
        match client.batch_execute(sql) {
            Err(error) if name == "cancels" && error.code() == Some(&SqlState::QUERY_CANCELED) => {}
            Err(error)
                if matches!(name, "refusals" | "runaways")
                    && error.code() == Some(&SqlState::CONFIGURATION_LIMIT_EXCEEDED) => {}
            outcome => outcome?,
        }
        rounds += 1;
    }
    Ok(rounds)
}

/// Reads each process's memory once a second. Fails if a pgbench client is seen waiting for the
/// extension.
fn record_memory(client: &mut Client, end: Instant) -> Result<Memory> {
    const PROCESSES: &str = "
        SELECT coalesce(nullif(application_name, ''), backend_type), pid, wait_event_type IS NOT DISTINCT FROM 'Extension'
        FROM pg_stat_activity
        WHERE (backend_type = 'client backend' AND application_name <> '') OR backend_type = 'resource_estimator writer'";
    let mut memory = Memory::new();
    while Instant::now() + Duration::from_secs(2) < end {
        std::thread::sleep(Duration::from_secs(1));
        let mut largest: BTreeMap<String, u64> = BTreeMap::new();
        for row in client.query(PROCESSES, &[])? {
            let name: String = row.get(0);
            ensure!(
                name != "pgbench" || !row.get::<_, bool>(2),
                "a pgbench client waited for the extension"
            );
            let kb = largest.entry(name).or_default();
            *kb = (*kb).max(memory_kb(row.get(1), "RssAnon").unwrap_or(0));
        }
        largest.into_iter().for_each(|(name, kb)| memory.entry(name).or_default().push(kb));
    }
    Ok(memory)
}

/// Compares the peak of the second quarter, when caches have filled, with that of the last.
fn check_no_growth(memory: &Memory) -> Result<()> {
    let mut grown = Vec::new();
    for (name, readings) in memory {
        let peak = |quarter: usize| {
            readings[readings.len() * quarter / 4..readings.len() * (quarter + 1) / 4]
                .iter()
                .copied()
                .max()
                .unwrap_or(0)
        };
        println!(
            "private memory of {name}: {} kB in the second quarter, {} kB in the last",
            peak(1),
            peak(3)
        );
        if peak(3) > peak(1) + peak(1) / 4 + 2048 {
            grown.push(name);
        }
    }
    ensure!(grown.is_empty(), "memory grew in {grown:?}");
    Ok(())
}
