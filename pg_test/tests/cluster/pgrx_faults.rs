//! Behaviour that the obvious pgrx call would break. The code that avoids each fault names its
//! test.

use pg_test::memory_kb;
use postgres::error::SqlState;

use crate::support::{Sql, preloaded, start};

const MEASURE_MANY: &str = "
    SELECT count(resource_estimator.measure('SELECT count(*) FROM items WHERE id < ' || 10 * n))
    FROM generate_series(1, 60) n";

#[test]
fn reading_assigns_no_transaction_id() {
    let (_cluster, mut client) = start(&[]);
    client.run("BEGIN; SELECT resource_estimator.export_model(0)");
    assert!(client.value::<bool>("SELECT pg_current_xact_id_if_assigned() IS NULL"));
}

#[test]
fn reading_sees_rows_committed_during_the_statement() {
    let (cluster, mut client) = start(&[]);
    client.run("SELECT pg_advisory_lock(1)");
    let mut reader = cluster.connect("test").unwrap();
    let export = std::thread::spawn(move || {
        reader.value::<bool>(
            "SELECT length(resource_estimator.export_model(1)) > 0 FROM pg_advisory_lock(1)",
        )
    });
    client.eventually("SELECT count(*) = 1 FROM pg_locks WHERE NOT granted");
    client.run("SELECT resource_estimator.import_model(resource_estimator.export_model())");
    client.run("SELECT pg_advisory_unlock(1)");
    assert!(export.join().unwrap());
}

#[test]
fn loading_samples_leaves_no_memory_behind() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(1000);
    client.run(MEASURE_MANY);
    // These samples are unreadable, and are compressed so that reading each allocates 1 MB.
    client.run(
        "UPDATE resource_estimator.query_samples SET sample = repeat('x', 1000000)::bytea
         WHERE sample_id % 6 = 0",
    );
    client.run("BEGIN; SELECT resource_estimator.evaluate()");
    let bytes: i64 = client.value(
        "SELECT total_bytes FROM pg_backend_memory_contexts WHERE name = 'TopTransactionContext'",
    );
    assert!(bytes < 1_000_000, "{bytes} bytes");
}

/// While unwinding, pgrx closes the innermost SPI connection, which here is the trigger's.
#[test]
fn an_error_in_a_nested_spi_call_is_recovered_from() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN PERFORM 1 / n FROM generate_series(0, 1) n; END';
         CREATE TRIGGER fail BEFORE INSERT ON resource_estimator.query_samples
             FOR EACH ROW EXECUTE FUNCTION fail()",
    );
    let measure = "resource_estimator.measure('SELECT 1')";
    assert_eq!(client.fails(&format!("SELECT {measure}")), SqlState::DIVISION_BY_ZERO);
    client.run(&format!(
        "DO $$ BEGIN
             FOR i IN 1..10 LOOP
                 BEGIN PERFORM {measure}; EXCEPTION WHEN division_by_zero THEN END;
             END LOOP;
             DROP TRIGGER fail ON resource_estimator.query_samples;
             PERFORM {measure};
         END $$"
    ));
    assert_eq!(client.samples(), 1);
}

/// A leak of one small allocation for each estimate would come to more than 3 MB.
#[test]
fn estimating_leaks_no_memory() {
    let (_cluster, mut client) = start(&[]);
    let pid = client.value("SELECT pg_backend_pid()");
    let mut after = |count: u32| {
        client.run(&format!(
            "DO $$ BEGIN FOR i IN 1..{count} LOOP PERFORM estimate_resources('SELECT'); END LOOP; END $$"
        ));
        memory_kb(pid, "RssAnon").unwrap()
    };
    let (warm, later) = (after(1000), after(100_000));
    assert!(later < warm + 1024, "{warm} kB, and then {later} kB");
}

#[test]
fn sigterm_ends_a_waiting_writer() {
    let (cluster, mut client) = preloaded(&[]);
    // The lock keeps samples queued, so the writer does not exit by itself.
    let mut locker = cluster.connect("test").unwrap();
    locker.run("BEGIN; LOCK resource_estimator.query_samples");
    let writer = "FROM pg_stat_activity
        WHERE backend_type = 'resource_estimator writer' AND datname = 'test'";
    client.eventually(&format!("SELECT count(*) = 1 {writer}"));
    assert!(client.value::<bool>(&format!("SELECT pg_terminate_backend(pid, 30000) {writer}")));
    assert!(cluster.log().contains("due to administrator command"));
}

#[test]
fn array_arguments_may_have_any_shape() {
    let (_cluster, mut client) = start(&[]);
    for (query, params) in [
        ("SELECT 1", "'{}'"),
        ("SELECT $1::int, $2::text, $3::int, $4::int", "'{{NULL, abcde}, {NULL, 4}}'"),
        ("SELECT $1::int, $2::int", "'[5:6]={1, 22}'::varchar[]"),
    ] {
        client.run(&format!("SELECT estimate_resources('{query}', {params})"));
    }
    client.run("SELECT resource_estimator.name_features('Sort', '{1, NULL}')");
}

/// A column whose Rust type differs from its SQL type is always NULL.
#[test]
fn every_column_has_its_declared_type() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(1000);
    client.run(MEASURE_MANY);
    let query = "'SELECT kind, count(*) FROM items GROUP BY 1 ORDER BY 2'";
    for source in [
        format!("estimate_resources({query})"),
        format!("resource_estimator.measure({query})"),
        format!("resource_estimator.operators({query})"),
        format!("resource_estimator.pipelines({query})"),
        "resource_estimator.evaluate()".to_owned(),
        "resource_estimator.operator_models".to_owned(),
        "resource_estimator.operator_samples".to_owned(),
        "(SELECT e.* FROM resource_estimator.query_samples,
                          resource_estimator.sample_estimate(sample) e)"
            .to_owned(),
    ] {
        let always_null = client.lines(&format!(
            "SELECT key FROM {source} r, jsonb_each(to_jsonb(r))
             GROUP BY key HAVING bool_and(value = 'null')"
        ));
        assert!(always_null.is_empty(), "{source}: {always_null:?}");
        assert!(client.value::<bool>(&format!("SELECT count(*) > 0 FROM {source} r")), "{source}");
    }
}
