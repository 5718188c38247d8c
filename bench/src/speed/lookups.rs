//! Measures what the extension adds to each lookup of `pgbench -S`, beside pg_stat_statements.
//!
//! Under callgrind a second holds few lookups, so the writer would weigh far too much. Its instructions
//! for one sample are therefore counted apart, and are spread over the lookups that lie between two
//! samples of a real run.

use std::time::Duration;

use anyhow::{Context, Result};
use pg_test::{Cluster, PRELOAD};

use super::callgrind;

/// The lengths of two runs. Taking their difference leaves out start-up and cold caches.
const LOOKUPS: [u32; 2] = [4000, 12_000];
/// A real run has two halves of this length. The statement is known by the second.
const HALF_SECONDS: u32 = 60;
const DEFAULTS: [&str; 6] = [
    "track_activities = on",
    "resource_estimator.cancel_cpu_ms = -1",
    "resource_estimator.cancel_logical_reads = -1",
    "resource_estimator.track = top",
    "resource_estimator.max_cpu_ms = -1",
    // A sample would otherwise cost a training in some runs and not in others.
    "resource_estimator.auto_train = off",
];
const OURS: &str = "resource_estimator";
const LIMIT: &str = "resource_estimator.max_cpu_ms = 1000";
const CANCEL_LIMITS: &str = "resource_estimator.cancel_cpu_ms = '1min'\nresource_estimator.cancel_logical_reads = 100000000";

#[derive(Clone, Copy)]
struct Load {
    protocol: &'static str,
    clients: u32,
}

impl Load {
    fn run(self, cluster: &Cluster, length: &str) -> Result<String> {
        let mut pgbench = cluster.client_command("pgbench");
        pgbench.args(["--select-only", "--no-vacuum", "--random-seed=1", length]);
        pgbench
            .args([format!("--protocol={}", self.protocol), format!("--client={}", self.clients)]);
        pg_test::run(pgbench.arg("bench"))
    }

    /// Returns the backends' instructions for each lookup.
    fn instructions(self, cluster: &Cluster, libraries: &str, setting: &str) -> Result<f64> {
        let preload = format!("shared_preload_libraries = '{libraries}'");
        cluster.configure(&[&DEFAULTS[..], &[&preload, setting]].concat())?;
        let [few, many] = LOOKUPS.map(|lookups| {
            let length = format!("--transactions={}", lookups / self.clients);
            callgrind::count(cluster, || self.run(cluster, &length).map(drop))
        });
        Ok((many?.backends - few?.backends) / f64::from(LOOKUPS[1] - LOOKUPS[0]))
    }
}

pub fn run() -> Result<()> {
    let cluster = Cluster::start(&[PRELOAD, "autovacuum = off"])?;
    drop(cluster.create_database("bench")?);
    pg_test::run(cluster.client_command("pgbench").args(["--initialize", "bench"]))?;
    let loads = [("prepared", 1), ("prepared", 8), ("simple", 1)];
    let loads = loads.map(|(protocol, clients)| Load { protocol, clients });
    let samples_per_lookup: Vec<f64> =
        loads.iter().map(|&load| real_run(&cluster, load)).collect::<Result<_>>()?;
    cluster.control("stop")?;
    let per_sample = lone_sample(&cluster)?;
    println!("a writer that starts for one sample: {:.1} million instructions", per_sample / 1e6);

    for (load, samples) in loads.into_iter().zip(samples_per_lookup) {
        let count = |libraries, setting| load.instructions(&cluster, libraries, setting);
        let (bare, writer) = (count("", "")?, samples * per_sample);
        println!(
            "\n{} protocol, {} clients: {bare:.0} instructions a lookup",
            load.protocol, load.clients
        );
        let show = |name: &str, total: f64| {
            println!("  {name:36} {:+8.0} {:+7.2}%", total - bare, 100.0 * (total / bare - 1.0))
        };
        show("pg_stat_statements", count("pg_stat_statements", "")?);
        show("default settings", count(OURS, "")? + writer);
        show("  of which the writer", bare + writer);
        if load.clients == 1 {
            show("under max_cpu_ms", count(OURS, LIMIT)? + writer);
        }
        if load.clients == 1 && load.protocol == "prepared" {
            show("under both limits that cancel", count(OURS, CANCEL_LIMITS)? + writer);
            // The setting also spares the server some work of its own, which is added back.
            let unwatched = "track_activities = off";
            show("not watched", count(OURS, unwatched)? + writer + bare - count("", unwatched)?);
        }
    }
    Ok(())
}

/// Repeats the lookup with default settings, from no samples and no model. Prints what each half of
/// the run has stored, and returns the samples for each lookup of the second.
fn real_run(cluster: &Cluster, load: Load) -> Result<f64> {
    const STORED: &str = "
        SELECT (SELECT count(*) FROM resource_estimator.query_samples),
               (SELECT count(*) FROM resource_estimator.models),
               (pg_current_wal_insert_lsn() - '0/0')::int8";
    let mut client = cluster.connect("bench")?;
    client.batch_execute(
        "SELECT resource_estimator.reset_samples(); DELETE FROM resource_estimator.models",
    )?;
    let mut stored = || -> Result<[i64; 3]> {
        client.batch_execute("SELECT resource_estimator.flush()")?;
        let row = client.query_one(STORED, &[])?;
        Ok([0, 1, 2].map(|at| row.get(at)))
    };
    let (mut before, mut samples_per_lookup) = (stored()?, 0.0);
    for half in ["first", "second"] {
        let report = load.run(cluster, &format!("--time={HALF_SECONDS}"))?;
        let line = report
            .lines()
            .find_map(|line| line.strip_prefix("number of transactions actually processed: "));
        let lookups: f64 = line.context("no count of lookups")?.parse()?;
        let after = stored()?;
        let [samples, trainings, wal] = [0, 1, 2].map(|at| after[at] - before[at]);
        println!(
            "{} protocol, {} clients, {half} {HALF_SECONDS} s: {lookups} lookups, {samples} samples, {trainings} trainings, {} kB of WAL",
            load.protocol,
            load.clients,
            wal / 1024
        );
        (before, samples_per_lookup) = (after, samples as f64 / lookups);
    }
    Ok(samples_per_lookup)
}

/// Returns the instructions of a writer that starts for one sample, and exits when it is idle.
fn lone_sample(cluster: &Cluster) -> Result<f64> {
    const WRITERS: &str =
        "SELECT FROM pg_stat_activity WHERE backend_type = 'resource_estimator writer'";
    let counted = callgrind::count(cluster, || {
        let mut client = cluster.connect("bench")?;
        client.batch_execute("SELECT abalance FROM pgbench_accounts WHERE aid = 1")?;
        client.batch_execute(
            "SET resource_estimator.track = none; SELECT resource_estimator.flush()",
        )?;
        while !client.query(WRITERS, &[])?.is_empty() {
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok(())
    });
    Ok(counted?.workers)
}
