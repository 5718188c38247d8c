//! Compares the CPU time of a long query that is watched, under both limits that cancel, with that of the
//! same query unwatched.

use anyhow::Result;
use pg_test::{Cluster, PRELOAD};

use super::capture::cpu_time;
use super::{interleaved, median_of};
use crate::tpch;

const SCALE: f64 = 0.3;
const ROUNDS: usize = 15;
/// A lighter query is left out, as it is hardly counted.
const MIN_CPU_NS: f64 = 200e6;
const SETTINGS: [&str; 4] = [
    PRELOAD,
    "resource_estimator.track = none",
    "max_parallel_workers_per_gather = 0",
    "jit = off",
];
const WATCHED: &str = "SET resource_estimator.cancel_cpu_ms = '1min'; SET resource_estimator.cancel_logical_reads = 100000000";
const UNWATCHED: &str = "SET track_activities = off";
/// This passes the cheapest rows that there are between its nodes.
const COUNT: &str =
    "SELECT count(*) FROM (TABLE lineitem UNION ALL TABLE lineitem UNION ALL TABLE lineitem) s";

pub fn run() -> Result<()> {
    let cluster = Cluster::start(&SETTINGS)?;
    let mut client = cluster.create_database("tpch")?;
    tpch::load(&mut client, SCALE, None)?;
    let pid: i32 = client.query_one("SELECT pg_backend_pid()", &[])?.get(0);
    // Returns what watching adds, and what a second unwatched run seems to add, in percent.
    let mut overheads = |query: &str| -> Result<Option<[f64; 2]>> {
        client.batch_execute(query)?;
        if cpu_time(&mut client, pid, query)? < MIN_CPU_NS {
            return Ok(None);
        }
        let rounds = interleaved::<3>(ROUNDS, |variant| {
            client.batch_execute(&format!(
                "RESET ALL; {}",
                [UNWATCHED, WATCHED, UNWATCHED][variant]
            ))?;
            cpu_time(&mut client, pid, query)
        })?;
        let percent =
            |variant: usize| median_of(&rounds, |times| 100.0 * (times[variant] / times[0] - 1.0));
        Ok(Some([percent(1)?, percent(2)?]))
    };
    println!("{:14} {:>9} {:>9}", "more CPU", "watched", "noise");
    let show = |name: &str, [watched, noise]: [f64; 2]| {
        println!("{name:14} {watched:+8.1}% {noise:+8.1}%")
    };
    let mut all = Vec::new();
    for (template, query) in tpch::Generator::new(1).round(SCALE) {
        all.extend(overheads(&query)?.inspect(|&own| show(&format!("Q{template}"), own)));
    }
    show("median", [median_of(&all, |own| own[0])?, median_of(&all, |own| own[1])?]);
    overheads(COUNT)?.into_iter().for_each(|own| show("count(*)", own));
    Ok(())
}
