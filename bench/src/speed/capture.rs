//! Compares the CPU time of a captured query with that of the same query alone and under EXPLAIN
//! ANALYZE.

use std::time::Duration;

use anyhow::{Context, Result};
use pg_test::{Cluster, PRELOAD};
use postgres::Client;

use super::{interleaved, median_of};
use crate::tpch;

const SCALE: f64 = 0.1;
const ROUNDS: usize = 21;
/// Serial plans keep all the work in one process, whose time the kernel reports to the nanosecond.
const SETTINGS: [&str; 5] = [
    PRELOAD,
    "resource_estimator.max_samples_per_second = -1",
    "resource_estimator.auto_train = off",
    "max_parallel_workers_per_gather = 0",
    "jit = off",
];

pub fn run() -> Result<()> {
    let cluster = Cluster::start(&SETTINGS)?;
    let mut client = cluster.create_database("tpch")?;
    tpch::load(&mut client, SCALE, None)?;
    let pid: i32 = client.query_one("SELECT pg_backend_pid()", &[])?.get(0);
    let mut overheads = |query: &str| -> Result<[f64; 2]> {
        let rounds = interleaved::<3>(ROUNDS, |variant| {
            client.batch_execute(&format!(
                "SET resource_estimator.track = {}",
                ["none", "top", "none"][variant]
            ))?;
            cpu_time(
                &mut client,
                pid,
                &format!("{} {query}", ["", "", "EXPLAIN (ANALYZE, BUFFERS)"][variant]),
            )
        })?;
        let percent =
            |variant: usize| median_of(&rounds, |times| 100.0 * (times[variant] / times[0] - 1.0));
        Ok([percent(1)?, percent(2)?])
    };
    println!("{:14} {:>9} {:>16}", "more CPU", "captured", "EXPLAIN ANALYZE");
    let show = |name: &str, [captured, explained]: [f64; 2]| {
        println!("{name:14} {captured:+8.1}% {explained:+15.1}%")
    };
    let mut all = Vec::new();
    for (template, query) in tpch::Generator::new(1).round(SCALE) {
        all.push(overheads(&query)?);
        show(&format!("Q{template}"), all[all.len() - 1]);
    }
    show(
        "median",
        [median_of(&all, |overheads| overheads[0])?, median_of(&all, |overheads| overheads[1])?],
    );
    show("count(*)", overheads("SELECT count(*) FROM lineitem")?);
    Ok(())
}

pub fn cpu_time(client: &mut Client, pid: i32, sql: &str) -> Result<f64> {
    let so_far = || -> Result<f64> {
        // The figure is brought up to date when the process goes to sleep.
        std::thread::sleep(Duration::from_millis(1));
        let statistics = std::fs::read_to_string(format!("/proc/{pid}/schedstat"))?;
        Ok(statistics.split(' ').next().context("no run time")?.parse()?)
    };
    let before = so_far()?;
    client.batch_execute(sql)?;
    Ok(so_far()? - before)
}
