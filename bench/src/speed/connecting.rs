//! Measures what a limit adds to the first statement of a new connection.

use anyhow::Result;
use pg_test::{Cluster, PRELOAD};
use postgres::NoTls;

use super::{interleaved, median_of, milliseconds};

const ROUNDS: usize = 101;
const STATEMENTS: [(&str, &str); 2] = [
    ("a point lookup", "SELECT abalance FROM pgbench_accounts WHERE aid = 7"),
    (
        "a statement that needs the model",
        "SELECT sum(abalance) FROM pgbench_accounts WHERE aid < 7",
    ),
];

pub fn run() -> Result<()> {
    let cluster = Cluster::start(&[PRELOAD, "resource_estimator.auto_train = off"])?;
    let mut client = cluster.create_database("bench")?;
    pg_test::run(cluster.client_command("pgbench").args(["--initialize", "bench"]))?;
    compare(&cluster, "the built-in model")?;
    client.batch_execute("SELECT resource_estimator.calibrate('20s')")?;
    compare(&cluster, "a calibrated model")
}

fn compare(cluster: &Cluster, model: &str) -> Result<()> {
    for (name, statement) in STATEMENTS {
        let rounds = interleaved::<2>(ROUNDS, |variant| {
            let limit = format!("-c resource_estimator.max_cpu_ms={}", [-1, 1000][variant]);
            milliseconds(&mut cluster.config("bench").options(&limit).connect(NoTls)?, statement)
        })?;
        let (free, more) = (
            median_of(&rounds, |times| times[0])?,
            median_of(&rounds, |times| times[1] - times[0])?,
        );
        println!("{name}, with {model}: {free:.2} ms without a limit, {more:+.2} ms under one");
    }
    Ok(())
}
