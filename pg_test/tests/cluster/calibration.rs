//! Tests `calibrate()`, and that estimates follow a changing database.

use postgres::Client;
use postgres::error::SqlState;

use crate::support::{Sql, start};

const CATALOG_SIZE: &str = "SELECT (SELECT count(*) FROM pg_class) + (SELECT count(*) FROM pg_namespace) + (SELECT count(*) FROM pg_proc)";

#[test]
fn covers_every_common_operator_and_leaves_nothing_behind() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(2000);
    let before: i64 = client.value(CATALOG_SIZE);
    client.run("CREATE ROLE tuner; GRANT EXECUTE ON FUNCTION resource_estimator.calibrate TO tuner; SET ROLE tuner");
    let model: i64 = client.value("SELECT resource_estimator.calibrate('10s')");
    assert_eq!(
        client.value::<String>(
            "SELECT concat_ws(' ', current_user, current_setting('jit'), current_schema)"
        ),
        "tuner on public"
    );
    client.run("RESET ROLE");
    assert_eq!(client.value::<i64>(CATALOG_SIZE), before);
    assert_eq!(
        client.value::<i64>(
            "SELECT model_id FROM estimate_resources('TABLE items') WHERE warnings = '{}'"
        ),
        model
    );
    assert!(
        client.value::<i64>(
            "SELECT count(DISTINCT operator) FROM resource_estimator.operator_samples"
        ) >= 35
    );
    let swept = "SELECT swept_forms FROM resource_estimator.operator_models
                 WHERE (operator, resource) = ('Seq Scan', 'logical_reads')";
    assert_eq!(client.value::<Vec<String>>(swept).len(), 1);
    assert_eq!(client.value::<i64>("SELECT count(*) FROM resource_estimator.evaluate()"), 11);

    // A workload of scans alone does not make the model forget joins.
    client.run("SELECT resource_estimator.reset_samples()");
    client.run("SELECT resource_estimator.measure('SELECT * FROM items WHERE id % 50 = ' || i) FROM generate_series(1, 30) i");
    client.run("SELECT resource_estimator.train()");
    let join = "SELECT count(*) FROM items JOIN kinds ON kind = kinds.id";
    assert_eq!(
        client.value::<Vec<String>>(&format!("SELECT warnings FROM estimate_resources('{join}')")),
        [""; 0]
    );
}

#[test]
fn a_cancelled_or_refused_calibration_changes_nothing() {
    let (_cluster, mut client) = start(&[]);
    let before: i64 = client.value(CATALOG_SIZE);
    client.run("SET statement_timeout = '1500ms'");
    assert_eq!(
        client.fails("SELECT resource_estimator.calibrate('1 hour')"),
        SqlState::QUERY_CANCELED
    );
    client.run("RESET statement_timeout");
    for budget in ["0", "-1 min", "2 days"] {
        assert_eq!(
            client.fails(&format!("SELECT resource_estimator.calibrate('{budget}')")),
            SqlState::INVALID_PARAMETER_VALUE
        );
    }
    assert_eq!(client.value::<i64>(CATALOG_SIZE), before);
    assert!(client.value::<bool>(
        "SELECT samples = 0 AND active_model_id = 0 FROM resource_estimator.status"
    ));
}

#[track_caller]
fn assert_reads_within(client: &mut Client, factor: f64, query: &str) {
    client.run(query);
    let ratio: f64 = client.value(&format!(
        "SELECT e.logical_reads / m.logical_reads FROM estimate_resources('{query}') e, resource_estimator.measure('{query}') m"
    ));
    assert!((1.0 / factor..=factor).contains(&ratio), "{ratio}: {query}");
}

#[test]
fn estimates_follow_growth_and_a_new_index() {
    let (_cluster, mut client) = start(&["max_parallel_workers_per_gather = 0"]);
    client.create_tables(10_000);
    let queries = [
        "SELECT max(note) FROM items WHERE id % 7 = 1",
        "SELECT id FROM items WHERE note = md5(5::text)",
    ];
    for query in queries {
        (0..15).for_each(|_| client.run(&format!("SELECT resource_estimator.measure('{query}')")));
    }
    client.run("SELECT resource_estimator.train()");
    let cpu_ms = |client: &mut Client| {
        client.value::<f64>(&format!("SELECT cpu_ms FROM estimate_resources('{}')", queries[0]))
    };
    let before = cpu_ms(&mut client);

    client.run("INSERT INTO items SELECT i, i % 100, i, md5(i::text) FROM generate_series(10001, 100000) i; ANALYZE items");
    let growth = cpu_ms(&mut client) / before;
    assert!((5.0..20.0).contains(&growth), "{growth}");
    queries.iter().for_each(|query| assert_reads_within(&mut client, 1.2, query));
    client.run("CREATE INDEX ON items (note)");
    assert_reads_within(&mut client, 1.5, queries[1]);
}
