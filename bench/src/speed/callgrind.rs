//! Counts the instructions of a real server's processes, with callgrind.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use pg_test::Cluster;

/// The wait for the client's next message is left out, because its length depends on scheduling.
const CALLGRIND: &str = "valgrind --tool=callgrind --zero-before=InitPostgres --toggle-collect=secure_read --collect-atstart=yes";

#[derive(Clone, Copy, Default)]
pub struct Instructions {
    /// Those of the clients' backends that ran a plan.
    pub backends: f64,
    /// Those of the background workers that did, which are the extension's.
    pub workers: f64,
}

/// Starts a stopped cluster, runs `load` against it, and stops it again.
pub fn count(cluster: &Cluster, load: impl FnOnce() -> Result<()>) -> Result<Instructions> {
    cluster.start_under(CALLGRIND)?;
    load()?;
    cluster.control("stop")?;
    // The postmaster writes its profile after it has reported its stop.
    let processes = || pg_test::run(Command::new("pgrep").arg("--full").arg(cluster.data()));
    while processes().is_ok_and(|found| !found.is_empty()) {
        std::thread::sleep(Duration::from_millis(50));
    }
    let mut all = Instructions::default();
    for entry in fs::read_dir(cluster.host())? {
        let path = entry?.path();
        if path.file_stem().is_none_or(|stem| stem != "callgrind.out") {
            continue;
        }
        let profile = fs::read_to_string(&path)?;
        fs::remove_file(path)?;
        if profile.contains("standard_ExecutorRun") {
            let total = profile.lines().rev().find_map(|line| line.strip_prefix("totals: "));
            let is_backend = profile.contains("pq_getmessage");
            *if is_backend { &mut all.backends } else { &mut all.workers } +=
                total.context("a profile was cut short")?.parse::<f64>()?;
        }
    }
    Ok(all)
}
