//! Counts the instructions of each lookup of `pgbench -S -M prepared`, with callgrind in a real
//! server.
//!
//! Under callgrind a second holds few lookups, so the sampling budget would capture far too large a
//! share of them. Lookups that are captured and lookups that are not are therefore counted apart,
//! and then mixed as the default budget mixes them at the real rate of eight clients.

use std::fs;

use anyhow::{Context, Result};
use pg_test::Cluster;

/// The lengths of two runs. Taking their difference leaves out start-up and cold caches.
const LOOKUPS: [u32; 2] = [5000, 10_000];
/// The cheapest statements get half of the default budget.
const CAPTURED_PER_SECOND: f64 = 25.0;
const CALLGRIND: &str = "valgrind --tool=callgrind --zero-before=InitPostgres";
const DEFAULTS: [&str; 7] = [
    "track_activities = on",
    "resource_estimator.cancel_cpu_ms = -1",
    "resource_estimator.cancel_logical_reads = -1",
    "resource_estimator.track = top",
    "resource_estimator.max_samples_per_second = 0",
    "resource_estimator.max_cpu_ms = -1",
    "auto_explain.log_min_duration = '1h'",
];

pub fn run() -> Result<()> {
    let cluster = Cluster::start(&[
        "autovacuum = off",
        "auto_explain.log_analyze = on",
        "resource_estimator.auto_train = off",
    ])?;
    drop(cluster.create_database("bench")?);
    pg_test::run(cluster.client_command("pgbench").args(["--initialize", "bench"]))?;
    let report = pgbench(&cluster, &["--time=5", "--client=8"])?;
    let rate: f64 = report
        .split("tps = ")
        .nth(1)
        .and_then(|rest| rest.split(' ').next())
        .context("no rate")?
        .parse()?;
    cluster.control("stop")?;

    let count = |libraries: &str, setting: &str| {
        cluster.configure(
            &[&DEFAULTS[..], &[&format!("shared_preload_libraries = '{libraries}'"), setting]]
                .concat(),
        )?;
        let [few, many] = LOOKUPS.map(|lookups| instructions(&cluster, lookups));
        anyhow::Ok((many? - few?) / f64::from(LOOKUPS[1] - LOOKUPS[0]))
    };
    let bare = count("", "")?;
    println!(
        "no extension: {bare:.0} instructions a lookup, and {rate:.0} lookups a second without callgrind"
    );
    let show = |name: &str, total: f64| {
        println!("{name:52} {:+8.0} {:+7.2}%", total - bare, 100.0 * (total / bare - 1.0))
    };
    for libraries in ["pg_stat_statements", "pg_stat_statements, pg_stat_kcache", "auto_explain"] {
        show(libraries, count(libraries, "")?);
    }
    let count_ours = |setting| count("resource_estimator", setting);
    show("track = none", count_ours("resource_estimator.track = none")?);
    let (uncaptured, captured) =
        (count_ours("")?, count_ours("resource_estimator.max_samples_per_second = -1")?);
    show("a lookup that is not captured", uncaptured);
    show("one that is, with the writing of its sample", captured);
    show(
        "default settings, at that rate",
        uncaptured + (captured - uncaptured) * CAPTURED_PER_SECOND / rate,
    );
    show(
        "a lookup that is not captured, under max_cpu_ms",
        count_ours("resource_estimator.max_cpu_ms = 1000")?,
    );
    let cancel_limits = "resource_estimator.cancel_cpu_ms = '1min'\nresource_estimator.cancel_logical_reads = 100000000";
    show("… under both limits that cancel", count_ours(cancel_limits)?);
    // The setting also spares the server some work of its own, which is added back.
    let unwatched = "track_activities = off";
    show("… that is not watched", count_ours(unwatched)? + bare - count("", unwatched)?);
    Ok(())
}

fn pgbench(cluster: &Cluster, load: &[&str]) -> Result<String> {
    let options = ["--select-only", "--protocol=prepared", "--no-vacuum", "--random-seed=1"];
    pg_test::run(cluster.client_command("pgbench").args(options).args(load).arg("bench"))
}

/// Runs that many lookups, and counts the instructions of the server processes that ran any plan:
/// the backends and the writer.
fn instructions(cluster: &Cluster, lookups: u32) -> Result<f64> {
    cluster.start_under(CALLGRIND)?;
    pgbench(cluster, &[&format!("--transactions={lookups}")])?;
    cluster.connect("bench")?.batch_execute("SELECT resource_estimator.flush()")?;
    cluster.control("stop")?;
    // The postmaster writes its profile after it has reported its stop.
    while !pg_test::run(std::process::Command::new("pgrep").arg("--full").arg(cluster.data()))
        .unwrap_or_default()
        .is_empty()
    {
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    let mut total = 0.0;
    for entry in fs::read_dir(cluster.host())? {
        let path = entry?.path();
        if path.file_stem().is_some_and(|stem| stem == "callgrind.out") {
            let profile = fs::read_to_string(&path)?;
            let ran_a_plan = f64::from(u8::from(profile.contains("standard_ExecutorRun")));
            total += ran_a_plan
                * profile
                    .lines()
                    .rev()
                    .find_map(|line| line.strip_prefix("totals: "))
                    .context("a profile was cut short")?
                    .parse::<f64>()?;
            fs::remove_file(path)?;
        }
    }
    Ok(total)
}
