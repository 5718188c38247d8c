//! Measures how time and memory grow when a plan, or the number of connections, grows tenfold.

use anyhow::Result;
use pg_test::{Cluster, PRELOAD, memory_kb};

use super::capture::cpu_time;
use super::{interleaved, median_of};

const ROUNDS: usize = 7;
const LOOKUPS_PER_CONNECTION: usize = 500;
const SETTINGS: [&str; 6] = [
    PRELOAD,
    "resource_estimator.auto_train = off",
    "max_connections = 220",
    "max_locks_per_transaction = 256",
    "max_parallel_workers_per_gather = 0",
    "jit = off",
];

pub fn run() -> Result<()> {
    let cluster = Cluster::start(&SETTINGS)?;
    let mut client = cluster.create_database("bench")?;
    client.batch_execute("CREATE TABLE items AS SELECT generate_series(1, 1000) AS id; ALTER TABLE items ADD PRIMARY KEY (id); ANALYZE")?;
    for count in [100, 1000] {
        client.batch_execute(&format!(
            "CREATE TABLE parts_{count} (id int, value int) PARTITION BY HASH (id)"
        ))?;
        for part in 0..count {
            client.batch_execute(&format!(
                "CREATE TABLE part_{count}_{part} PARTITION OF parts_{count} FOR VALUES WITH (MODULUS {count}, REMAINDER {part})"
            ))?;
        }
        client.batch_execute(&format!(
            "INSERT INTO parts_{count} SELECT i, i % 10 FROM generate_series(1, 100 * {count}) i; ANALYZE parts_{count}"
        ))?;
        plan(
            &cluster,
            &format!("{count} partitions"),
            &format!("SELECT sum(id) FROM parts_{count} WHERE value < 5"),
        )?;
    }
    for count in [10, 100] {
        let arm = |at| {
            format!(
                "SELECT a.id FROM items a JOIN items b ON b.id = a.id + {at} WHERE a.id % 7 = 0"
            )
        };
        plan(
            &cluster,
            &format!("{count}-way UNION"),
            &(0..count).map(arm).collect::<Vec<_>>().join(" UNION "),
        )?;
    }
    [20, 200].into_iter().try_for_each(|count| connections(&cluster, count))
}

/// Prints the CPU time of each use of a query, and the peak memory of a connection that does only that.
fn plan(cluster: &Cluster, name: &str, query: &str) -> Result<()> {
    let uses = [
        ("EXPLAIN", format!("EXPLAIN {query}")),
        ("estimate", format!("SELECT estimate_resources('{query}')")),
        ("report", format!("SELECT explain_resources('{query}')")),
        ("probe", format!("SELECT probe_resources('{query}')")),
        ("run", format!("SET LOCAL resource_estimator.track = none; {query}")),
        ("captured", format!("SET LOCAL resource_estimator.max_samples_per_second = -1; {query}")),
    ];
    print!("{name:16}");
    for (label, sql) in uses {
        let mut client = cluster.connect("bench")?;
        let pid: i32 = client.query_one("SELECT pg_backend_pid()", &[])?.get(0);
        let times = interleaved::<1>(ROUNDS, |_| cpu_time(&mut client, pid, &sql))?;
        let (ms, kb) = (median_of(&times, |ns| ns[0] / 1e6)?, memory_kb(pid, "VmHWM")?);
        print!(" | {label} {ms:.1} ms, {} MB", kb / 1024);
    }
    println!();
    Ok(())
}

/// Prints the CPU time of a lookup under a limit, and the private memory of each connection.
fn connections(cluster: &Cluster, count: usize) -> Result<()> {
    let one = || -> Result<[f64; 2]> {
        let mut client = cluster.connect("bench")?;
        client.batch_execute(
            "SET resource_estimator.max_cpu_ms = 1000; SELECT count(*) FROM items",
        )?;
        let pid: i32 = client.query_one("SELECT pg_backend_pid()", &[])?.get(0);
        let lookups = "SELECT id FROM items WHERE id = 7;".repeat(LOOKUPS_PER_CONNECTION);
        let times = interleaved::<1>(ROUNDS, |_| cpu_time(&mut client, pid, &lookups))?;
        Ok([median_of(&times, |ns| ns[0])?, memory_kb(pid, "RssAnon")? as f64])
    };
    let all: Vec<[f64; 2]> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|_| scope.spawn(one)).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect::<Result<_>>()
    })?;
    let microseconds = median_of(&all, |own| own[0] / 1e3 / LOOKUPS_PER_CONNECTION as f64)?;
    println!(
        "{count} connections: {microseconds:.1} µs a lookup, {:.1} MB each",
        median_of(&all, |own| own[1] / 1024.0)?
    );
    Ok(())
}
