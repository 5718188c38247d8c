//! Measures the latency of light statements while many clients send heavy ones.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use pg_test::Cluster;
use resource_model::stats::quantile;

const HEAVY_CLIENTS: usize = 16;
const PHASE: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(5);
const HEAVY: &str = "SELECT l_returnflag, sum(l_extendedprice * (1 - l_discount)), avg(l_quantity) FROM lineitem GROUP BY 1";
const QUEUE: &str =
    "SET resource_estimator.max_cpu_ms = 50; SET resource_estimator.over_limit = queue;
    SET resource_estimator.over_limit_low_confidence = queue";

pub fn run(cluster: &Cluster) -> Result<()> {
    println!("\n{:24} {:>12} {:>9} {:>17}", "", "light median", "light p99", "heavy per second");
    for (name, heavy_clients, settings) in [
        ("no flood", 0, ""),
        ("flood, no limit", HEAVY_CLIENTS, ""),
        ("flood, queue of 1 slot", HEAVY_CLIENTS, QUEUE),
    ] {
        let end = Instant::now() + PHASE;
        let (latencies, heavy) = std::thread::scope(|scope| {
            let flood: Vec<_> = (0..heavy_clients)
                .map(|_| {
                    scope.spawn(|| {
                        repeat(cluster, settings, end, |_| HEAVY.to_owned(), Duration::ZERO)
                    })
                })
                .collect();
            let light = |number: usize| {
                format!(
                    "SELECT sum(l_quantity) FROM lineitem WHERE l_orderkey BETWEEN {0} AND {0} + 1000",
                    number * 97 % 500_000
                )
            };
            let latencies = repeat(cluster, settings, end, light, PAUSE)?;
            let finished = flood
                .into_iter()
                .map(|client| Ok(client.join().map_err(|_| anyhow!("a client panicked"))??.len()));
            anyhow::Ok((latencies, finished.sum::<Result<usize>>()?))
        })?;
        let [median, p99] =
            [0.5, 0.99].map(|share| quantile(&latencies, share).context("nothing ran"));
        println!(
            "{name:24} {:9.2} ms {:6.2} ms {:17.1}",
            median?,
            p99?,
            heavy as f64 / PHASE.as_secs_f64()
        );
    }
    Ok(())
}

/// Runs statements until `end`, and returns the sorted latencies, in milliseconds, of those that
/// finished by then.
fn repeat(
    cluster: &Cluster,
    settings: &str,
    end: Instant,
    sql: impl Fn(usize) -> String,
    pause: Duration,
) -> Result<Vec<f64>> {
    let mut client = cluster.connect("mixed")?;
    client.batch_execute(settings)?;
    let mut latencies = Vec::new();
    loop {
        std::thread::sleep(pause);
        let started = Instant::now();
        client.batch_execute(&sql(latencies.len()))?;
        if Instant::now() > end {
            latencies.sort_by(f64::total_cmp);
            return Ok(latencies);
        }
        latencies.push(started.elapsed().as_secs_f64() * 1e3);
    }
}
