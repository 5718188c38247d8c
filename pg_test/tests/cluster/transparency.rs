//! Tests that an application behaves the same whether or not the library is loaded.

use postgres::NoTls;
use postgres::error::SqlState;

use crate::support::{PARALLEL, Sql, preloaded};

const TRAINER: &str =
    "FROM pg_stat_activity WHERE backend_type = 'resource_estimator trainer' AND datname = 'test'";

#[test]
fn a_denied_command_leaves_the_trainer_alone() {
    let (cluster, mut client) = preloaded(&["resource_estimator.auto_train = on"]);
    client.run("CREATE ROLE stranger LOGIN; SELECT resource_estimator.calibrate('4s')");
    client.run(&"SELECT 1;".repeat(200));
    let mut admin = cluster.connect("postgres").unwrap();
    let mut stranger = cluster.config("postgres").user("stranger").connect(NoTls).unwrap();
    admin.eventually(&format!("SELECT count(*) = 1 {TRAINER}"));
    let pids = format!("SELECT pid {TRAINER}");
    let trainer = admin.lines(&pids);
    while admin.lines(&pids) == trainer {
        for command in [
            "ALTER DATABASE test CONNECTION LIMIT 5",
            "ALTER DATABASE test RENAME TO mine",
            "DROP DATABASE test WITH (FORCE)",
            "CREATE DATABASE mine TEMPLATE test",
        ] {
            assert_eq!(stranger.fails(command), SqlState::INSUFFICIENT_PRIVILEGE);
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    assert!(client.value::<bool>(
        "SELECT count(*) > 0 FROM resource_estimator.models WHERE source = 'auto_train'"
    ));
}

#[test]
fn an_owner_can_force_the_drop_of_its_database() {
    let (cluster, mut admin) = preloaded(&[]);
    admin.run("CREATE ROLE owner LOGIN");
    let mut owner = cluster.config("postgres").user("owner").connect(NoTls).unwrap();
    for _ in 0..3 {
        cluster.create_database("owned").unwrap().run("ALTER DATABASE owned OWNER TO owner");
        let mut application = cluster.config("owned").user("owner").connect(NoTls).unwrap();
        admin.eventually("SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = 'owned' AND usename = 'postgres' AND backend_type = 'client backend'");
        application.run("SELECT 1");
        admin.eventually("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = 'owned' AND backend_type = 'resource_estimator writer'");
        owner.run("DROP DATABASE owned WITH (FORCE)");
    }
}

#[test]
fn a_clean_installation_reports_no_error() {
    let (cluster, _client) = preloaded(&["resource_estimator.track = all"]);
    let mut client = cluster.connect("postgres").unwrap();
    client.run("BEGIN; CREATE EXTENSION resource_estimator; SELECT 1; SELECT resource_estimator.flush(); COMMIT");
    assert!(
        client.value::<bool>(
            "SELECT dropped = 0 AND last_error IS NULL FROM resource_estimator.status"
        )
    );
}

#[test]
fn a_caught_error_leaves_the_nesting_depth_right() {
    let (_cluster, mut client) = preloaded(&[]);
    client.run(
        "CREATE TABLE t AS SELECT 1 AS id; PREPARE p (int) AS SELECT * FROM t WHERE id = $1;
         CREATE FUNCTION catches() RETURNS int LANGUAGE plpgsql AS
             'BEGIN RETURN (SELECT 1 / (id - 1) FROM t); EXCEPTION WHEN others THEN RETURN 1; END'",
    );
    assert_eq!(client.samples_from(&["EXECUTE p(catches())"]), 1);
    assert_eq!(
        client.samples_from(&["SELECT resource_estimator.measure('EXECUTE p(catches())')"]),
        1
    );
    let lines = |client: &mut postgres::Client, argument| {
        client.lines(&format!("EXPLAIN (RESOURCES) EXECUTE p({argument})")).len()
    };
    assert_eq!(lines(&mut client, "catches()"), lines(&mut client, "1"));
}

/// The leader prunes at Bind, and its workers at Execute, when `statement_timestamp()` has moved
/// on.
#[test]
fn a_worker_that_prunes_differently_costs_only_the_sample() {
    let (_cluster, mut client) = preloaded(&[]);
    client.run(&format!(
        "CREATE TABLE big AS SELECT g AS id FROM generate_series(1, 1000) g;
         CREATE TABLE p (at timestamptz) PARTITION BY HASH (at);
         CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0) WITH (parallel_workers = 0);
         CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1) WITH (parallel_workers = 0);
         CREATE INDEX ON p (at); ANALYZE; {PARALLEL}; SET enable_parallel_append = off"
    ));
    const RUNS: i64 = 40;
    for setting in ["RESET enable_seqscan", "SET enable_seqscan = off"] {
        client.run(setting);
        client.force_parallel_workers();
        client.samples_from(&[]);
        let dropped = "SELECT dropped FROM resource_estimator.status";
        let before: i64 = client.value(dropped);
        for _ in 0..RUNS {
            assert_eq!(client.value::<i64>("SELECT count(*) FROM big LEFT JOIN p ON at = statement_timestamp() WHERE id > 0"), 1000);
        }
        let dropped = client.value::<i64>(dropped) - before;
        assert!(0 < dropped && dropped < RUNS, "{setting}: {dropped}");
        assert_eq!(client.samples() + dropped, RUNS);
    }
}

