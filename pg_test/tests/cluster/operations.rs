//! Tests what a DBA does to a server: loading, dropping, crashing, and running it for a long time.

use std::process::Command;

use pg_test::Cluster;
use postgres::error::SqlState;

use crate::support::{Sql, preloaded, start};

const WORKLOAD: &str = "SELECT count(resource_estimator.measure('SELECT sum(price) FROM items WHERE id < ' || i * 20)) FROM generate_series(1, 50) i";

#[test]
fn loading_late_and_without_the_extension() {
    let (cluster, _client) = start(&[]);
    let mut client = cluster.connect("postgres").unwrap();
    client.run("SET resource_estimator.track = 'all'; BEGIN; DECLARE c CURSOR FOR SELECT generate_series(1, 9); FETCH c");
    client.run("DO $$ BEGIN LOAD 'resource_estimator'; PERFORM 1; END $$; FETCH ALL c; COMMIT");
    assert_eq!(client.value::<String>("SHOW resource_estimator.track"), "all");
}

#[test]
fn drop_and_create_under_pgbench() {
    let (cluster, mut client) = preloaded(&[]);
    pg_test::run(cluster.client_command("pgbench").args(["--initialize", "test"])).unwrap();
    let mut pgbench = cluster.client_command("pgbench");
    pgbench.args(["--protocol=prepared", "--client=4", "--time=4", "test"]);
    let pgbench = std::thread::spawn(move || pg_test::run(&mut pgbench));
    while !pgbench.is_finished() {
        client.run("DROP EXTENSION resource_estimator");
        client.run("CREATE EXTENSION resource_estimator");
        assert_eq!(
            client.value::<i64>("SELECT model_id FROM estimate_resources('TABLE pgbench_tellers')"),
            0
        );
        std::thread::sleep(std::time::Duration::from_millis(150));
    }
    assert!(pgbench.join().unwrap().unwrap().contains("number of failed transactions: 0"));
    assert_eq!(client.samples_from(&["SELECT 1"]), 1);
    client.run("DROP EXTENSION resource_estimator");
    assert!(client.value::<bool>("SELECT to_regnamespace('resource_estimator') IS NULL"));
}

fn reconnect(cluster: &Cluster) -> postgres::Client {
    let attempt = |_| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        cluster.connect("test").ok()
    };
    (0..600).find_map(attempt).expect("the server comes back")
}

#[test]
fn kill_9_in_capture_and_in_training() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(2000);
    client.run(WORKLOAD);
    let model: i64 = client.value("SELECT resource_estimator.train()");
    for victim in ["backend_type = 'resource_estimator writer'", "wait_event_type = 'Lock'"] {
        let committed = client.samples();
        let mut locker = cluster.connect("test").unwrap();
        locker.run("BEGIN; LOCK resource_estimator.models IN SHARE MODE");
        let mut trainer = cluster.connect("test").unwrap();
        let training =
            std::thread::spawn(move || trainer.batch_execute("SELECT resource_estimator.train()"));
        // The polling query is captured too, which keeps the writer running.
        client.eventually(&format!("SELECT count(*) > 0 FROM pg_stat_activity WHERE {victim}"));
        let pid: i32 =
            client.value(&format!("SELECT pid FROM pg_stat_activity WHERE {victim} LIMIT 1"));
        pg_test::run(Command::new("kill").args(["-9", &pid.to_string()])).unwrap();
        // The crash closes the connection, so the error has no SQLSTATE.
        assert_eq!(training.join().unwrap().unwrap_err().code(), None);

        client = reconnect(&cluster);
        assert_eq!(
            client.value::<i64>("SELECT model_id FROM estimate_resources('TABLE items')"),
            model
        );
        let whole: i64 = client
            .value("SELECT count(DISTINCT sample_id) FROM resource_estimator.operator_samples");
        assert!(whole >= committed && whole == client.samples());
    }
    assert_eq!(client.samples_from(&["SELECT 1"]), 1);
}

#[test]
fn concurrent_trainings_all_finish_and_leave_one_active_model() {
    let (cluster, mut client) = start(&[]);
    client.create_tables(2000);
    client.run(WORKLOAD);
    std::thread::scope(|scope| {
        for mut trainer in [0, 1, 2].map(|_| cluster.connect("test").unwrap()) {
            scope.spawn(move || trainer.run("SELECT resource_estimator.train()"));
        }
    });
    assert_eq!(client.value::<String>("SELECT count(*) || ' ' || count(*) FILTER (WHERE active) FROM resource_estimator.models"), "3 1");
}

#[test]
fn the_writer_thins_common_shapes_first() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(100);
    client.run("SET resource_estimator.max_samples = 100");
    let flood = "SELECT 1;".repeat(2000);
    assert!((90..=100).contains(&client.samples_from(&["SELECT max(name) FROM kinds", &flood])));
    assert_eq!(client.operator_sum("Seq Scan", "actual_rows"), 100.0);
}

/// Declares the SQL objects of another release, as after a package upgrade without ALTER EXTENSION.
#[test]
fn a_library_that_meets_other_sql_objects_does_not_crash() {
    let (_cluster, mut client) = preloaded(&[]);
    let declare = |signature: &str, symbol: &str| {
        format!(
            "CREATE FUNCTION {signature} LANGUAGE c AS '$libdir/resource_estimator', 'resource_estimator_{symbol}'"
        )
    };
    client.run(&declare("fewer(text, OUT cpu_ms float8, OUT other text)", "estimate"));
    assert!(client.value::<bool>("SELECT cpu_ms > 0 AND other IS NULL FROM fewer('SELECT 1')"));
    client.run(&declare(
        "more(OUT a boolean, OUT b bigint, OUT c bigint, OUT d text, OUT e jsonb)",
        "capture_status",
    ));
    assert!(client.value::<bool>("SELECT a AND e IS NULL FROM more()"));
    client.run(&declare("no_arguments() RETURNS bigint", "train"));
    assert_eq!(client.fails("SELECT no_arguments()"), SqlState::NULL_VALUE_NOT_ALLOWED);
    client.run(&declare("other_types(int) RETURNS SETOF text", "explain"));
    assert_eq!(client.fails("SELECT other_types(1)"), SqlState::INVALID_PARAMETER_VALUE);

    client.run("ALTER TABLE resource_estimator.query_samples RENAME shape_id TO renamed");
    assert_eq!(client.samples_from(&["SELECT 1"]), 0);
    assert!(
        client
            .value::<String>("SELECT last_error FROM resource_estimator.status")
            .contains("shape_id")
    );
}
