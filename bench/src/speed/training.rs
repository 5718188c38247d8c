//! Measures the time and peak memory of `train()` as the samples grow tenfold, and the size of its
//! model.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use pg_test::{Cluster, memory_kb};

/// Real samples of every operator are copied, each copy as a statement of the workload.
const COPY: &str = "
    INSERT INTO resource_estimator.query_samples
        (captured_at, userid, source, cpu_ms, logical_reads, memory_bytes, temp_bytes, planner_cost, operators, shape_id, sample)
    SELECT captured_at, userid, 'workload', cpu_ms, logical_reads, memory_bytes, temp_bytes, planner_cost, operators, shape_id, sample
    FROM originals";

pub fn run() -> Result<()> {
    let cluster = Cluster::start(&[])?;
    let mut client = cluster.create_database("training")?;
    crate::tpch::load(&mut client, 0.01, None)?;
    client.batch_execute("SELECT resource_estimator.calibrate('10s')")?;
    let mut generator = crate::tpch::Generator::new(1);
    for (_, query) in (0..40).flat_map(|_| generator.round(0.01)) {
        client.execute("SELECT resource_estimator.measure($1)", &[&query])?;
    }
    client.batch_execute("CREATE TABLE originals AS TABLE resource_estimator.query_samples")?;

    for wanted in [10_000, 100_000, 130_000] {
        let sizes = "SELECT count(*), sum(operators) FROM resource_estimator.query_samples";
        while client.query_one(sizes, &[])?.get::<_, i64>(0) < wanted {
            client.batch_execute(COPY)?;
        }
        let row = client.query_one(sizes, &[])?;
        let (time, peak_kb) = train(&cluster)?;
        let (statements, operators): (i64, i64) = (row.get(0), row.get(1));
        let bytes: i32 =
            client.query_one("SELECT length(resource_estimator.export_model())", &[])?.get(0);
        println!(
            "{statements:7} statements, {operators:8} operator rows: {:5.1} s, {:4} MB, a model of {:.2} MB",
            time.as_secs_f64(),
            peak_kb / 1024,
            f64::from(bytes) / 1e6
        );
    }
    Ok(())
}

/// Trains in a new backend. Returns the time, and the most private memory in kB that was seen.
fn train(cluster: &Cluster) -> Result<(Duration, u64)> {
    let mut client = cluster.connect("training")?;
    let pid = client.query_one("SELECT pg_backend_pid()", &[])?.get(0);
    let started = Instant::now();
    let training =
        std::thread::spawn(move || client.batch_execute("SELECT resource_estimator.train()"));
    let mut peak_kb = 0;
    while !training.is_finished() {
        peak_kb = peak_kb.max(memory_kb(pid, "RssAnon").unwrap_or(0));
        std::thread::sleep(Duration::from_millis(20));
    }
    training.join().map_err(|_| anyhow!("the training thread panicked"))??;
    Ok((started.elapsed(), peak_kb))
}