/// A cursor's memory is added up once it ends, and not at each FETCH.
#[test]
fn a_cursor_that_is_fetched_row_by_row_reports_its_memory() {
    let (_cluster, mut client) = preloaded(&["work_mem = 64MB"]);
    let query = "SELECT * FROM generate_series(1, 100000)";
    let cursor =
        format!("BEGIN; DECLARE c NO SCROLL CURSOR FOR {query}; {} COMMIT", "FETCH c;".repeat(100));
    assert_eq!(client.samples_from(&[query, &cursor]), 2);
    assert!(client.value::<bool>("SELECT min(memory_bytes) > 0.9 * max(memory_bytes) AND min(memory_bytes) > 3e6 FROM resource_estimator.query_samples"));
}

#[test]
fn the_views_give_the_same_rows_in_a_parallel_worker() {
    let (_cluster, mut client) = preloaded(&[]);
    client.run("SELECT resource_estimator.calibrate('1s'); SELECT 1; SELECT resource_estimator.flush(); SET resource_estimator.track = none");
    let queries = ["operator_samples", "operator_models", "misestimates", "status"]
        .map(|view| format!("SELECT v::text FROM resource_estimator.{view} v ORDER BY 1"));
    let serial = queries.each_ref().map(|query| client.lines(query));
    client.force_parallel_workers();
    assert_eq!(queries.each_ref().map(|query| client.lines(query)), serial);
    assert!(
        client.lines("EXPLAIN TABLE resource_estimator.operator_samples")[0].starts_with("Gather")
    );
    client.run("SELECT estimate_resources('SELECT 1'), resource_estimator.export_model(), resource_estimator.flush()");
}

#[test]
fn a_custom_scan_is_captured_and_estimated_with_low_confidence() {
    let (cluster, mut client) = preloaded(&[]);
    let provider = pg_test::build_module("wrapping_scan", cluster.host()).unwrap();
    client.create_tables(5000);
    client.run(&format!("LOAD '{}'", provider.display()));
    // One custom node has a child plan, and the other hides its child from the server.
    for table in ["wrapped", "hidden"] {
        client.run(&format!("CREATE TABLE {table} AS TABLE items; ANALYZE {table}"));
        let query = format!(
            "SELECT count(*) FROM {table} t JOIN kinds k ON k.id = kind WHERE t.id <= 1000"
        );
        assert_eq!(client.samples_from(&[&query]), 1);
        assert_eq!(client.operator_sum("Custom Scan", "actual_rows"), 1000.0);
        check_reports(&mut client, &query, "Custom Scan", "another extension");
    }
}

#[test]
fn a_foreign_scan_is_captured_and_estimated_with_low_confidence() {
    let (cluster, mut client) = preloaded(&[]);
    cluster.connect("postgres").unwrap().create_tables(5000);
    client.run(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER other FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres', async_capable 'on');
         CREATE USER MAPPING FOR postgres SERVER other; IMPORT FOREIGN SCHEMA public FROM SERVER other INTO public",
        cluster.host().display()
    ));
    for (query, rows) in [
        ("SELECT * FROM items WHERE id <= 10", 10.0),
        ("SELECT count(*) FROM items", 1.0),
        ("SELECT id FROM items UNION ALL SELECT id FROM kinds", 5100.0),
        ("UPDATE items SET note = '' WHERE id <= 5 RETURNING id", 5.0),
    ] {
        assert_eq!(client.samples_from(&[query]), 1);
        assert_eq!(client.operator_sum("Foreign Scan", "actual_rows"), rows, "{query}");
        check_reports(&mut client, query, "Foreign ", "foreign table");
    }
}

fn check_reports(client: &mut postgres::Client, query: &str, node: &str, warning: &str) {
    let estimate: String = client.value(&format!(
        "SELECT confidence || warnings::text FROM estimate_resources($${query}$$)"
    ));
    assert!(estimate.starts_with("low") && estimate.contains(warning), "{query}: {estimate}");
    for report in [
        format!("EXPLAIN (RESOURCES, ANALYZE) {query}"),
        format!("EXPLAIN (RESOURCES, FORMAT JSON) {query}"),
        format!("SELECT explain_resources($${query}$$)"),
        format!("SELECT explain_resources($${query}$$, execute => true)"),
    ] {
        let text = client.lines(&report).join("\n");
        assert!(text.contains(node) && text.contains(warning), "{report}:\n{text}");
    }
}
