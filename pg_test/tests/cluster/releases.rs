//! What a release has stored stays usable, and removing the extension leaves nothing.

use std::process::Command;

use crate::support::{Sql, start};

/// Each fixture is a gzipped pg_dump of a database with samples, a model, and the table `recorded`:
/// what the release made of each sample, and what that model estimated for its plan.
#[test]
fn every_released_format_opens_and_gives_its_recorded_estimates() {
    let (cluster, _client) = start(&[]);
    let fixtures: Vec<_> =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures")).unwrap().collect();
    assert!(!fixtures.is_empty());
    for (number, fixture) in fixtures.into_iter().enumerate() {
        let database = format!("restored_{number}");
        cluster.connect("postgres").unwrap().run(&format!("CREATE DATABASE {database}"));
        let script = cluster.host().join("fixture.sql");
        std::fs::write(
            &script,
            pg_test::run(Command::new("gzip").arg("-dc").arg(fixture.unwrap().path())).unwrap(),
        )
        .unwrap();
        let mut psql = cluster.client_command("psql");
        pg_test::run(
            psql.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", &database, "--file"]).arg(script),
        )
        .unwrap();

        let mut client = cluster.connect(&database).unwrap();
        let recorded: i64 = client.value("SELECT count(*) FROM recorded");
        let matching: i64 = client.value(
            "SELECT count(*) FROM recorded r JOIN resource_estimator.query_samples q USING (sample_id), resource_estimator.sample_estimate(q.sample) e
             WHERE abs(e.cpu_ms - r.cpu_ms) <= 1e-4 * r.cpu_ms AND abs(e.logical_reads - r.logical_reads) <= 1e-4 * (r.logical_reads + 1)
               AND r.operators = (SELECT string_agg(operator || ' ' || actual_rows, ', ' ORDER BY node_id) FROM resource_estimator.sample_operators(q.sample))",
        );
        assert!(recorded > 0 && matching == recorded, "{matching} of {recorded}");
        let restored: i64 = client.value("SELECT model_id FROM estimate_resources('SELECT 1')");
        assert!(
            restored > 0 && client.value::<i64>("SELECT resource_estimator.train()") > restored
        );
    }
}

#[test]
fn drop_extension_leaves_nothing() {
    let (cluster, _client) = start(&[]);
    let mut client = cluster.connect("postgres").unwrap();
    let objects = "SELECT (SELECT count(*) FROM pg_class) + (SELECT count(*) FROM pg_proc) + (SELECT count(*) FROM pg_namespace)
        + (SELECT count(*) FROM pg_type) + (SELECT count(*) FROM pg_depend) + (SELECT count(*) FROM pg_init_privs)";
    let before: i64 = client.value(objects);
    client.run("CREATE EXTENSION resource_estimator; SELECT resource_estimator.calibrate('1s')");
    assert!(client.value::<i64>(objects) > before);
    client.run("DROP EXTENSION resource_estimator");
    assert_eq!(client.value::<i64>(objects), before);
}
